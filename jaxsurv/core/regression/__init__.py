"""From covariates to predictors to a likelihood, for all built-in regressions."""
