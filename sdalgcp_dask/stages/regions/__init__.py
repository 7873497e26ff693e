"""The regions' outlines, their integration points, and the integrals over their pairs."""
