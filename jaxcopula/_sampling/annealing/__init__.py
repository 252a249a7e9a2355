"""An annealed bridge, through the densities q^(1 - b) f^b between a fit q and the posterior f."""
