"""Padded covariates change no answer, and spare a model with one more term its compilation."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from samples import compilations, fit, lung

from jaxsurv.runtime import columns

CASES = [
    ("parametric_aft", {"scale": "sex"}),
    ("parametric_aft", {"family": "gengamma"}),
    ("mixture_aft", {}),
    ("spline_hazard", {}),
    ("spline_hazard", {"penalty": 0, "knots": 2}),
    ("cox", {}),
]


@pytest.mark.parametrize(("name", "options"), CASES)
def test_the_answers_are_those_without_padding(name, options, monkeypatch):
    def answers():
        found = fit(name, lung(), "Surv(time, status) ~ age", **options)
        curves = found.survival([100, 500], lung().head(2))
        return jax.tree.map(np.asarray, [found.coef, found.se, found.loglik, getattr(found, "edf", 0), curves])

    padded = answers()
    monkeypatch.setattr(columns, "_MOST_ROWS", 0)
    for one, other in zip(padded, answers(), strict=True):
        assert_allclose(one, other, rtol=1e-6)


@pytest.mark.parametrize("name", ["parametric_aft", "mixture_aft", "spline_hazard", "cox"])
def test_one_more_covariate_compiles_nothing(name, monkeypatch):
    monkeypatch.setenv("JAXSURV_CACHE", "0")

    def work(terms):
        found = fit(name, lung(), f"Surv(time, status) ~ {terms}")
        return found.summary(), found.survival([100, 500], lung().head(2))

    work("age + sex")
    with compilations() as events:
        work("age + sex + I(age**2)")
    assert not events
