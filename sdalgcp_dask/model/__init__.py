"""The driver: from a request to an estimate."""
