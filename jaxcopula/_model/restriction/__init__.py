"""Holding a prior to a region, and measuring the share of it that is left."""
