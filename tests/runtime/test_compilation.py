"""What is compiled once stays compiled, and nothing piles up."""

import functools
import gc
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
import threadpoolctl
from counting import compilations
from samples import ESTIMATORS, REGRESSIONS, fit, units

from jaxsurv.runtime import compiling
from jaxsurv.runtime.compiling import compiled


@pytest.mark.parametrize("name", ESTIMATORS)
@pytest.mark.slow
def test_a_second_data_set_of_like_size_compiles_nothing(name):
    fit(name, units(100)).survival([4, 8], {"x": [0, 1]})
    with compilations() as events:
        fit(name, units(117, seed=1)).survival([3, 5, 7], {"x": [1, 0]})
    assert not events


def test_the_watch_on_compilations_sees_one():
    with compilations() as events:
        jax.jit(lambda x: x + 1)(1.0)
    assert events


@pytest.mark.parametrize("name", REGRESSIONS[:4])
def test_a_regression_compiles_nothing_for_other_rows_columns_or_terms(name):
    fit(name, units(100)).band("survival", [4, 8], {"x": [0, 1]})
    data = units(900, seed=1).assign(z=np.random.default_rng(0).normal(size=900), g=np.arange(900) % 7)
    with compilations() as events:
        fit(name, data, "Surv(time, event) ~ x + s(z) + C(g)").band("survival", [3, 5, 7], data.head(5))
    assert not events


def test_a_fit_is_the_same_to_the_last_bit_after_a_loop_of_others():
    first, *_, again = (fit("parametric_aft", units(seed=seed)) for seed in (0, 1, 2, 3, 0))
    assert again.coef.equals(first.coef) and again.se.equals(first.se)


def test_only_the_latest_programs_are_held(monkeypatch):
    """Each takes some of the memory mappings that Linux allows a process."""
    monkeypatch.setattr(compiling, "_program", functools.lru_cache(3)(compiling._program.__wrapped__))
    double, client = compiled(lambda x: 2 * x), jax.devices()[0].client
    double(np.ones(9))
    gc.collect()
    before = len(client.live_executables())
    assert [double(np.ones(size)).sum() for size in range(1, 9)] == list(range(2, 18, 2))
    gc.collect()
    assert len(client.live_executables()) <= before + 2


@pytest.mark.slow
def test_fits_in_a_loop_do_not_grow_memory():
    def held_after(seeds):
        for seed in seeds:
            fit("parametric_aft", units(seed=seed)).survival([5], {"x": [0]})
        gc.collect()
        return tracemalloc.get_traced_memory()[0], len(jax.live_arrays())

    held_after(range(1000, 1002))
    tracemalloc.start()
    try:
        before, after = held_after(range(20)), held_after(range(200))
    finally:
        tracemalloc.stop()
    # One fit that was kept would hold some 15 kB.
    assert after[0] - before[0] < 200 * 1000 and after[1] == before[1]


def test_a_fit_gives_blas_its_threads_back():
    with threadpoolctl.threadpool_limits(2, "blas"):
        before = threadpoolctl.threadpool_info()
        with ThreadPoolExecutor(3) as threads:
            list(threads.map(lambda seed: fit("cox", units(seed=seed)), range(12)))
        assert threadpoolctl.threadpool_info() == before
