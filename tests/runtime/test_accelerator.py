"""The one path to an accelerator, with the CPU standing in for it: what compiles, what crosses, and where it runs."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from counting import compilations, transfers
from numpy.testing import assert_allclose

import jaxsurv as js
from jaxsurv import sizes
from jaxsurv.fit import problem
from jaxsurv.runtime import compiling, devices

ROWS = 3000
CARD = sizes.ACCELERATOR._replace(host_rows=900)
LIFE = "Surv(time, failed) ~ "


def fleet(n=ROWS):
    rng = np.random.default_rng(0)
    x, site = rng.normal(size=n), rng.choice(3, n, p=[0.6, 0.3, 0.1])
    life = 10 * np.exp(0.5 * np.sin(x)) * rng.weibull(1.5 + site / 2, n)
    time = np.minimum(life, 15)
    entry = np.where(np.arange(n) % 2, time * rng.uniform(0, 0.3, n), 0)
    return pd.DataFrame({"time": time, "failed": life < 15, "entry": entry, "x": x, "site": site})


def weibull(params, time, x):
    return jnp.exp(params[0] + x[0] * params[1]) * time ** jnp.exp(params[2])


def custom(data):
    return js.custom_model(LIFE + "x", data, weibull, start=np.array([-3.0, 0, 0]))


FITS = {
    "late entry": lambda data: js.parametric_aft("Surv(time, failed, entry=entry) ~ s(x, k=10)", data),
    "strata": lambda data: js.spline_hazard(LIFE + "x + strata(site)", data, knots=4),
    "mixture": lambda data: js.mixture_aft(LIFE + "x", data, knots=15),
    "cox": lambda data: js.cox("Surv(time.round(1) + 1, failed) ~ s(x) + strata(site)", data),
    "custom": custom,
}


@pytest.fixture(autouse=True)
def _small_strata(monkeypatch):
    monkeypatch.setattr(problem, "_LEAST_STRATUM", 100)


@pytest.mark.parametrize("name", FITS)
def test_many_rows_cross_once_and_then_only_derivatives(name):
    data = fleet()
    expected = FITS[name](data)
    compiling._program.cache_clear()
    with sizes.forced(CARD), transfers() as traffic:
        found = FITS[name](data)
    assert_allclose(np.r_[found.loglik, found.coef, found.se], np.r_[expected.loglik, expected.coef, expected.se], 1e-5)
    steps = [at for at, call in enumerate(traffic.calls) if call in ("_block_total", "derivatives", "_derivatives")]
    assert len(steps) > 3
    assert max(traffic.passed[at] for at in steps) < ROWS / 10
    assert max(traffic.results[at] for at in steps) < ROWS / 3  # a Hessian
    assert ROWS <= sum(traffic.sent) < 2 * 14 * ROWS  # up to 14 columns, with the entries' rows and padding


def test_a_fit_with_many_solves_and_strata_compiles_two_programs():
    compiling._program.cache_clear()
    with sizes.forced(CARD), transfers() as traffic:
        js.spline_hazard(LIFE + "s(x) + strata(site)", fleet(), knots=4)
    assert len(traffic.calls) > 100
    assert compiling._program.cache_info().currsize == 2


@pytest.mark.parametrize("name", ["strata", "cox"])
def test_a_small_study_stays_on_the_host(name):
    data = fleet(500)
    with sizes.forced(sizes.ACCELERATOR), transfers() as traffic, compilations() as events:
        FITS[name](data).band("survival", [5, 10], data[:3])
    assert not (events or traffic.sent or traffic.calls)


def test_a_large_prediction_of_a_users_model_sends_its_draws_once():
    posterior, rows = custom(fleet(200)).sample(25, method="laplace"), {"x": np.linspace(-1, 1, 300)}
    expected = posterior.per_draw("survival", [2, 5, 9], rows)
    assert devices.has_doubles(jax.devices()[0])  # asked once in a process, and not to be counted below
    with sizes.forced(CARD._replace(cpu_products=10_000, tiles=((1, 64), (64, 256)))), transfers() as traffic:
        assert_allclose(posterior.per_draw("survival", [2, 5, 9], rows), expected, rtol=1e-10)
    assert traffic.sent == [64 * 3] * 2 and len(traffic.calls) == 2 * 5  # a fourth age tells if a curve turns


def test_a_device_without_double_precision_is_found(monkeypatch):
    device = jax.devices()[0]
    assert devices.has_doubles.__wrapped__(device)
    monkeypatch.setattr(jax, "device_put", lambda numbers, _: jnp.asarray(numbers.clip(max=1e30), jnp.float32))
    assert not devices.has_doubles.__wrapped__(device)


def where_work_runs():
    """In a process whose second CPU device plays the card."""
    from jax._src.xla_bridge import backends_are_initialized

    FITS["cox"](fleet(200)).band("survival", 5, fleet(2))
    FITS["strata"](fleet(200)).band("survival", 5, fleet(2))
    assert not backends_are_initialized(), "small work must not wait for a card to start"
    cpu, card = jax.devices()
    used, holding = set(), devices.holding
    devices.holding = lambda arrays: used.add(holding(arrays)) or holding(arrays)

    def devices_of(work):
        used.clear()
        with sizes.forced(CARD), jax.default_device(card):
            work()
        return set(used)

    assert devices_of(lambda: custom(fleet(200)).sample(25, warmup=25, chains=1).survival(5, {"x": [0]})) == {cpu}
    assert card in devices_of(lambda: FITS["cox"](fleet()))
    assert card in devices_of(lambda: js.parametric_aft(LIFE + "x", fleet()))
    devices.has_doubles = lambda device: False
    assert devices_of(lambda: js.parametric_aft(LIFE + "x", fleet())) == {cpu}


@pytest.mark.slow
def test_small_work_and_a_device_without_doubles_use_the_cpu():
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}
    environment["PYTHONPATH"] = os.pathsep.join([str(Path(__file__).parents[1]), str(Path(js.__file__).parents[1])])
    done = subprocess.run([sys.executable, __file__], env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


if __name__ == "__main__":
    where_work_runs()
