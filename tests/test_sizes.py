"""An accelerator's sizes, forced on the CPU, give the same answers in few calls."""

from collections import OrderedDict

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from samples import fit, units

import jaxsurv as js
from jaxsurv import core, sizes
from jaxsurv.core.likelihood import Inputs
from jaxsurv.curves.smooth import ModelCurves
from jaxsurv.runtime import cache as programs

MOST_CALLS = 50
ROWS, TIMES = {"x": np.linspace(-1, 1, 1000)}, np.linspace(1, 20, 100)


@pytest.fixture
def calls(monkeypatch):
    """Grows with each call of a compiled program."""
    made, prepare = [], programs._load_or_compile

    def counted(function, *args):
        program = prepare(function, *args)
        return lambda *leaves: made.append(function) or program(*leaves)

    monkeypatch.setattr(programs, "_programs", OrderedDict())
    monkeypatch.setattr(programs, "_load_or_compile", counted)
    return made


def many_units(n=10_000):
    rng = np.random.default_rng(0)
    x = rng.normal(size=n)
    life = 10 * np.exp(0.5 * x) * rng.weibull(2, n)
    return {"time": np.minimum(life, 15), "failed": life < 15, "x": x}


def test_the_default_device_sets_the_sizes(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert sizes.current() == sizes.ACCELERATOR
    with jax.default_device(jax.devices("cpu")[0]):
        assert sizes.current() == sizes.CPU


def test_a_likelihood_takes_wider_chunks():
    chunks = []
    total = jax.jit(
        lambda rows: core.likelihood.sum_chunks(lambda part: chunks.append(len(part)) or part.sum(), rows, 4)
    )
    with sizes.forced(sizes.CPU):
        assert total(np.arange(256)) == 255 * 128
    with sizes.forced(sizes.ACCELERATOR):
        assert total(np.arange(256)) == 255 * 128
    assert set(chunks) == {4, 4 * sizes.ACCELERATOR.chunk_factor}


@pytest.mark.parametrize("length", [7, 700])
def test_nbu_takes_many_shifts_at_once(x64, length):
    hazard = np.r_[0, np.random.default_rng(0).exponential(size=length).cumsum()]
    in_turn = core.nbu(hazard)
    with sizes.forced(sizes.ACCELERATOR):
        assert_array_equal(core.nbu(hazard), in_turn)


@pytest.mark.slow
@pytest.mark.parametrize("estimator", [js.mixture_aft, js.spline_hazard])
def test_a_fit_and_its_band_are_equal_in_few_calls(estimator, calls):
    def answers():
        found = estimator("Surv(time, failed) ~ x", many_units())
        return np.r_[found.coef, found.se, np.ravel(found.band("survival", [5, 10], {"x": [0, 1]}))]

    with sizes.forced(sizes.ACCELERATOR):
        forced = answers()
    assert 0 < len(calls) <= MOST_CALLS
    assert_allclose(forced, answers(), rtol=1e-6)


@pytest.mark.parametrize("name", ["parametric_aft", "kaplan_meier"])
@pytest.mark.slow
def test_a_bootstrap_is_equal_in_few_calls(name, calls):
    model = fit(name, units())
    in_turn = model.bootstrap(2000).per_draw("survival", [5, 10], {"x": [0]})
    calls.clear()
    with sizes.forced(sizes.ACCELERATOR):
        together = model.bootstrap(2000).per_draw("survival", [5, 10], {"x": [0]})
    assert 0 < len(calls) <= MOST_CALLS
    assert_allclose(together, in_turn, atol=1e-7)


def test_predictions_under_draws_are_equal():
    posterior = fit("parametric_aft", units()).sample(25, method="laplace")
    rows = {"x": np.linspace(-1, 1, 30)}
    in_turn = posterior.per_draw("mean", 20, rows, given=2)
    with sizes.forced(sizes.ACCELERATOR._replace(tiles=((1, 64), (64, 1024)))):
        assert_allclose(posterior.per_draw("mean", 20, rows, given=2), in_turn, rtol=1e-10)


def test_a_large_prediction_is_planned_in_few_calls(monkeypatch):
    """The blocks of the slow test below, without its 400 million values."""
    posterior, planned = fit("parametric_aft", units()).sample(1000, method="laplace"), []

    def plan(curves, given, times):
        draws, points = len(curves.params), len(curves.inputs.x) * times.shape[2]
        height, width = sizes.current().tile(draws, points)
        planned.append(-(-draws // height) * -(-points // width))
        return np.zeros((1, len(curves.inputs.x), times.shape[2]))

    monkeypatch.setattr(ModelCurves, "between", plan)
    with sizes.forced(sizes.ACCELERATOR):
        posterior.survival(TIMES, ROWS)
    assert len(posterior) == 4000
    assert 0 < sum(planned) <= MOST_CALLS / 2  # with `given`, each call has a second beside it


@pytest.mark.slow
def test_a_large_prediction_is_equal_in_few_calls(calls):
    posterior = fit("parametric_aft", units()).sample(1000, method="laplace")
    calls.clear()
    with sizes.forced(sizes.ACCELERATOR):
        found = posterior.survival(TIMES, ROWS)
    assert 0 < len(calls) <= MOST_CALLS
    assert_allclose(found[::111], posterior.survival(TIMES, {"x": ROWS["x"][::111]}), rtol=1e-10)


def test_a_mixtures_weights_found_once_for_many_draws_give_the_same_curves():
    model, times = core.MixtureAFT(), np.array([[[0.5, 1, 2]]])
    params, x = 0.05 * np.random.default_rng(0).normal(size=(300, 41)), np.ones((1, 1))
    many, few = (ModelCurves(model, some, Inputs(x), 1).between(np.zeros(1), times) for some in (params, params[-5:]))
    assert_allclose(many[-5:], few, rtol=1e-10)
