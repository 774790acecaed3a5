"""A path that is found on condensed rows, against the same path found on all of them."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsurv as js
from jaxsurv.core.regression.kernels import Regression

ROWS = 12_000


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    x, end, first = rng.normal(size=ROWS), rng.uniform(5, 40, ROWS), rng.uniform(0, 1, ROWS)
    life = np.exp(2 + 0.5 * x + 0.6 * np.log(rng.exponential(size=ROWS)))
    visit = first + np.ceil(life - first)
    lower, upper = np.where(life < end, (visit - 1).clip(0), end), np.where(life < end, visit, np.inf)
    table = pd.DataFrame({"x": x, "time": np.minimum(life, end), "event": life < end, "lower": lower, "upper": upper})
    return table.assign(entry=rng.uniform(-2, 2, ROWS).clip(0), weight=rng.uniform(0.1, 2, ROWS))


def fit_and_passes(monkeypatch, formula, data, **options):
    derivatives, passes = Regression.derivatives, []

    def counted(model, params, rows):
        passes.append(len(rows.strata[0][0].rows.weights) == len(data))
        return derivatives(model, params, rows)

    with monkeypatch.context() as patch:
        patch.setattr(Regression, "derivatives", counted)
        return js.mixture_aft(formula, data, **options), sum(passes)


def assert_same(fit, plain):
    assert fit.log_penalty == plain.log_penalty
    assert_allclose((fit.coef - plain.coef) / plain.se, 0, atol=0.01)
    assert_allclose(fit.se, plain.se, rtol=0.005)
    assert_allclose(fit.path[["loglik", "edf", "weight"]], plain.path[["loglik", "edf", "weight"]], rtol=0, atol=0.01)


@pytest.mark.parametrize(
    ("formula", "options"),
    [("Interval(lower, upper) ~ x", {}), ("Surv(time, event, entry=entry) ~ x", {"weights": "weight"})],
)
def test_condensed_rows_give_the_same_path_in_half_the_passes(monkeypatch, data, formula, options):
    data = data[data["time"] > data["entry"]]
    fit, passes = fit_and_passes(monkeypatch, formula, data, **options)
    monkeypatch.setattr(js.core.MixtureAFT, "has_bins", False)
    plain, plain_passes = fit_and_passes(monkeypatch, formula, data, **options)
    assert_same(fit, plain)
    assert passes <= plain_passes / 2


@pytest.mark.parametrize("factor", [0.5, np.nan])
def test_all_rows_overrule_condensed_ones_that_mislead(monkeypatch, data, factor):
    plain, condensed = js.mixture_aft("Surv(time, event) ~ x", data), Regression.condensed

    def misleading(model, params, data):
        few = condensed(model, params, data)
        ((block,),) = few.strata
        return replace(few, strata=[[replace(block, rows=block.rows._replace(weights=factor * block.rows.weights))]])

    monkeypatch.setattr(Regression, "condensed", misleading)
    assert_same(js.mixture_aft("Surv(time, event) ~ x", data), plain)
