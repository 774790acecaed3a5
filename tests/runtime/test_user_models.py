"""The hazard of a user's cumulative hazard at a kink, against the closed form of the piecewise exponential."""

import json

import jax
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
    return jnp.where(time < 3, first * time, 3 * first + second * (time - 3))


def interpolated(rates, time, x):
    return jnp.interp(time, jnp.array([0, 3, 10.0]), jnp.cumsum(jnp.r_[0, jnp.exp(rates) * jnp.array([3, 7])]))


def looked_up(rates, time, x):
    cuts = jnp.array([0, 3.0])
    piece = jnp.searchsorted(cuts, time, side="right") - 1
    return 3 * jnp.exp(rates[0]) * piece + jnp.exp(rates[piece]) * (time - cuts[piece])


@pytest.mark.parametrize("function", [clipped, from_the_right, interpolated, looked_up])
def test_failures_at_a_kink_count_before_it_however_it_is_written(function):
    fit = js.custom_model("Surv(time) ~ 1", {"time": TIMES}, function, start=[0.0, 0.0])
    events = np.array([6, 3])
    assert_allclose(fit.hazard([1, 3, 5]), (events / EXPOSURES)[[0, 0, 1]], rtol=1e-6)
    assert_allclose(fit.se, events**-0.5, rtol=1e-5)


def test_a_file_that_was_fitted_with_the_mean_of_the_two_hazards_keeps_it(tmp_path):
    def halfway(rates, time, x):
        first, second = jnp.exp(rates)
        return first * time + (second - first) * (time - 3) * (1 + jnp.sign(jnp.round(time - 3, 9))) / 2

    fit, path = js.custom_model("Surv(time) ~ 1", {"time": TIMES}, halfway, start=[0.0, 0.0]), tmp_path / "fit.json"
    fit.save(path)
    document = json.loads(json.dumps(json.loads(path.read_text())).replace('_kinks": false', '_kinks": true'))
    path.write_text(json.dumps(document | {"sha256": digest(document["content"])}))
    assert_allclose(js.load(path, model=clipped).hazard(3), np.exp(fit.params).mean())


@pytest.mark.parametrize("wrap", [lambda function: function, jax.jit])
def test_an_index_from_a_covariate_must_be_within_its_array(wrap):
    @wrap
    def by_year(rates, time, x):
        return jnp.exp(rates[jnp.round(x[0] - 2000).astype(int)]) * time

    data = {"time": TIMES, "year": 2000 + np.arange(9) % 3}
    with pytest.raises(js.DataError, match="entry 2 of an array of length 2"):
        js.custom_model("Surv(time) ~ year", data, by_year, start=np.zeros(2))
    fit = js.custom_model("Surv(time) ~ year", data, by_year, start=np.zeros(3))
    assert_allclose(np.exp(fit.params), 1 / TIMES.reshape(3, 3).mean(axis=0), rtol=1e-6)
