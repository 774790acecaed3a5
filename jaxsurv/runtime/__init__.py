"""Running JAX from NumPy: precision, padding, compiled code and devices."""
