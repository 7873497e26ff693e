"""A formula, turned into the rows of a design."""
