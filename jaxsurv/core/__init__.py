"""Pure JAX on arrays: the likelihoods, the solver and the nonparametric estimators.

Everything here works under `jit`, `vmap` and, where smooth, `grad`. It follows the caller's dtype, makes
no host callbacks and validates nothing: use double precision, and check the returned status.
"""

from jaxsurv.core.aalen_johansen import aalen_johansen
from jaxsurv.core.aft import FAMILIES, AcceleratedLifetime, Family, ParametricAFT
from jaxsurv.core.bspline import BSpline
from jaxsurv.core.comparison import likelihood_ratio, log_rank, spline_statistic, weighted_kaplan_meier
from jaxsurv.core.competing import CompetingHazards, CompetingLifetime
from jaxsurv.core.cox import PartialLikelihood, cox
from jaxsurv.core.gaussian_mixture import GaussianMixture
from jaxsurv.core.kernels import kernel_weights
from jaxsurv.core.likelihood import Lifetime, log_likelihood, quantile
from jaxsurv.core.local_linear import local_linear, local_linear_variance
from jaxsurv.core.mixture import MixtureAFT
from jaxsurv.core.model import Model, Solution, maximize, penalty_path
from jaxsurv.core.nbu import nbu, nbu_departure
from jaxsurv.core.newton import Derivatives, Newton, State, Status, autodiff
from jaxsurv.core.paths import path_coefficients
from jaxsurv.core.product_limit import RiskSets, kaplan_meier, nelson_aalen, risk_sets
from jaxsurv.core.rows import Rows
from jaxsurv.core.spline import SplineHazard, SplineLifetime
from jaxsurv.core.stute import stute, stute_weights
from jaxsurv.core.turnbull import innermost_intervals, turnbull

__all__ = [
    "FAMILIES",
    "AcceleratedLifetime",
    "BSpline",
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
    "cox",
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
