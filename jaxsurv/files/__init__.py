"""Reading and writing tables in files. No JAX."""
