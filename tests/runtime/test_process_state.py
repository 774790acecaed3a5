"""Fits beside threads, forks and the caller's settings of JAX."""

import functools
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from samples import fit, units
from threadpoolctl import threadpool_info, threadpool_limits

import jaxsurv as js
from jaxsurv import sizes
from jaxsurv.report.figures import picture
from jaxsurv.runtime import compiling
from jaxsurv.runtime.process import one_blas_thread

FORKING = """
import multiprocessing, operator, jax, jaxsurv as js
def fit(name):
    return getattr(js, name)("Surv(time, status) ~ sex", js.datasets.load("lung"))
def call(function, argument):
    try:
        return function(argument).coef.iloc[-1]
    except RuntimeError as error:
        return error
def work(*jobs):
    with multiprocessing.get_context("fork").Pool(1) as pool:
        print(*pool.starmap_async(call, jobs).get(60), sep="\\n", flush=True)
work((fit, "parametric_aft"))
jax.numpy.ones(2).sum().block_until_ready()  # a small fit does not start JAX
later = [operator.methodcaller(name) for name in ("to_jax", "sample")]
later.append(operator.methodcaller("bootstrap", 3000))  # so many are compiled
work((fit, "cox"), *((method, fit("parametric_aft")) for method in later))
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="forks")
def test_a_forked_worker_fits_or_says_to_spawn():
    done = subprocess.run([sys.executable, "-W", "ignore", "-c", FORKING], capture_output=True, text=True, check=True)
    before_jax, in_numpy, *refused = done.stdout.splitlines()
    assert_allclose([float(before_jax), float(in_numpy)], [0.388192, -0.523691], atol=1e-6)  # R's survreg and coxph
    assert ["spawn" in message for message in refused] == [True] * 3


def test_a_fit_under_disable_jit_is_the_usual_one():
    compiling._program.cache_clear()
    with jax.disable_jit():
        inside = fit("parametric_aft", units(), family="loglogistic")
    assert_array_equal(inside.coef, fit("parametric_aft", units(), family="loglogistic").coef)


def test_disable_jit_shows_a_custom_model_numbers():
    seen, data = [], units()

    def exponential(log_rate, time, x):
        seen.append(time)
        return jnp.exp(log_rate) * time

    with jax.disable_jit():
        rate = np.exp(js.custom_model("Surv(time, event) ~ 1", data, exponential, start=-2.0).params)
    assert float(seen[0]) in data.time.to_numpy()
    assert_allclose(rate, data.event.sum() / data.time.sum())


def blas_threads():
    return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}


def test_overlapping_fits_restore_the_threads_of_blas():
    entered, may_end = threading.Event(), threading.Event()

    def other():
        with one_blas_thread(1):
            entered.set()
            may_end.wait(10)

    with threadpool_limits(2, "blas"), ThreadPoolExecutor(1) as threads:
        before = blas_threads()
        with one_blas_thread(1):
            longer = threads.submit(other)
            assert entered.wait(10) and blas_threads() <= {1}
        may_end.set()
        longer.result()
        assert blas_threads() == before


def test_fits_in_threads_share_a_full_cache_of_programs(monkeypatch):
    def coef(family):
        return fit("parametric_aft", units(), family=family).coef

    families = ["weibull", "lognormal"] * 2
    expected = list(map(coef, families))
    monkeypatch.setattr(compiling, "_program", functools.lru_cache(2)(compiling._program.__wrapped__))
    with sizes.forced(sizes.CPU._replace(host_rows=0)), ThreadPoolExecutor(4) as threads:
        assert_allclose(list(threads.map(coef, families)), expected, rtol=1e-8)


def test_reports_in_threads_leave_matplotlib_s_settings():
    def draw(_):
        figures = []
        with picture(figures, "caption", "title") as ax:
            ax.plot([0, 1])
        return figures

    with matplotlib.rc_context({"font.size": 17}), ThreadPoolExecutor(4) as threads:
        alone, before = draw(0), dict(matplotlib.rcParams)
        assert list(threads.map(draw, range(4))) == [alone] * 4
        assert dict(matplotlib.rcParams) == before
