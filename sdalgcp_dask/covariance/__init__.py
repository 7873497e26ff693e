"""The Matern correlation, and its double integral over pairs of regions."""
