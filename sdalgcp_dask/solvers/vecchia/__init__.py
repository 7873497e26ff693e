"""The sparse engine: Vecchia's approximation on the region means."""
