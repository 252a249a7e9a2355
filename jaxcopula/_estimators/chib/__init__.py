"""Chib and Jeliazkov's estimator, and the sampler of blocks that it runs."""
