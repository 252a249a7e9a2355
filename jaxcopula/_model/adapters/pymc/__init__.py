"""PyMC models in."""
