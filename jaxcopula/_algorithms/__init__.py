"""Algorithms in plain JAX that never call a density: they ask for points, and are told values."""
