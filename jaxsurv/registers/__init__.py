"""From asset registers, logs of repairs and charts of returns to ages. No JAX."""
