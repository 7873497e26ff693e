"""The driver: from a request to a stored fit."""
