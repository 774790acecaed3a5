"""Running JAX from NumPy: precision, padding, compiled code, devices and the inner scale."""
