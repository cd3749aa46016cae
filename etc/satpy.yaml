# A site configuration. Point SATPY_CONFIG_PATH at this folder, or copy what you need.
# These options serve all four routes. A route's own options win over them.
relgain:
  method: neighbours
  # Keep products flowing: data that cannot be corrected go on as they are, with a warning.
  on_error: pass
  # Learn the gains from every scene, and record what is done.
  # state: /var/lib/relgain
  # Or use stored gains instead of fitting each scene. The file is picked by platform and time.
  # coefficients: /etc/satpy/gains
  max_age_days: 30
