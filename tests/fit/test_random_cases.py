"""Random models on random data: what must not matter does not, and a fit's answers agree with each other.

These need no truth, so they reach combinations of options that have no test of their own. For more cases, set
`INVARIANT_SEEDS` to a range, such as `100:200`.
"""

import os
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxsurv as js

pytestmark = pytest.mark.filterwarnings("ignore::jaxsurv.DataWarning")

SEEDS = range(*map(int, os.environ.get("INVARIANT_SEEDS", "0:12").split(":")))
ESTIMATORS = {
    "cure": ["parametric_aft"],
    "truncation": ["parametric_aft", "spline_hazard"],
    "weights": ["cox", "parametric_aft", "spline_hazard", "mixture_aft"],
    "repairs": ["cox", "parametric_aft", "spline_hazard"],
    "causes": ["cox", "parametric_aft", "spline_hazard"],
    "visits": ["parametric_aft", "spline_hazard", "mixture_aft"],
}
RESPONSES = {
    "truncation": "Surv(time, truncated_at=end)",
    "repairs": "Surv(time, event, entry=entry, id=unit)",
    "causes": "Surv(time, cause)",
    "visits": "Interval(lower, upper)",
}
TIMES = ["time", "end", "entry", "lower", "upper"]
NEW = pd.DataFrame({"x": [0.3, -0.8, 1.1], "z": [0.5, 0.0, -1.0], "arm": list("abc")})
AGES = np.array([0.4, 0.7, 1.0])


@dataclass(frozen=True)
class Case:
    kind: str
    estimator: str
    terms: list[str]
    options: dict
    data: pd.DataFrame

    def whole(self, data, terms=None, **options):
        formula = f"{RESPONSES.get(self.kind, 'Surv(time, event)')} ~ {' + '.join(terms or self.terms)}"
        estimator, options = getattr(js, self.estimator), self.options | options
        if self.kind == "causes":
            return js.competing_risks(formula, data, censored="none", model=estimator, **options)
        return estimator(formula, data, **options)

    def asked(self, fit):
        return fit.cause("wear") if self.kind == "causes" else fit


def lifetimes(kind, rng):
    """Weibull lives around 1, seen as `kind` says."""
    n, shape = rng.choice([90, 200]), rng.choice([0.9, 1.6, 3])
    units = pd.DataFrame({"x": rng.normal(size=n), "z": rng.normal(size=n), "arm": rng.choice(list("abc"), n)})
    units = units.assign(unit=range(n), end=rng.uniform(0.7, 3 if kind in ("cure", "truncation") else 1.6, n))
    risk = np.exp(0.6 * np.sin(units.x) + 0.4 * (units.arm == "b")).to_numpy() * rng.choice([0.5, 1.5])
    ages = (rng.exponential(size=(n, 200)).cumsum(axis=1) / risk[:, None]) ** (1 / shape)
    if kind == "repairs":
        unit, spell = np.nonzero(np.c_[np.zeros(n), ages[:, :-1]] < units.end.to_numpy()[:, None])
        units, life = units.iloc[unit].assign(entry=np.where(spell > 0, ages[unit, spell - 1], 0)), ages[unit, spell]
    else:
        life = np.where((kind == "cure") & (rng.random(n) < 0.35), np.inf, ages[:, 0])
    shock = rng.exponential(2, n) if kind == "causes" else np.inf
    time = np.minimum(np.minimum(life, shock), units.end)
    data = units.assign(time=time, event=time == life, count=rng.integers(1, 4, len(time)))
    lower = np.where(data.event, np.floor(4 * time / data.end) * data.end / 4, time)
    data = data.assign(lower=lower, upper=np.where(data.event, lower + data.end / 4, np.inf))
    data["cause"] = np.select([data.event, time == shock], ["wear", "shock"], "none")
    return (data[data.event] if kind == "truncation" else data).reset_index(drop=True)


