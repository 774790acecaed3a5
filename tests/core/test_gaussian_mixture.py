"""The mixture error against SciPy, far into its tails."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import log_softmax, logsumexp
from scipy.stats import norm

from jaxsurv.core import MixtureAFT
from jaxsurv.core.aft.normals import GaussianMixture

MEANS = np.linspace(-6, 6, 41)


@pytest.mark.parametrize("log_weights", [-(MEANS**2) / 2, -3 * MEANS**4], ids=["normal", "underflowing"])
def test_tails_and_density_keep_their_precision(x64, log_weights):
    error, z = GaussianMixture(log_softmax(log_weights), MEANS, 0.2), np.r_[np.linspace(-9, 9, 61), -1e6, 40, 1e4]
    below, above, density = (
        logsumexp(error.log_weights[:, None] + part(z[None], MEANS[:, None], 0.2), axis=0)
        for part in (norm.logcdf, norm.logsf, norm.logpdf)
    )
    assert_allclose(jax.jit(error.log_tails)(z), (below, above), rtol=1e-12, atol=1e-14)
    assert_allclose(jax.jit(error.log_density)(z), density, rtol=1e-12)


def test_wild_shapes_are_tilted_to_mean_0_and_variance_1(x64):
    model = MixtureAFT()
    shapes = 3 * np.random.default_rng(0).normal(size=(100, model.shape_size))
    weights = np.exp(jax.vmap(model.log_weights)(shapes))
    assert_allclose(weights @ np.vander(MEANS, 3), [[1 - 0.2**2, 0, 1]] * 100, atol=1e-8)


@pytest.mark.parametrize("knots", [7, 41, 101])
def test_a_shape_is_the_third_differences_of_the_log_weights(knots):
    assert_allclose(np.diff(MixtureAFT(knots=knots).shape_basis, 3, axis=0), np.eye(knots - 3), atol=1e-10)
