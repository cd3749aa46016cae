# A trollflow2 product list. The reader corrects before resampling, so composites may stay delayed.
product_list:
  reader: relgain
  reader_kwargs:
    source: fci_l1c_nc
    # Learn the gains from every cycle. "satpy-relgain status relgain-state" says what was done.
    state: relgain-state
    on_error: pass
  output_dir: products
  fname_pattern: "{start_time:%Y%m%d_%H%M}_{areaname}_{productname}.{format}"
  resampler: gradient_search
  formats:
    - {format: png, writer: simple_image}
  areas:
    euro4:
      areaname: euro4
      products:
        airmass: {productname: airmass}
        ir_105: {productname: ir_105}

workers:
  - fun: !!python/name:trollflow2.plugins.create_scene
  - fun: !!python/name:trollflow2.plugins.load_composites
  - fun: !!python/name:trollflow2.plugins.resample
  - fun: !!python/name:trollflow2.plugins.save_datasets
