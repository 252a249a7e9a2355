"""Looking for peaks of a density beyond its draws."""
