"""Exact symmetries of a density: finding them, and folding their copies into one."""
