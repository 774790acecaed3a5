"""Pure JAX on arrays: the likelihoods, the solver and the nonparametric estimators.

Everything here works under `jit`, `vmap` and, where smooth, `grad`. It follows the caller's dtype, makes
no host callbacks and validates nothing: use double precision, and check the returned status.
"""

from jaxsurv.core.aft.families import FAMILIES, AcceleratedLifetime, Family, ParametricAFT
from jaxsurv.core.aft.mixture import MixtureAFT
from jaxsurv.core.aft.normals import GaussianMixture
from jaxsurv.core.causes.hazards import CompetingHazards, CompetingLifetime
from jaxsurv.core.likelihood import Lifetime, Rows, log_likelihood, quantile
from jaxsurv.core.models import Choice, Model, Solution, choose_penalty, maximize, penalty_path
from jaxsurv.core.newton import Derivatives, Newton, State, Status, autodiff
from jaxsurv.core.nonparametric.markers import path_coefficients
from jaxsurv.core.nonparametric.nbu import nbu, nbu_departure
from jaxsurv.core.nonparametric.smoothing import kernel_weights, local_linear, local_linear_variance
from jaxsurv.core.nonparametric.stute import completed_stute, stute, stute_weights
from jaxsurv.core.nonparametric.tests import likelihood_ratio, log_rank, spline_statistic, weighted_kaplan_meier
from jaxsurv.core.nonparametric.turnbull import innermost_intervals, turnbull
from jaxsurv.core.regression.partial import PartialLikelihood
from jaxsurv.core.risk_sets import RiskSets, kaplan_meier, nelson_aalen, risk_sets
from jaxsurv.core.splines.ageing import AgeingHazard, default_spline
from jaxsurv.core.splines.basis import BSpline
from jaxsurv.core.splines.hazard import SplineHazard, SplineLifetime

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
