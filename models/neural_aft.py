"""A neural network as the predictor of a mixture AFT, trained by gradient on interval-censored lifetimes.

Run it with `python models/neural_aft.py`.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.optim import Adam

import jaxsurv as js
from jaxsurv import core

MIXTURE, HIDDEN, PENALTY = core.MixtureAFT(), 16, 0.05
Data = tuple[Any, Any, Any]  # covariates, lower ends and upper ends


def true_location(x: np.ndarray) -> np.ndarray:
    return np.sin(2 * x[:, 0]) + x[:, 0] * x[:, 1] / 2


def simulate(n: int, seed: int) -> Data:
    rng = np.random.default_rng(seed)
    x = rng.uniform(-2, 2, (n, 2))
    lower = np.floor(4 * np.exp(true_location(x)) * rng.weibull(2.5, n)) / 4
    return x, lower, lower + 0.25


def lifetime(params: dict[str, Array], x: Array) -> core.Lifetime:
    location = jnp.tanh(x @ params["inner"] + params["bias"]) @ params["outer"] + params["intercept"]
    return core.AcceleratedLifetime(MIXTURE.error(params["shape"] / 100), location, params["log_scale"])


def loss(params: dict[str, Array], data: Data) -> Array:
    x, lower, upper = data
    # The shape is held in hundredths, so that Adam's steps in it are small.
    roughness = ((params["shape"] / 100) ** 2).sum() / 2
    return PENALTY * roughness - core.log_likelihood(lifetime(params, x), lower, upper).mean()


def train(data: Data, steps: int) -> dict[str, Array]:
    rng, optimizer = np.random.default_rng(0), Adam(lambda step: 0.05 * (1 - step / steps))
    network = {"inner": rng.normal(size=(2, HIDDEN)), "bias": rng.normal(size=HIDDEN), "outer": np.zeros(HIDDEN)}
    start = network | {"intercept": np.zeros(()), "log_scale": np.zeros(()), "shape": np.zeros(MIXTURE.shape_size)}

    def step(_: Array, state: Any) -> Any:
        return optimizer.update(jax.grad(loss)(optimizer.get_params(state), data), state)

    return optimizer.get_params(jax.lax.fori_loop(0, steps, step, optimizer.init(start)))


def held_out_scores(steps: int = 1000) -> dict[str, float]:
    """The mean log-likelihood of new units under a linear predictor, the network and the truth."""
    data, (x, lower, upper) = simulate(1000, seed=0), simulate(1000, seed=1)
    linear = js.parametric_aft(js.Interval(*data[1:]), data[0])
    locations = {"linear": np.c_[np.ones(len(x)), x] @ linear.coef.to_numpy(), "truth": true_location(x)}
    log_scales = {"linear": linear.scale_coef.iloc[0], "truth": -np.log(2.5)}
    with jax.enable_x64(True):
        weibull = core.FAMILIES["weibull"]
        lifetimes = {name: core.AcceleratedLifetime(weibull, locations[name], log_scales[name]) for name in locations}
        lifetimes["network"] = lifetime(train(data, steps), x)
        score = jax.jit(core.log_likelihood)
        return {name: float(score(each, lower, upper).mean()) for name, each in lifetimes.items()}


if __name__ == "__main__":
    for name, score in held_out_scores().items():
        print(f"{name}: {score:.3f}")
