"""The estimators and test statistics that have no likelihood model."""
