enhancements:
  # Destripe MODIS band 28 while it is made into a picture. The image must not have been resampled.
  modis_28_destriped:
    name: "28"
    sensor: modis
    operations:
      - name: destripe
        method: !!python/name:satpy_relgain.plugin.destripe
        kwargs: {offset: true}
      - name: stretch
        method: !!python/name:satpy.enhancements.contrast.stretch
        kwargs: {stretch: linear}
