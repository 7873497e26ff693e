"""A study's posterior: how it is made and stored, its marginals and its draws."""
