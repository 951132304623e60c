"""Minimises f(X) + λ‖X‖_* to a certificate. It knows nothing of files, Zarr or Dask."""
