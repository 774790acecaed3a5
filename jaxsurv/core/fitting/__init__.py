"""Penalized maximum likelihood: what a model provides, and the solver."""
