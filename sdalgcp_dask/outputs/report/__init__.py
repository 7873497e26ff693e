"""The report, for analysts."""
