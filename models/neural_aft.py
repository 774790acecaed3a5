"""A neural network as the predictor of a Weibull AFT, trained by optax on interval-censored lifetimes.

`custom_model` needs the whole Hessian, so it takes at most 1,000 parameters. This network has over 4,400, and needs
only the gradient of `core.log_likelihood`. An ensemble of them, each trained under its own random weights of the rows,
goes to `js.from_draws`, and is validated beside `mixture_aft`. Run it with `python models/neural_aft.py`.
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
LIVES = "Interval(lower, upper)"


def lifetime(params: dict[str, Any], x: Array) -> core.Lifetime:
    *hidden, (outer, intercept) = params["layers"]
    for matrix, bias in hidden:
        x = jnp.tanh(x @ matrix + bias[None])
    return core.AcceleratedLifetime(core.FAMILIES["weibull"], x @ outer[:, 0] + intercept[0], params["log_scale"])


def cumulative_hazard(params: dict[str, Any], time: Array, x: Array) -> Array:
    return -lifetime(params, x[None]).log_tails(time[None])[1]


def loss(params: dict[str, Any], x: Array, lower: Array, upper: Array) -> Array:
    return -core.log_likelihood(lifetime(params, x), lower, upper).mean()


@jax.jit
def descend(params: dict[str, Any], batches: list[Array]) -> dict[str, Any]:
    optimizer = optax.adamw(optax.cosine_decay_schedule(0.01, STEPS), weight_decay=0.1)

    def step(carry: Any, batch: list[Array]) -> tuple[Any, None]:
        params, state = carry
        updates, state = optimizer.update(jax.grad(loss)(params, *batch), state, params)
        return (optax.apply_updates(params, updates), state), None

    return jax.lax.scan(step, (params, optimizer.init(params)), batches)[0][0]


def train(data: pd.DataFrame, seed: int) -> dict[str, Any]:
    """One member. Its random weights of the rows make the members differ as fits to other samples would."""
    rng = np.random.default_rng(seed)
    layers = [(rng.normal(0, m**-0.5, (m, n)), np.zeros(n)) for m, n in pairwise(WIDTHS)]
    rows = rng.choice(len(data), (STEPS, BATCH), p=rng.dirichlet(np.ones(len(data))))
    batches = [data[columns].to_numpy()[rows] for columns in (["a", "b"], "lower", "upper")]
    with jax.enable_x64(True):
        return jax.device_get(descend({"layers": layers, "log_scale": np.zeros(())}, batches))


def ensemble(data: pd.DataFrame, members: int) -> Any:
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *(train(data, seed) for seed in range(members)))
    return js.from_draws(f"{LIVES} ~ a + b", data, cumulative_hazard, stacked)


def true_location(data: pd.DataFrame) -> pd.Series:
    return np.sin(2 * data["a"]) + data["a"] * data["b"] / 2


def simulate(n: int, seed: int) -> pd.DataFrame:
    """Weibull lifetimes of shape 2.5, inspected every quarter of a unit of time."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.uniform(-2, 2, (n, 2)), columns=["a", "b"])
    lower = np.floor(4 * np.exp(true_location(data)) * rng.weibull(2.5, n)) / 4
    return data.assign(lower=lower, upper=lower + 0.25)


def validate(members: int = 20) -> pd.DataFrame:
    """On new units: each model's scores, and how its limits and its estimate of the median life meet the truth."""
    data, new = simulate(1000, seed=0), simulate(1000, seed=1)
    truth = np.exp(true_location(new).to_numpy()) * np.log(2) ** (1 / 2.5)
    models = {"mixture_aft": js.mixture_aft(f"{LIVES} ~ s(a) + s(b)", data), "network": ensemble(data, members)}
    table = {}
    for name, model in models.items():
        median, lower, upper = (values[:, 0] for values in model.band("quantile", [0.5], new))
        table[name] = {
            **model.score(LIVES, new, [1]),
            "error of the log median": np.sqrt(np.mean(np.log(median / truth) ** 2)),
            "share within the limits": np.mean((lower < truth) & (truth < upper)),
        }
    return pd.DataFrame(table)


if __name__ == "__main__":
    print(validate().round(3))
