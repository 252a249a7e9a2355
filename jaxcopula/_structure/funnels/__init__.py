"""Following the neck of a funnel, by integrating the latent variables out of a hierarchy."""
