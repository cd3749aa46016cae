enhancements:
  relgain_stripes:
    standard_name: relgain_stripes
    operations:
      - name: stretch
        method: !!python/name:satpy.enhancements.contrast.stretch
        kwargs: {stretch: linear}
