"""Reading TensorFlow Probability's joint distributions."""
