"""A neural network as the predictor of a Weibull AFT, on interval-censored lifetimes.

Run it with `python models/neural_aft.py`.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

import jaxsurv as js

FORMULA, HIDDEN = "Interval(lower, upper) ~ a + b", 8


def network(params: dict[str, Array], time: Array, x: Array) -> Array:
    location = jnp.tanh(x @ params["inner"] + params["bias"]) @ params["outer"] + params["intercept"]
    return jnp.exp((jnp.log(time) - location) * jnp.exp(params["log_shape"]))


def weight_decay(params: dict[str, Array]) -> Array:
    return sum((params[name] ** 2).sum() for name in ("inner", "bias", "outer")) / 2


def fit(data: pd.DataFrame) -> Any:
    rng = np.random.default_rng(0)
    layers = {"inner": rng.normal(size=(2, HIDDEN)), "bias": rng.normal(size=HIDDEN), "outer": np.zeros(HIDDEN)}
    start = layers | {"intercept": 0.0, "log_shape": 0.0}
    return js.custom_model(FORMULA, data, network, start=start, roughness=weight_decay, penalty=0.5)


def true_location(data: pd.DataFrame) -> pd.Series:
    return np.sin(2 * data["a"]) + data["a"] * data["b"] / 2


def simulate(n: int, seed: int) -> pd.DataFrame:
    """Weibull lifetimes of shape 2.5, inspected every quarter of a unit of time."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.uniform(-2, 2, (n, 2)), columns=["a", "b"])
    lower = np.floor(4 * np.exp(true_location(data)) * rng.weibull(2.5, n)) / 4
    return data.assign(lower=lower, upper=lower + 0.25)


def errors_of_the_median() -> dict[str, float]:
    """The root mean squared error of the log median lifetime of new units, for a straight line and the network."""
    data, new = simulate(1000, seed=0), simulate(1000, seed=1)
    truth = true_location(new).to_numpy() + np.log(np.log(2)) / 2.5
    fits = {"linear": js.parametric_aft(FORMULA, data), "network": fit(data)}
    return {name: np.sqrt(np.mean((np.log(f.quantile(0.5, new)[:, 0]) - truth) ** 2)) for name, f in fits.items()}


if __name__ == "__main__":
    for name, error in errors_of_the_median().items():
        print(f"{name}: {error:.3f}")
