"""Random effects: their columns, the likelihood with the effects integrated out, and their variances."""
