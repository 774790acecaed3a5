"""The local linear survival estimator."""
