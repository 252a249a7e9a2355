"""`compare_terms`: the sub-models of one model, listed or searched."""
