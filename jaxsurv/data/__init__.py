"""Responses, formulas and samples. Nothing here imports JAX."""
