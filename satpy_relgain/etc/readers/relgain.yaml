reader:
  name: relgain
  short_name: relgain
  long_name: Any reader, with relative detector responses corrected
  description: Wraps the reader named by the 'source' keyword and removes the stripes from its channels.
  status: Beta
  supports_fsspec: true
  sensors: []
  instruments: []
  reader: !!python/name:satpy_relgain.plugin.reader.RelgainReader

file_types: {}
