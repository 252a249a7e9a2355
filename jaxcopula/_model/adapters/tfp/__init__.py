"""TensorFlow Probability models in, and fitted densities out as its distributions."""
