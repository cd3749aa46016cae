sensor_name: visir/fci

composites:
  # An RGB whose bands are each destriped inline.
  infrared_destriped_rgb:
    compositor: !!python/name:satpy.composites.core.GenericCompositor
    standard_name: infrared_destriped_rgb
    prerequisites:
      - compositor: !!python/name:satpy_relgain.plugin.DestripeCompositor
        prerequisites: [wv_63]
      - compositor: !!python/name:satpy_relgain.plugin.DestripeCompositor
        prerequisites: [wv_73]
      - compositor: !!python/name:satpy_relgain.plugin.DestripeCompositor
        prerequisites: [ir_105]

  # What destriping takes out of ir_105, in kelvin. It needs the stock reader: relgain's data have no stripes left.
  ir_105_stripes:
    compositor: !!python/name:satpy_relgain.plugin.DestripeCompositor
    prerequisites: [ir_105]
    output: stripes
