"""Fits that leave counts out, for folds and forecast origins."""
