"""Deciding on a plan. It needs concrete values, and may use the host."""
