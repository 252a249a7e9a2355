"""How often `evidence` is wrong while it says that it is reliable."""
