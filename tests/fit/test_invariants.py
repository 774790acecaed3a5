"""What holds for every combination of estimator, penalized terms and kind of data."""

import functools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsurv as js

RESPONSES = {
    "exact": "Surv(time, event)",
    "late": "Surv(time, event, entry=entry)",
    "visits": "Interval(lower, upper)",
    "late visits": "Interval(lower, upper, entry=entry)",
}
CASES = [
    ("cox", "exact", "arm + z + u", True),
    ("cox", "late", "arm + s(u, by=arm) + strata(sex)", False),
    ("cox", "late", "arm + s(u) + frailty(centre) + strata(sex)", True),
    ("parametric_aft", "late visits", "arm + s(u) + frailty(centre) + strata(sex)", True),
    ("parametric_aft", "exact", "arm + u + (1 | centre)", False),
    ("parametric_aft", "visits", "arm + s(u) + s(z)", False),
    ("spline_hazard", "late", "tv(arm) + s(u) + strata(sex)", False),
    ("spline_hazard", "visits", "tv(arm) + u + frailty(centre)", False),
    ("spline_hazard", "late visits", "arm + z + s(u)", True),
    ("mixture_aft", "visits", "arm + s(u) + z", True),
]
SLOW = pytest.param(("mixture_aft", "late", "arm + u + frailty(centre)", False), marks=pytest.mark.slow)
pytestmark = pytest.mark.parametrize("case", [*CASES, SLOW], ids=lambda case: "-".join(map(str, case)))
TIMES = np.array([3.0, 6.0, 9.0])


def trial(n=240):
    rng = np.random.default_rng(0)
    centre, arm, u = rng.integers(0, 12, n), rng.integers(0, 2, n), rng.uniform(-2, 2, n)
    life = 7 * np.exp(0.4 * arm + 0.4 * np.sin(1.5 * u) + rng.normal(0, 0.3, 12)[centre]) * rng.weibull(2, n)
    time, event, lower = life.clip(max=14), life < 14, np.floor(life).clip(max=14)
    columns = {"time": time, "event": event, "lower": lower, "upper": np.where(event, lower + 1, np.inf)}
    columns |= {"entry": np.floor(lower * rng.uniform(-1, 1, n).clip(0)), "count": rng.integers(1, 3, n)}
    return pd.DataFrame(
        columns | {"arm": arm, "u": u, "z": rng.normal(size=n), "centre": centre, "sex": np.arange(n) % 2}
    )


def fit_to(case, data, **options):
    estimator, response, terms, shrink = case
    return getattr(js, estimator)(f"{RESPONSES[response]} ~ {terms}", data, shrink=shrink, **options)


@functools.cache
def fitted(case):
    return fit_to(case, trial(), weights="count")


def test_counts_are_repeated_rows_and_the_unit_of_time_does_not_matter(case):
    data, fit = trial(), fitted(case)
    repeated = data.loc[data.index.repeat(data["count"])]
    other = fit_to(
        case, repeated.assign(**{name: 365 * repeated[name] for name in ("time", "entry", "lower", "upper")})
    )
    assert_allclose(other.band("survival", 365 * TIMES, data[:3]), fit.band("survival", TIMES, data[:3]), atol=1e-4)
    assert_allclose(other.terms()["edf"], fit.terms()["edf"], rtol=1e-3)


def test_a_saved_fit_gives_the_same_answers(case, tmp_path):
    fit, rows = fitted(case), trial()[:3]
    fit.save(tmp_path / "fit.json")
    loaded = js.load(tmp_path / "fit.json")
    assert str(loaded.summary()) == str(fit.summary())
    assert_allclose(loaded.terms(), fit.terms(), rtol=1e-9)
    for new in (rows, rows.drop(columns="centre")):
        assert_allclose(loaded.band("survival", TIMES, new), fit.band("survival", TIMES, new), rtol=1e-9)


def test_a_curve_is_the_average_of_one_unit_and_lies_in_a_falling_band(case):
    fit, row = fitted(case), trial()[:1]
    estimate, lower, upper = band = np.array(fit.band("survival", TIMES, row))[:, 0]
    assert (lower < estimate).all() and (estimate < upper).all() and (np.diff(band) < 0).all()
    assert_allclose(np.reshape(fit.average(row).band("survival", TIMES), band.shape), band, atol=1e-6)
    if case[0] != "cox":
        assert_allclose(fit.forecast(TIMES, row, given=0).table["expected"], 1 - estimate, atol=0.01)


def test_an_effect_is_the_contrast_of_two_units_of_one_group(case):
    fit, row = fitted(case), trial()[:1]
    one, other = row.assign(u=1.0), row.assign(u=-1.0)
    effect = fit.effect("u", [1.0], versus=-1.0, newdata=row)[["estimate", "lower", "upper"]]
    what, at = ("quantile", 0.5) if "aft" in case[0] else ("hazard", 5.0)
    assert_allclose(fit.contrast(what, at, one, other, ratio=True)[effect.columns], effect, rtol=1e-3)
    assert_allclose(np.exp(fit.linear_predictor(one) - fit.linear_predictor(other)), effect["estimate"])
    assert effect["estimate"].item() > 1.3 if "aft" in case[0] else effect["upper"].item() < 1


def test_the_residuals_nearly_add_up_to_nothing(case):
    data = trial()
    assert abs(fitted(case).residuals() @ data["count"]) < 0.06 * (data["event"] @ data["count"])


def test_the_bootstrap_spreads_as_the_limits_say(case):
    fit, row = fitted(case), trial()[:1].drop(columns="centre")
    (_, lower, upper), (_, low, high) = (each.band("survival", 6, row) for each in (fit, fit.bootstrap(40)))
    assert 0.5 < (high - low).item() / (upper - lower).item() < 1.6
