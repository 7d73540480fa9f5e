"""Hand tiles to threads or to Dask workers."""
