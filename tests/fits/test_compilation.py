"""What is compiled once stays compiled, and nothing piles up."""

import gc
import os
import subprocess
import sys
import tracemalloc

import jax
import numpy as np
import pytest
from samples import ESTIMATORS, compilations, fit, units

from jaxsurv.runtime import programs
from jaxsurv.runtime.compiling import compiled


@pytest.mark.parametrize("name", ESTIMATORS)
def test_a_second_data_set_of_like_size_compiles_nothing(name, monkeypatch):
    monkeypatch.setenv("JAXSURV_CACHE", "0")  # or a load would hide a new program
    fit(name, units(100)).survival([4, 8], {"x": [0, 1]})
    with compilations() as events:
        fit(name, units(117, seed=1)).survival([3, 5, 7], {"x": [1, 0]})
    assert not events


def test_the_watch_on_compilations_sees_one():
    with compilations() as events:
        jax.jit(lambda x: x + 1)(1.0)
    assert events


@pytest.fixture
def levels(monkeypatch):
    """The optimisation level of the code that answers each call: 0 for a draft, and None for the usual one."""
    used = []

    def load_or_compile(jitted, _, identity):
        return lambda *leaves: (used.append(identity[1].get("xla_backend_optimization_level")), jitted(*leaves))[1]

    monkeypatch.setattr(programs, "load_or_compile", load_or_compile)
    return used


def test_a_loop_moves_on_to_optimised_code_and_a_repeated_call_does_not(levels):
    double = compiled(lambda x: 2 * x)
    for i in range(programs.DRAFT_CALLS + 2):
        assert double(np.array([i + 0.5])) == 2 * i + 1
    double(np.array([0.5]))
    assert levels == [0] * programs.DRAFT_CALLS + [None, None, 0]


def test_a_loop_of_one_call_moves_on_too(levels, monkeypatch):
    monkeypatch.setattr(programs, "REPEAT_SECONDS", 0)
    double = compiled(lambda x: 2 * x)
    assert [double(1.0) for _ in range(3)] == [2, 2, 2] and levels == [0, 0, None]


def test_large_arrays_and_long_work_get_no_draft(levels):
    compiled(lambda x: 2 * x)(np.ones(5000))
    compiled(lambda x: 2 * x, may_draft=False)(1.0)
    assert levels == [None, None]


def test_a_fit_is_the_same_to_the_last_bit_after_a_loop_of_others(monkeypatch):
    monkeypatch.setattr(programs, "DRAFT_CALLS", 2)
    programs.forget()
    first, *_, again = (fit("parametric_aft", units(seed=seed)) for seed in (0, 1, 2, 3, 0))
    assert again.coef.equals(first.coef) and again.se.equals(first.se)
    monkeypatch.setattr(programs, "DRAFT_CALLS", 0)
    programs.forget()
    np.testing.assert_allclose(fit("parametric_aft", units(seed=0)).coef, first.coef, rtol=1e-12)


def test_only_a_cpu_is_given_compiler_options(monkeypatch):
    options = []
    monkeypatch.setattr(programs, "load_or_compile", lambda jitted, _, identity: options.append(identity[1]) or jitted)
    monkeypatch.setattr(programs, "_platform", lambda: "gpu")
    for size in (3, 100_000):
        compiled(lambda x: 2 * x)(np.ones(size))
    assert options == [{}, {}]


@pytest.mark.skipif(sys.platform != "linux", reason="the limit is Linux's")
@pytest.mark.parametrize("cache", ["0", "1"])
def test_many_programs_do_not_use_up_the_mappings(cache):
    script = """
import jaxsurv as js
from jaxsurv.runtime import mappings, programs

programs.DRAFT_CALLS, programs._WORTH_DROPPING = 1, 2
lung = js.datasets.load("lung")
def fit(family):
    return js.parametric_aft("Surv(time, status) ~ age", lung, family=family).coef
first, share = fit("weibull"), mappings.share_in_use
one = share()
for family in ("lognormal", "loglogistic", "exponential"):
    fit(family)
four = share()
mappings.share_in_use = lambda: 0.9
js.parametric_aft("Surv(time, status) ~ 1", lung.head(50))
assert one > 0 and share() < (one + four) / 2, (one, four, share())
assert fit("weibull").equals(first)
"""
    subprocess.run([sys.executable, "-c", script], check=True, env=os.environ | {"JAXSURV_CACHE": cache})


def test_fits_in_a_loop_do_not_grow_memory():
    def held_after(seeds):
        for seed in seeds:
            fit("parametric_aft", units(seed=seed)).survival([5], {"x": [0]})
        gc.collect()
        return tracemalloc.get_traced_memory()[0], len(jax.live_arrays())

    held_after(range(1000, 1002 + programs.DRAFT_CALLS))
    tracemalloc.start()
    try:
        before, after = held_after(range(20)), held_after(range(200))
    finally:
        tracemalloc.stop()
    # One fit that was kept would hold some 15 kB.
    assert after[0] - before[0] < 200 * 1000 and after[1] == before[1]
