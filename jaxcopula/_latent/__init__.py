"""Models with many latent variables: integrating them out, and Chib and Jeliazkov's method."""
