"""Counts in their family and strata, as observations of a latent value."""
