"""Pure JAX on arrays: the likelihoods, the solver and the nonparametric estimators.

Everything here works under `jit`, `vmap` and, where smooth, `grad`. It follows the caller's dtype, makes
no host callbacks and validates nothing: use double precision, and check the returned status.
"""

from jaxsurv.core.aft.families import FAMILIES, AcceleratedLifetime, Family, ParametricAFT
from jaxsurv.core.aft.gaussian_mixture import GaussianMixture
from jaxsurv.core.aft.mixture_model import MixtureAFT
from jaxsurv.core.causes.cause_counts import aalen_johansen
from jaxsurv.core.causes.competing_hazards import CompetingHazards, CompetingLifetime
from jaxsurv.core.fitting.maximum import Solution, maximize, penalty_path
from jaxsurv.core.fitting.model import Model
from jaxsurv.core.fitting.newton import Derivatives, Newton, State, Status, autodiff
from jaxsurv.core.fitting.penalty_choice import Choice, choose_penalty
from jaxsurv.core.likelihood import Lifetime, log_likelihood, quantile
from jaxsurv.core.nonparametric.group_statistics import (
    likelihood_ratio,
    log_rank,
    spline_statistic,
    weighted_kaplan_meier,
)
from jaxsurv.core.nonparametric.kernels import kernel_weights
from jaxsurv.core.nonparametric.local_linear_curve import local_linear, local_linear_variance
from jaxsurv.core.nonparametric.marker_paths import path_coefficients
from jaxsurv.core.nonparametric.nbu_operators import nbu, nbu_departure
from jaxsurv.core.nonparametric.stute_regression import completed_stute, stute, stute_weights
from jaxsurv.core.nonparametric.turnbull_solver import innermost_intervals, turnbull
from jaxsurv.core.regression.partial_likelihood import PartialLikelihood, cox
from jaxsurv.core.risk_sets import RiskSets, kaplan_meier, nelson_aalen, risk_sets
from jaxsurv.core.rows import Rows
from jaxsurv.core.splines.bspline import BSpline
from jaxsurv.core.splines.clock import default_spline
from jaxsurv.core.splines.slope_walk import AgeingHazard
from jaxsurv.core.splines.spline_model import SplineHazard, SplineLifetime

__all__ = [
    "FAMILIES",
    "AcceleratedLifetime",
    "AgeingHazard",
    "BSpline",
    "Choice",
    "CompetingHazards",
    "CompetingLifetime",
    "Derivatives",
    "Family",
    "GaussianMixture",
    "Lifetime",
    "MixtureAFT",
    "Model",
    "Newton",
    "ParametricAFT",
    "PartialLikelihood",
    "RiskSets",
    "Rows",
    "Solution",
    "SplineHazard",
    "SplineLifetime",
    "State",
    "Status",
    "aalen_johansen",
    "autodiff",
    "choose_penalty",
    "completed_stute",
    "cox",
    "default_spline",
    "innermost_intervals",
    "kaplan_meier",
    "kernel_weights",
    "likelihood_ratio",
    "local_linear",
    "local_linear_variance",
    "log_likelihood",
    "log_rank",
    "maximize",
    "nbu",
    "nbu_departure",
    "nelson_aalen",
    "path_coefficients",
    "penalty_path",
    "quantile",
    "risk_sets",
    "spline_statistic",
    "stute",
    "stute_weights",
    "turnbull",
    "weighted_kaplan_meier",
]
