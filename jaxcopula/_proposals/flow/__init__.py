"""A t copula, deepened into a flow."""
