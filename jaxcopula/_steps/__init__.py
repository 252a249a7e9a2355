"""The steps of `evidence`: set a budget, fit, bridge, and anneal while the error is too large."""
