sensor_name: visir/fci

composites:
  ir_38_destriped:
    compositor: !!python/name:satpy_relgain.plugin.DestripeCompositor
    prerequisites: [ir_38]
  wv_63_destriped:
    compositor: !!python/name:satpy_relgain.plugin.DestripeCompositor
    prerequisites: [wv_63]
  wv_73_destriped:
    compositor: !!python/name:satpy_relgain.plugin.DestripeCompositor
    prerequisites: [wv_73]
  ir_87_destriped:
    compositor: !!python/name:satpy_relgain.plugin.DestripeCompositor
    prerequisites: [ir_87]
  ir_97_destriped:
    compositor: !!python/name:satpy_relgain.plugin.DestripeCompositor
    prerequisites: [ir_97]
  ir_105_destriped:
    compositor: !!python/name:satpy_relgain.plugin.DestripeCompositor
    prerequisites: [ir_105]
  ir_123_destriped:
    compositor: !!python/name:satpy_relgain.plugin.DestripeCompositor
    prerequisites: [ir_123]
  ir_133_destriped:
    compositor: !!python/name:satpy_relgain.plugin.DestripeCompositor
    prerequisites: [ir_133]
