"""NumPyro: the models behind `fit.sample`, and the pieces from which to build your own."""

from jaxsurv.bayes.distributions import MixtureDistribution, SplineDistribution, observe
from jaxsurv.bayes.numpyro_model import numpyro_model
from jaxsurv.bayes.priors import Priors, sample_shape, sample_spline

__all__ = [
    "MixtureDistribution",
    "Priors",
    "SplineDistribution",
    "numpyro_model",
    "observe",
    "sample_shape",
    "sample_spline",
]
