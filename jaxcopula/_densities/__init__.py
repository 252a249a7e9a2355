"""Normalised densities in flat, unconstrained coordinates."""
