"""Survival and reliability analysis for interval-censored and left-truncated lifetimes."""

from jaxsurv.errors import ConvergenceError, DataError, DataWarning

__all__ = ["ConvergenceError", "DataError", "DataWarning"]
