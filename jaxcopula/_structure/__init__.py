"""What a density's values and gradients show of it: sparsity, modes, symmetries and funnels."""