def draw_case(seed):
    rng = np.random.default_rng(seed)
    kind = list(ESTIMATORS)[seed % len(ESTIMATORS)]
    estimator = str(rng.choice(ESTIMATORS[kind]))
    terms = [str(rng.choice(["x", "x", "s(x)", "ridge(x)"])), "arm", str(rng.choice(["z", "z", "s(z)"]))]
    options = {"cure": {"cure": str(rng.choice(["1", "arm"]))}, "weights": {"weights": "count"}}.get(kind, {})
    if estimator == "parametric_aft" and kind != "causes":
        options["family"] = str(rng.choice(["weibull", "lognormal", "loglogistic"]))
    return Case(kind, estimator, terms, options, lifetimes(kind, rng))


@pytest.fixture(scope="module", params=SEEDS)
def fitted(request):
    case = draw_case(request.param)
    return case, case.whole(case.data)


def test_order_origin_units_and_reference_level_change_no_prediction(fitted):
    case, fit = fitted

    def recoded(data):
        stretched = {name: 365 * data[name] for name in TIMES if name in data}
        return data.assign(x=2000 + 7 * data.x, z=data.z / 1000, arm=pd.Categorical(data.arm, list("cab")), **stretched)

    data, options = recoded(case.data).sample(frac=1, random_state=0), {}
    if case.kind == "weights":
        data, options = data.loc[data.index.repeat(data["count"])], {"weights": None}
    other = case.whole(data, case.terms[::-1], **options)
    assert_allclose(
        case.asked(other).incidence(365 * AGES, recoded(NEW)), case.asked(fit).incidence(AGES, NEW), atol=0.005
    )


def test_a_saved_fit_has_the_same_band(fitted, tmp_path):
    case, fit = fitted
    fit.save(tmp_path / "fit.json")
    bands = [case.asked(each).band("incidence", AGES, NEW[:1]) for each in (js.load(tmp_path / "fit.json"), fit)]
    assert_allclose(*bands, rtol=1e-5)


def test_limits_hold_their_estimate_and_rise_as_it_does(fitted):
    case, fit = fitted
    lost = "time_lost" if case.kind == "causes" else "mean"
    horizons = AGES if case.estimator == "cox" else np.array([0.4, 1, 4, 20])
    for what, points in (("incidence", AGES), (lost, horizons)):
        estimate, lower, upper = band = np.array(case.asked(fit).band(what, points, NEW[:1]))
        assert np.isfinite(band).all()
        assert (np.diff([lower, estimate, upper], axis=0) > -1e-9).all()
        assert (np.diff(band) > -0.01 * band[..., :-1]).all()


def test_a_forecast_for_like_units_keeps_to_their_band(fitted):
    case, fit = fitted
    if case.estimator == "cox":
        pytest.skip("A step curve has no forecast.")
    asked = case.asked(fit)
    share, low, high = np.ravel(asked.band("incidence", 0.9, NEW[:1], given=0.5))
    row = asked.forecast([0.4], NEW[:1], given=0.5, weights=[5000], repair=False).table.iloc[0]
    assert row["expected"] == pytest.approx(5000 * share, rel=1e-3)
    assert stats.binom.ppf(0.01, 5000, low) / 1.5 <= row["lower"]
    assert row["upper"] <= 1.5 * stats.binom.ppf(0.99, 5000, high)
    assert row["upper"] - row["lower"] > 5000 * (high - low) / 1.6


@pytest.mark.parametrize("estimator", [js.cox, js.parametric_aft, js.spline_hazard])
def test_the_prior_on_a_level_without_events_knows_no_reference_level(estimator):
    data = lifetimes("visits", np.random.default_rng(0))
    data["event"] &= data.arm != "c"
    curves = [
        estimator("Surv(time, event) ~ arm + x", data.assign(arm=pd.Categorical(data.arm, list(order)))).incidence(
            AGES, NEW
        )
        for order in ("abc", "cab", "bca")
    ]
    assert_allclose(curves[1:], [curves[0]] * 2, rtol=1e-3)
