"""NumPyro models in, and fitted densities out as NumPyro distributions."""
