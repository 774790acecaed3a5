"""Limits for any function of an estimate: from a covariance, a formula, the likelihood or draws."""
