"""The fit and everything computed from it."""
