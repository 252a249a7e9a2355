"""The input side: a log density and its draws, in flat unconstrained coordinates."""
