"""A cure model on `colon_deaths`: a share of the patients never dies of the disease, and the rest follow a Weibull.

Run it with `python models/cure.py`.
"""

from typing import Any

import jax
import jax.numpy as jnp
import pandas as pd
from jax import Array

import jaxsurv as js


def cure(params: dict[str, Array], time: Array, x: Array) -> Array:
    """The survival is cured + (1 - cured) * Weibull, here in logs. The covariates act on the odds of cure."""
    log_odds = params["cured"] + x @ params["coef"]
    spent = (time / jnp.exp(params["log_scale"])) ** jnp.exp(params["log_shape"])
    return jax.nn.softplus(log_odds) - jnp.logaddexp(log_odds, -spent)


def fit(formula: str, data: pd.DataFrame, columns: int = 1) -> Any:
    start = {"cured": 0.0, "coef": [0.0] * columns, "log_scale": 1.0, "log_shape": 0.0}
    return js.custom_model(formula, data, cure, start=start)


if __name__ == "__main__":
    print(fit("Surv(time / 365.25, status) ~ treated", js.datasets.load("colon_deaths")).summary())
