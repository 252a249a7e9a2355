"""One runner for every benchmark of `evidence` against a known truth."""
