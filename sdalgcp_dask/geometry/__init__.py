"""Points in polygons, tiles, ordering and partitions."""
