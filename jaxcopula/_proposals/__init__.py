"""Normalised densities in flat coordinates, each beside the code that fits it."""
