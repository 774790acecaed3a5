"""Pure JAX on arrays: the likelihoods, the solver and the nonparametric estimators.

Everything here works under `jit`, `vmap` and, where smooth, `grad`. It follows the caller's dtype, makes
no host callbacks and validates nothing: use double precision, and check the returned status.
"""

from jaxsurv.core.aft.families import FAMILIES, AcceleratedLifetime, Family, ParametricAFT
from jaxsurv.core.aft.gaussian_mixture import GaussianMixture
from jaxsurv.core.aft.mixture_model import MixtureAFT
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
from jaxsurv.core.regression.partial_likelihood import PartialLikelihood
from jaxsurv.core.risk_sets import RiskSets, kaplan_meier, nelson_aalen, risk_sets
from jaxsurv.core.rows import Rows
from jaxsurv.core.splines.bspline import BSpline
from jaxsurv.core.splines.clock import default_spline
from jaxsurv.core.splines.slope_walk import AgeingHazard
from jaxsurv.core.splines.spline_model import SplineHazard, SplineLifetime

__all__ = [  # noqa: RUF022 (by subject, as in docs/api/core.md)
    # Rows and their likelihood
    "Rows",
    "Lifetime",
    "log_likelihood",
    "quantile",
    # Models and their maximum
    "Model",
    "maximize",
    "Solution",
    "Status",
    "penalty_path",
    "choose_penalty",
    "Choice",
    # Newton's method
    "Newton",
    "State",
    "Derivatives",
    "autodiff",
    # Parametric AFT models
    "ParametricAFT",
    "AcceleratedLifetime",
    "Family",
    "FAMILIES",
    # The mixture AFT model
    "MixtureAFT",
    "GaussianMixture",
    # The spline hazard
    "default_spline",
    "AgeingHazard",
    "SplineHazard",
    "SplineLifetime",
    "BSpline",
    # Stute's regression and the local linear curve
    "stute",
    "completed_stute",
    "stute_weights",
    "local_linear",
    "local_linear_variance",
    # Turnbull's estimator, with kernel weights
    "innermost_intervals",
    "turnbull",
    "kernel_weights",
    "path_coefficients",
    # New better than used
    "nbu",
    "nbu_departure",
    # Risk sets
    "risk_sets",
    "RiskSets",
    "kaplan_meier",
    "nelson_aalen",
    "PartialLikelihood",
    # Tests of groups
    "log_rank",
    "weighted_kaplan_meier",
    "spline_statistic",
    "likelihood_ratio",
    # Competing risks
    "CompetingHazards",
    "CompetingLifetime",
]
