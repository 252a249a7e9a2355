"""Freezing a user's function: tracing it once into its arrays and a computation on them."""
