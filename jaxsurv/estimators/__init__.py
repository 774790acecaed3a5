"""Formula in, fit out: one module for each estimator."""
