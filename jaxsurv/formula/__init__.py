"""From a formula and a table to a sample, and the encoder of new rows. No JAX."""
