"""The pure function behind `evidence`, and the plan that it follows."""
