"""Surfaces, points and other polygons."""
