"""Survival and reliability analysis for interval-censored and left-truncated lifetimes.

The public API is what this module lists, with `jaxsurv.core`, `jaxsurv.bayes`, `jaxsurv.datasets` and
`jaxsurv.sklearn`.
"""

# ruff: noqa: E402
from jaxsurv.interrupts import end_command_on_interrupt

end_command_on_interrupt()

from jaxsurv import core, datasets
from jaxsurv.errors import ConvergenceError, DataError, DataWarning
from jaxsurv.estimators.comparing.compare import compare
from jaxsurv.estimators.competing.estimator import competing_risks
from jaxsurv.estimators.cox.fine_gray import fine_gray
from jaxsurv.estimators.cox.fit import cox
from jaxsurv.estimators.custom.elsewhere import from_draws
from jaxsurv.estimators.custom.fit import custom_model
from jaxsurv.estimators.kernel_turnbull import kernel_turnbull
from jaxsurv.estimators.local_linear import local_linear
from jaxsurv.estimators.markers import path_features
from jaxsurv.estimators.mixture import mixture_aft
from jaxsurv.estimators.nbu import nbu
from jaxsurv.estimators.parametric import parametric_aft
from jaxsurv.estimators.product_limit import kaplan_meier, nelson_aalen
from jaxsurv.estimators.spline import spline_hazard
from jaxsurv.estimators.states.estimator import multistate
from jaxsurv.estimators.stute import stute_aft
from jaxsurv.estimators.turnbull import turnbull
from jaxsurv.estimators.without_rows import stripping  # which registers its kinds for save and load
from jaxsurv.files.reading import read_table
from jaxsurv.formula.life_tables import life_table
from jaxsurv.formula.response import Interval, Surv
from jaxsurv.questions.demonstration import demonstration_test
from jaxsurv.registers.ages import ages_from_dates
from jaxsurv.registers.returns import ages_from_returns
from jaxsurv.report.building import report
from jaxsurv.results.model_choice import compare_models, likelihood_ratio_test
from jaxsurv.results.pooled import pool
from jaxsurv.saving.documents import load

del end_command_on_interrupt, stripping

__version__ = "0.4.0"

__all__ = [
    "ConvergenceError",
    "DataError",
    "DataWarning",
    "Interval",
    "Surv",
    "ages_from_dates",
    "ages_from_returns",
    "compare",
    "compare_models",
    "competing_risks",
    "core",
    "cox",
    "custom_model",
    "datasets",
    "demonstration_test",
    "fine_gray",
    "from_draws",
    "kaplan_meier",
    "kernel_turnbull",
    "life_table",
    "likelihood_ratio_test",
    "load",
    "local_linear",
    "mixture_aft",
    "multistate",
    "nbu",
    "nelson_aalen",
    "parametric_aft",
    "path_features",
    "pool",
    "read_table",
    "report",
    "spline_hazard",
    "stute_aft",
    "turnbull",
]
