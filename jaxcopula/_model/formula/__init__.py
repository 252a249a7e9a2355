"""Regression models from a formula and a table, with default priors."""
