"""Measuring whether the prior of a site integrates to 1, whichever library it comes from."""
