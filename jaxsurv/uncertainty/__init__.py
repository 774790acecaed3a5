"""Limits for any function of an estimate: from a covariance, a formula or draws."""
