"""Many latent variables, given a few shared parameters."""
