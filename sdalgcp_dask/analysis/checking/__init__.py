"""Checks, residuals and held-out scores."""
