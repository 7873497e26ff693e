"""The atlas, for the public."""
