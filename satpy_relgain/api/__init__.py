"""The public functions: xarray and dask around the core."""
