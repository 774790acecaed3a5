"""The limits of many coefficients at once, against a closed form and against one search for each."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxsurv as js
from jaxsurv.errors import unheard
from jaxsurv.limits import profile


def study(n, categories=22):
    rng = np.random.default_rng(0)
    group, x, end = np.arange(n) % categories, rng.normal(size=n), rng.uniform(5, 30, n)
    life = 10 * np.exp(0.3 * rng.normal(size=categories)[group] - 0.3 * x) * rng.weibull(1.5, n)
    data = pd.DataFrame({"time": np.minimum(life, end), "event": life <= end, "x": x, "g": group})
    return data.assign(entry=data.time / 2)


def test_exponential_categories_have_the_limits_of_two_poisson_counts():
    data = study(220)
    fit = js.parametric_aft("Surv(time, event) ~ C(g)", data, family="exponential")
    events, lived = data.groupby("g")[["event", "time"]].sum().to_numpy().T
    size = np.sqrt(len(data) * events.sum())
    cutoff = size * np.log1p(stats.t.ppf(0.975, size - 21) ** 2 / (size - 21))

    def excess(ratio, at):
        """Given both counts' total, that of one category is binomial."""
        total, share = events[0] + events[at], lived[at] / (lived[at] + ratio * lived[0])
        best, here = stats.binom.logpmf(events[at], total, [events[at] / total, share])
        return 2 * (best - here) - cutoff

    ratios = fit.time_ratios().to_numpy()
    exact = [[optimize.brentq(excess, ratios[at - 1, 0], far, (at,)) for far in (1e-3, 1e3)] for at in range(1, 22)]
    assert_allclose(ratios[:, 1:], exact, rtol=2e-4)


@pytest.mark.parametrize(
    ("left", "n", "options"),
    [
        ("Surv(time, event)", 66, {}),  # with a category that has no failure, and so a prior
        ("Surv(entry, time, event)", 200, {}),
        ("Surv(time, event)", 200, {"family": "lognormal", "scale": "x"}),
    ],
)
def test_they_are_those_of_one_search_for_each(left, n, options, monkeypatch):
    data = study(n)
    data["event"] &= (data.g != 5) | (n > 100)

    def limits():
        with unheard():
            fit = js.parametric_aft(f"{left} ~ x + C(g)", data, **options)
        return np.log(fit.time_ratios()).div(fit.se.iloc[1:], axis=0)

    with monkeypatch.context() as patch:
        patch.delattr(profile._Contours, "greatest")  # none is left to the slow search
        together = limits()
    monkeypatch.setattr(profile, "_WIDE", np.inf)
    assert_allclose(together, limits(), atol=1e-3)


def test_an_effect_against_itself_has_no_width():
    fit = js.parametric_aft("Surv(time, event) ~ x + C(g)", study(220))
    assert_allclose(fit.effect("x", [0], versus=0), 1)
    assert_allclose(fit.effect("x", [0, 1], versus=0), [[1, 1, 1], fit.time_ratios().loc["x"]], rtol=1e-4)
