"""One plan for each route of `evidence`, followed on other data sets under `jit` and `vmap`."""
