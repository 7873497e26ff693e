"""Rasters, cubes and monitors, stored and read at the regions' cells."""
