"""Predictions for new times."""
