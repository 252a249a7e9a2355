"""Integrating latent effects out of a density, one cluster at a time."""
