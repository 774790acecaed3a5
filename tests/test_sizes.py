"""An accelerator's sizes, forced on the CPU, give the same answers in few calls."""

from types import SimpleNamespace

import jax
import numpy as np
import pytest
from counting import transfers
from numpy.testing import assert_allclose, assert_array_equal
from samples import fit, units

from jaxsurv import core, sizes
from jaxsurv.core.likelihood import Inputs
from jaxsurv.curves.smooth import ModelCurves

MOST_CALLS = 50


def test_the_default_device_sets_the_sizes(monkeypatch):
    monkeypatch.setattr(jax, "local_devices", lambda backend: [SimpleNamespace(platform=backend or "gpu")])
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


@pytest.mark.parametrize("name", ["parametric_aft", "kaplan_meier"])
@pytest.mark.slow
def test_a_bootstrap_is_equal_in_few_calls(name):
    model = fit(name, units())
    in_turn = model.bootstrap(2000).per_draw("survival", [5, 10], {"x": [0]})
    with sizes.forced(sizes.ACCELERATOR), transfers() as traffic:
        together = model.bootstrap(2000).per_draw("survival", [5, 10], {"x": [0]})
    assert len(traffic.calls) <= MOST_CALLS
    assert_allclose(together, in_turn, atol=1e-7)


def test_a_mixtures_weights_found_once_for_many_draws_give_the_same_curves():
    model, times = core.MixtureAFT(), np.array([[[0.5, 1, 2]]])
    params, x = 0.05 * np.random.default_rng(0).normal(size=(300, 41)), np.ones((1, 1))
    many, few = (ModelCurves(model, some, Inputs(x), 1).between(np.zeros(1), times) for some in (params, params[-5:]))
    assert_allclose(many[-5:], few, rtol=1e-10)
