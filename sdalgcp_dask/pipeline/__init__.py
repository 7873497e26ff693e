"""The store and the tiled Dask stages."""
