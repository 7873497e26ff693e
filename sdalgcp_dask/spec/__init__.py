"""The model: its components and parameters, its priors, its settings and its defaults."""
