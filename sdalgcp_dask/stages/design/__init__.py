"""The design: its rows, its passes over the cells, and a point pattern's events."""
