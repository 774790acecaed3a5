"""Tables and columns as users hold them. No JAX."""
