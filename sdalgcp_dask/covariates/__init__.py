"""Covariates that vary inside regions."""
