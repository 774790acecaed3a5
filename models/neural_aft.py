"""A neural network as the predictor of a Weibull AFT, trained by optax on interval-censored lifetimes.

`custom_model` needs the whole Hessian, so it takes at most 1,000 parameters. This network has over 4,400, and needs
only the gradient of `core.log_likelihood`. It gets no limits. Run it with `python models/neural_aft.py`.
"""

from itertools import pairwise
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
from jax import Array

import jaxsurv as js
from jaxsurv import core

WIDTHS, STEPS, BATCH = (2, 64, 64, 1), 1500, 128


def lifetime(params: dict[str, Any], x: Array) -> core.Lifetime:
    *hidden, (outer, intercept) = params["layers"]
    for matrix, bias in hidden:
        x = jnp.tanh(x @ matrix + bias[None])
    return core.AcceleratedLifetime(core.FAMILIES["weibull"], x @ outer[:, 0] + intercept[0], params["log_scale"])


def loss(params: dict[str, Any], x: Array, lower: Array, upper: Array) -> Array:
    return -core.log_likelihood(lifetime(params, x), lower, upper).mean()


def train(data: pd.DataFrame, seed: int = 0) -> dict[str, Any]:
    rng = np.random.default_rng(seed)
    layers = [(rng.normal(0, m**-0.5, (m, n)), np.zeros(n)) for m, n in pairwise(WIDTHS)]
    params = {"layers": layers, "log_scale": np.zeros(())}
    optimizer = optax.adamw(optax.cosine_decay_schedule(0.01, STEPS), weight_decay=0.1)

    def step(carry: Any, batch: list[Array]) -> tuple[Any, None]:
        params, state = carry
        updates, state = optimizer.update(jax.grad(loss)(params, *batch), state, params)
        return (optax.apply_updates(params, updates), state), None

    rows = rng.integers(len(data), size=(STEPS, BATCH))
    batches = [data[columns].to_numpy()[rows] for columns in (["a", "b"], "lower", "upper")]
    return jax.lax.scan(step, (params, optimizer.init(params)), batches)[0][0]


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
    medians = {"linear": js.parametric_aft("Interval(lower, upper) ~ a + b", data).quantile(0.5, new)[:, 0]}
    with jax.enable_x64(True):
        trained = lifetime(train(data), new[["a", "b"]].to_numpy())
        medians["network"] = np.asarray(core.quantile(trained, jnp.full(len(new), np.log(2))))
    return {name: np.sqrt(np.mean((np.log(median) - truth) ** 2)) for name, median in medians.items()}


if __name__ == "__main__":
    for name, error in errors_of_the_median().items():
        print(f"{name}: {error:.3f}")
