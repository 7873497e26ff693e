"""Labelled Datasets and files."""
