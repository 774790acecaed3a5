"""Formula in, fit out: a module for each estimator, or a folder whose `fit.py` holds the function that users call."""
