"""The class Fit, in parts."""
