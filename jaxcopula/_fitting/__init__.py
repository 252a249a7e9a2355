"""Ways to fit a density to a posterior."""
