"""The estimators: each picks a density to fit, and a way to get the evidence from it."""
