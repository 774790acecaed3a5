"""The bootstrap, influence and forecasts."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from samples import ESTIMATORS, FLEET, LIKELIHOODS, fit, units
from scipy import stats

import jaxsurv as js
from jaxsurv import sizes
from jaxsurv.limits.general import generator, random_weights
from jaxsurv.parts import parts_of

NEW = {"x": [0, 1]}
# By default these add the doubt about the penalty to each replicate, and the spline's prior moves with the weights.
PLAIN = {"mixture_aft": {"select": "aic"}, "spline_hazard": {"penalty": 0, "knots": [8], "degree": 1}}
HELD = {
    "mixture_aft": lambda m: {"log_penalty": m.log_penalty},
    "spline_hazard": lambda m: PLAIN["spline_hazard"],
    "kernel_turnbull": lambda m: {"bandwidth": m.bandwidth},
    "nbu": lambda m: {"horizon": m.horizon, "smooth": m.smooth},
}


@pytest.mark.parametrize("name", [name for name in ESTIMATORS if name != "stute_aft"])
def test_a_replicate_is_a_refit_under_its_weights(name):
    data, options = (
        units(),
        {"bandwidth": 4.0} if name == "local_linear" else {"ties": "breslow"} if name == "cox" else {},
    )
    options |= PLAIN.get(name, {})
    model = fit(name, data, **options)
    weights = random_weights(parts_of(model).sample, 3, "weights", generator(7))[2][parts_of(model).sample.positions]
    options |= HELD.get(name, lambda m: {})(model)
    if name == "mixture_aft":  # its penalty is relative to the sum of the weights
        options["log_penalty"] += np.log(100 / weights.sum())
    expected = fit(name, data, weights=weights, **options).survival([5, 10], NEW)
    assert_allclose(model.bootstrap(3, seed=7).per_draw("survival", [5, 10], NEW)[2], expected, atol=1e-6)


@pytest.mark.parametrize("method", ["weights", "resample"])
@pytest.mark.parametrize("name", ["parametric_aft", "cox", "stute_aft"])
def test_bootstrap_errors_are_near_the_fits_own(name, method):
    model = fit(name, units())
    draws = model.bootstrap(400, method=method)
    assert_allclose(draws.se, model.se, rtol=0.25)
    assert len(draws) == 400 and draws.failed == 0 and "400 by" in str(draws.summary())
    assert_allclose(draws.survival([8], NEW), model.survival([8], NEW))


def test_the_seed_decides_and_the_row_order_does_not():
    data = units()
    first, again = (fit("parametric_aft", rows).bootstrap(20, seed=1).coef_draws for rows in (data, data[::-1]))
    assert_allclose(first, again)
    assert not np.allclose(first, fit("parametric_aft", data).bootstrap(20, seed=2).coef_draws)


def test_counted_rows_are_resampled_unit_by_unit():
    draws = js.kaplan_meier("Surv(t) ~ 1", {"t": [1, 2], "n": [300, 700]}, weights="n").bootstrap(4000)
    assert_allclose(draws.per_draw("survival", [1.5]).std(), np.sqrt(0.3 * 0.7 / 1000), rtol=0.05)


def test_failed_replicates_are_counted_and_reported():
    data = units().assign(event=lambda d: d.event * ((d.x == 0) | (d.index == 1)))
    with pytest.warns(js.DataWarning) as caught:
        draws = fit("parametric_aft", data).bootstrap(200, method="resample")
    assert f"{draws.failed} of 200 bootstrap replicates had no estimate" in str(caught[-1].message)
    assert 50 < draws.failed < 100 and len(draws) + draws.failed == 200  # the one event is missed 37% of the time


def test_the_progress_bar_needs_a_terminal(capsys, monkeypatch):
    model = fit("kaplan_meier", units())
    monkeypatch.setattr("jaxsurv.runtime.process._PATIENCE", 0)
    model.bootstrap(10)
    assert capsys.readouterr().err == ""
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    model.bootstrap(10)
    assert "Bootstrap" in capsys.readouterr().err


@pytest.mark.parametrize("name", [*LIKELIHOODS, "cox"])
def test_influence_equals_refitting_with_a_slightly_heavier_row(name):
    data = units().set_index(np.arange(100) * 2)
    model = fit(name, data, **({"ties": "breslow"} if name == "cox" else PLAIN.get(name, {})))
    options, step = (
        HELD.get(name, lambda m: {"ties": "breslow"} if name == "cox" else {})(model),
        1e-3 * (np.arange(100) == 5),
    )
    refits = []
    for sign in (1, -1):
        held = {"log_penalty": model.log_penalty - np.log1p(sign * 1e-5)} if name == "mixture_aft" else options
        refits.append(fit(name, data, weights=1 + sign * step, **held).coef)
    assert_allclose(model.influence().loc[10], (refits[0] - refits[1]) / 2e-3, rtol=1e-3, atol=1e-7)


def test_the_core_fit_is_differentiable_in_the_weights(x64):
    import jax

    data = units()
    rows = js.core.Rows(
        data.time.to_numpy(), np.where(data.event, data.time, np.inf), data[["x"]].to_numpy(float), np.ones(100)
    )
    slopes = jax.jit(jax.jacrev(lambda w: js.core.maximize(js.core.ParametricAFT(), rows.with_weights(w)).params))(
        rows.weights
    )
    assert_allclose(slopes[:2].T, fit("parametric_aft", data).influence(), atol=1e-6)


def test_a_forecast_from_a_precise_exponential_is_binomial():
    model = js.parametric_aft("Surv(t) ~ 1", {"t": [5, 15], "n": [1e7, 1e7]}, weights="n", family="exponential")
    risk = 1 - np.exp(-np.array([1, 5]) / 10)
    for units_ in ({"given": np.linspace(0, 12, 400)}, {"given": [3], "weights": [400]}):
        table = model.forecast([5, 1], **units_).table
        assert_allclose(table["expected"], 400 * risk, rtol=1e-6)
        assert_allclose(table[["lower", "upper"]].T, stats.binom.interval(0.95, 400, risk), atol=2)


def test_the_interval_carries_the_uncertainty_of_the_fit():
    model = js.parametric_aft("Surv(t) ~ 1", {"t": np.arange(1, 26)}, family="exponential")
    table = model.forecast([1], given=[0], weights=[10**6]).table
    assert_allclose(table[["upper", "lower"]].iloc[0] / 1e6, 1 - np.ravel(model.band("survival", [1]))[1:], rtol=0.06)


@pytest.mark.parametrize("name", [*LIKELIHOODS, "stute_aft", "local_linear"])
def test_units_are_ranked_by_their_conditional_risk(name):
    model, fleet = fit(name, units()), pd.DataFrame({"x": [1, 0, 0], "age": [2, 2, 9]}, index=["a", "b", "c"])
    for source in (model, model.bootstrap(50)):
        forecast = source.forecast([2, 4], fleet, given="age")
        assert list(forecast.ranking.index) == ["c", "b", "a"]
        assert_allclose(forecast.ranking.loc["c", "risk_4"], 1 - model.survival([13], {"x": [0]}, given=9)[0, 0])
        assert_allclose(forecast.table["expected"], forecast.ranking[["risk_2", "risk_4"]].sum())


def test_by_default_the_units_are_the_censored_rows():
    data = js.datasets.load("power_transformer")
    model, alive = js.spline_hazard(FLEET, data), data[data.event == 0]
    forecast = model.forecast([5])
    assert sorted(forecast.ranking.index) == list(alive.index) and "extrapolated" in repr(forecast)
    assert_allclose(forecast.table["expected"], model.forecast([5], given=alive.time).table["expected"])


def test_forecasts_that_would_be_too_low_are_not_given_quietly():
    with pytest.raises(js.DataError, match="missing in row 1"):
        fit("parametric_aft", units()).forecast([1], {"x": [0, None]}, given=3)
    with pytest.raises(js.DataError, match="no hazard"):
        fit("cox", units()).forecast([1])
    with pytest.raises(js.DataError, match="100% of the service to come lies outside"):
        js.spline_hazard("Surv(time + 50, event, entry=50) ~ 1", units()).forecast([5], given=[20])


def test_limits_are_refused_at_once():
    with pytest.raises(js.DataError, match="draws"):
        fit("kaplan_meier", units()).bootstrap(10**9)
    with pytest.raises(js.DataError, match="draws times rows"):
        js.parametric_aft(js.Surv(np.arange(1, 30_001))).bootstrap(10**6)


@pytest.mark.parametrize("name", ["mixture_aft", "turnbull"])
@pytest.mark.slow
def test_mapping_replicates_together_equals_taking_them_in_turn(name):
    """The first is what an accelerator runs. On a CPU it must at least not deadlock."""
    model = fit(name, units())
    in_turn = model.bootstrap(70).per_draw("survival", [5, 10], NEW)
    with sizes.forced(sizes.CPU._replace(together=True, replicates=64)):
        assert_allclose(model.bootstrap(70).per_draw("survival", [5, 10], NEW), in_turn, atol=1e-7)
