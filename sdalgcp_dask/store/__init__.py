"""The Zarr store: records, keys and checkpoints."""
