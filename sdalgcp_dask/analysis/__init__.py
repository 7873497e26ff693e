"""What is asked of a fit, as labelled Datasets."""
