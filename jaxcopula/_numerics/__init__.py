"""Numerical routines that know nothing of posteriors."""
