"""The hazard of a user's cumulative hazard at a kink, against the closed form of the piecewise exponential."""

import json

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsurv as js
from jaxsurv.saving.documents import digest

TIMES = np.array([1.0, 2, 3, 3, 3, 3, 4, 5, 7])
EXPOSURES = np.array([TIMES.clip(max=3).sum(), (TIMES - 3).clip(0).sum()])


def clipped(rates, time, x):
    return jnp.exp(rates) @ jnp.array([jnp.clip(time, 0, 3), jnp.maximum(time - 3, 0)])


def from_the_right(rates, time, x):
    first, second = jnp.exp(rates)
    return jnp.where(time < 3, first * jnp.minimum(time, 100), 3 * first + second * (time - 3))


@pytest.mark.parametrize(("function", "events", "side"), [(clipped, [6, 3], 0), (from_the_right, [2, 7], 1)])
def test_failures_at_a_kink_count_before_it_unless_the_function_chooses(function, events, side):
    fit = js.custom_model("Surv(time) ~ 1", {"time": TIMES}, function, start=[0.0, 0.0])
    rates = events / EXPOSURES
    assert_allclose(fit.hazard([1, 3, 5]), rates[[0, side, 1]], rtol=1e-6)
    assert_allclose(fit.se, np.array(events) ** -0.5, rtol=1e-5)


def test_a_file_that_was_fitted_with_the_mean_of_the_two_hazards_keeps_it(tmp_path):
    def halfway(rates, time, x):
        first, second = jnp.exp(rates)
        return first * time + (second - first) * (time - 3) * (1 + jnp.sign(time - 3)) / 2

    fit, path = js.custom_model("Surv(time) ~ 1", {"time": TIMES}, halfway, start=[0.0, 0.0]), tmp_path / "fit.json"
    fit.save(path)
    document = json.loads(json.dumps(json.loads(path.read_text())).replace('_kinks": false', '_kinks": true'))
    path.write_text(json.dumps(document | {"sha256": digest(document["content"])}))
    assert_allclose(js.load(path, model=clipped).hazard(3), np.exp(fit.params).mean())
