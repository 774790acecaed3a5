"""Responses, formulas, validation and file reading. Nothing here imports JAX."""
