"""The times of the counts."""
