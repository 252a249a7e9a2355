"""Making posterior draws: tempered SMC, and then jumps between the modes that are known."""
