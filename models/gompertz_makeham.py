"""The Gompertz-Makeham law on `power_transformer`: a hazard that grows exponentially, on top of a constant one.

Run it with `python models/gompertz_makeham.py`.
"""

from typing import Any

import jax.numpy as jnp
import pandas as pd
from jax import Array

import jaxsurv as js


def gompertz_makeham(params: dict[str, Array], time: Array, x: Array) -> Array:
    ageing = jnp.exp(params["log_level"]) * jnp.expm1(params["growth"] * time) / params["growth"]
    return jnp.exp(params["log_constant"]) * time + ageing


def fit(formula: str, data: pd.DataFrame) -> Any:
    start = {"log_constant": -7.0, "log_level": -7.0, "growth": 0.05}
    return js.custom_model(formula, data, gompertz_makeham, start=start)


if __name__ == "__main__":
    fleet = fit("Surv(time, event, entry=entry) ~ 1", js.datasets.load("power_transformer"))
    print(fleet.summary(), fleet.forecast([5, 10]), sep="\n\n")
