"""Rasters, cubes, populations and monitors."""
