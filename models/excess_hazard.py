"""Relative survival on `colon_deaths`: the hazard is the population's, from a life table, plus a log-logistic excess.

Run it with `python models/excess_hazard.py`.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

import jaxsurv as js

# Yearly death rates in the United States in 1990, in the middle of the five years from each age. They are the mean of
# the two sexes' in `survexp.us`, of the R package survival.
AGES = np.arange(15.0, 100, 5)
RATES = np.array([0.88, 1.1, 1.2, 1.5, 2, 2.6, 3.8, 6, 9.4, 15, 22, 34, 52, 85, 130, 210, 310]) / 1000


def population(age: Array) -> Array:
    """The cumulative hazard up to an age. It is linear within each band, and the last goes on for ever."""
    band = jnp.searchsorted(AGES[1:], age, side="right")
    return jnp.take(5 * (RATES.cumsum() - RATES), band) + jnp.take(RATES, band) * (age - jnp.take(AGES, band))


def excess_hazard(params: dict[str, Array], time: Array, x: Array) -> Array:
    """`x` holds 1 if other causes of death act, then the age at diagnosis, then the covariates of the excess."""
    expected = population(x[1] + time) - population(x[1])
    baseline = jnp.log1p((time / jnp.exp(params["log_scale"])) ** jnp.exp(params["log_shape"]))
    return x[0] * expected + jnp.exp(params["level"] + x[2:] @ params["coef"]) * baseline


def fit(data: pd.DataFrame, covariates: list[str]) -> Any:
    """Predictions with `other_causes` at 0 are net survival."""
    start = {"level": 0.0, "coef": [0.0] * len(covariates), "log_scale": 1.0, "log_shape": 0.0}
    formula = " + ".join(["Surv(years, status) ~ other_causes + age", *covariates])
    return js.custom_model(formula, data.assign(other_causes=1.0), excess_hazard, start=start)


if __name__ == "__main__":
    colon = js.datasets.load("colon_deaths")
    model = fit(colon.assign(years=colon["time"] / 365.25), ["treated"])
    print(model.summary())
    net = model.survival([5], {"other_causes": [0, 0], "age": [60, 60], "treated": [0, 1]})[:, 0]
    print(f"Net survival at five years: {net[0]:.0%} without the treatment, and {net[1]:.0%} with it.")
