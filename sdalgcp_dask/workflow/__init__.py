"""Workflow files, and the commands that run them."""
