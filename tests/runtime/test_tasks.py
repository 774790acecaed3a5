"""Small nonparametric work runs in NumPy and large work compiled, with one answer."""

import numpy as np
import pytest
from counting import compilations, transfers
from numpy.testing import assert_allclose

import jaxsurv as js
from jaxsurv import core, sizes
from jaxsurv.core.nonparametric import laplacian
from jaxsurv.core.nonparametric.stacks import repeat
from jaxsurv.errors import library_warnings_ignored
from jaxsurv.runtime import tasks
from jaxsurv.runtime.compiling import in_double, on_host

VISITS, EXITS = "Interval(lower, upper, entry=entry) ~ ", "Surv(entry, time, failed) ~ "
METHODS = {
    "turnbull": VISITS + "group",
    "kernel_turnbull": VISITS + "x",
    "stute_aft": EXITS + "x + group",
    "local_linear": EXITS + "group",
    "nbu": "Surv(time, failed) ~ group",
    "kaplan_meier": EXITS + "group",
    "competing_risks": "Surv(entry, time, cause) ~ group",
}
ALL_COMPILED = sizes.ACCELERATOR._replace(host_rows=0)


def study(n=70):
    """With late entry, and exact times among the intervals."""
    rng = np.random.default_rng(n)
    x = rng.normal(size=n)
    life = 10 * np.exp(0.3 * x) * rng.weibull(2, n)
    entry = life * rng.uniform(0, 0.5, n) * (rng.random(n) < 0.3)
    failed, width = life < 14, rng.uniform(0, 3, n) * (rng.random(n) < 0.7)
    time = np.minimum(life, 14)
    return {
        "entry": entry,
        "time": time,
        "failed": failed,
        "cause": failed * rng.integers(1, 3, n),
        "lower": np.where(failed, np.maximum(life - width, entry), time),
        "upper": np.where(failed, life + width, np.inf),
        "x": x,
        "group": np.arange(n) % 2,
    }


def fitted(name):
    return getattr(js, name)(METHODS[name], study(), **({"censored": 0} if name == "competing_risks" else {}))


@pytest.fixture(autouse=True)
def quiet():
    with library_warnings_ignored():
        yield


@pytest.mark.parametrize("name", METHODS)
def test_a_small_study_compiles_and_sends_nothing_even_beside_a_card(name):
    with sizes.forced(sizes.ACCELERATOR), compilations() as compiled, transfers() as traffic:
        fit = fitted(name)
        str(fit.summary())
        fit.plot().figure.clear()
        row = {"x": [0], "group": [1]}
        assert np.isfinite(fit.band("survival", [5, 8], row)).all()
        assert np.isfinite(fit.bootstrap(100).band("survival", [5], row)).all()
    assert not compiled and not traffic.calls and not traffic.sent


@pytest.mark.parametrize("method", ["likelihood_ratio", "logrank", "spline", "weighted_km"])
def test_a_small_comparison_compiles_nothing(method):
    formula = EXITS if method in ("spline", "weighted_km") else VISITS
    with sizes.forced(sizes.ACCELERATOR), compilations() as compiled, transfers() as traffic:
        assert 0 < js.compare(formula + "group", study(), method=method).p_value <= 1
    assert not compiled and not traffic.calls


@pytest.mark.parametrize(
    "name", ["kaplan_meier", *(pytest.param(n, marks=pytest.mark.slow) for n in METHODS if n != "kaplan_meier")]
)
def test_compiled_code_gives_the_hosts_answers(name):
    def answers():
        fit, row = fitted(name), {"x": [0], "group": [1]}
        return np.ravel([each.band("survival", [5, 8], row) for each in (fit, fit.bootstrap(64))])

    with sizes.forced(ALL_COMPILED), transfers() as traffic:
        compiled = answers()
    assert traffic.calls
    assert_allclose(answers(), compiled, atol=1e-6)


def test_a_large_bootstrap_sends_its_rows_once_and_is_hardly_padded():
    fit = js.kaplan_meier(EXITS + "1", study(200))
    with sizes.forced(ALL_COMPILED), compilations() as compiled, transfers() as traffic:
        assert len(fit.bootstrap(1000)) == 1000
    sent = [count for count in traffic.sent if count > 2]  # two numbers try the device's precision
    assert len(sent) == len(core.RiskSets._fields)
    assert 1000 <= sum(traffic.passed) / sent[0] <= 1125
    assert sum("_mapped" in str(each) for each in compiled) <= 1


@pytest.mark.parametrize("direct", [True, False])
@pytest.mark.parametrize("large", [laplacian.LARGE, 10])
def test_each_problem_of_a_stack_has_the_solution_that_it_has_alone(monkeypatch, direct, large):
    data = study(120)
    cover = core.innermost_intervals(data["lower"], data["upper"], data["entry"]).cover
    weights = np.random.default_rng(0).exponential(size=(6, 120)) * np.r_[0, np.ones(5)][:, None]
    alone = [in_double(core.turnbull)(cover, each, 121) for each in weights[1:]]
    monkeypatch.setattr(laplacian, "LARGE", large)
    if not direct:
        monkeypatch.setattr(laplacian, "_FEW_FREE", 0)
        monkeypatch.setattr(laplacian, "_FEW_CELLS", 0)
    with on_host():
        found = tasks._jumps(weights, cover, 121)
    assert np.isnan(found[0]).all()
    assert_allclose(found[1:, 0], [each.loglik for each in alone], rtol=1e-10)
    assert_allclose(found[1:, 1:], [each.jumps for each in alone], atol=1e-6)


def test_the_problems_of_a_stack_leave_a_loop_one_by_one():
    with on_host():
        totals, turns = repeat(
            lambda c: c[0] < 10,
            lambda c, step: (c[0] + step, c[1] + 1),
            (np.array([0, 10, 0, 7]), 0),
            np.array([1, 1, 4, 5]),
        )
    assert totals.tolist() == [10, 10, 12, 12]
    assert turns.tolist() == [10, 0, 3, 1]


@pytest.mark.slow
def test_the_hosts_spline_fits_reach_the_general_solvers_maxima():
    """In groups so small that many coefficients end at 0, and some groups have no events."""
    data, rng = study(24), np.random.default_rng(0)
    rows = core.Rows(data["lower"], data["upper"], np.zeros((24, 0)), np.ones(24), data["entry"])
    first = rng.random((300, 24)) < rng.uniform(0.05, 0.5, (300, 1))
    first[:, 0] = True
    arguments = core.BSpline(np.array([0, 6, 10, 17.0]), 2), rows, np.stack([first, ~first], axis=1).astype(float)
    assert_allclose(
        on_host()(core.likelihood_ratio)(*arguments), in_double(core.likelihood_ratio)(*arguments), atol=1e-6
    )
