"""Numerical methods that know nothing of posteriors."""
