"""Tasks on threads or on a cluster."""
