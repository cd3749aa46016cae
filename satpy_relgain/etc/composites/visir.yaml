sensor_name: visir

modifiers:
  destriped:
    modifier: !!python/name:satpy_relgain.plugin.DestripeModifier
