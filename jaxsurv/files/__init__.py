"""Tables in files, and asset registers. Nothing here imports JAX."""
