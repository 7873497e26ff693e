"""Likelihoods, expectation propagation and the optimiser."""
