"""The Matern family, pair integrals and the covariance engines."""
