"""Stan, through BridgeStan or a model with the same methods."""
