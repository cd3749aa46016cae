enhancements:
  infrared_destriped_rgb:
    standard_name: infrared_destriped_rgb
    operations:
      - name: stretch
        method: !!python/name:satpy.enhancements.contrast.stretch
        kwargs: {stretch: crude, min_stretch: [300, 300, 310], max_stretch: [200, 200, 200]}
