"""The NBU paper's Table 1: 20 Weibull lifetimes of shape 1.5."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv import core
from studies.common import mean, over_replicates, table

AGES = np.array([0.2, 0.5, 0.8, 1.7, 2.0])
PUBLISHED = {  # by share censored: bias and MSE of Kaplan-Meier, Nelson-Aalen and the weighted estimate
    0.0: [
        ([-0.0017, -0.0008, -0.0081, -0.0125, -0.0125], [0.0046, 0.0124, 0.0165, 0.0126, 0.0072]),
        ([0.0006, 0.0082, 0.0101, 0.0542, 0.0687], [0.0043, 0.0117, 0.0153, 0.0126, 0.0119]),
        ([-0.0004, 0.0046, 0.0027, -0.0007, -0.0057], [0.0044, 0.0116, 0.0157, 0.0143, 0.0087]),
    ],
    0.1: [
        ([0.0024, 0.0024, -0.0021, -0.0024, -0.0059], [0.0036, 0.0127, 0.0194, 0.0122, 0.0077]),
        ([0.0046, 0.0111, 0.0155, 0.0548, 0.0664], [0.0034, 0.0120, 0.0179, 0.0124, 0.0114]),
        ([0.0037, 0.0076, 0.0081, 0.0102, 0.0013], [0.0035, 0.0123, 0.0187, 0.0139, 0.0091]),
    ],
}
NAMES = ["Kaplan-Meier", "Nelson-Aalen", "NBU, horizon 2", "NBU, default horizon"]


def _curves(time: Array, event: Array) -> Array:
    sets, ones = core.risk_sets(jnp.zeros(20), time, event), jnp.ones(20)

    def at(values: Array, ages: Array) -> Array:
        return jnp.pad(values, (1, 0))[jnp.searchsorted(sets.times, ages * (1 + 1e-9), side="right")]

    def nbu(horizon: Array) -> Array:
        grid = jnp.linspace(0, horizon, 201)
        return jnp.interp(AGES, grid, core.nbu(at(core.nelson_aalen(sets, ones), grid)), right=jnp.nan)

    default = jnp.where(event & (sets.stop <= 15), time, 0).max()
    return jnp.exp(
        -jnp.stack(
            [at(-core.kaplan_meier(sets, ones), AGES), at(core.nelson_aalen(sets, ones), AGES), nbu(2.0), nbu(default)]
        )
    )


def table_1(replicates: int = 4000) -> str:
    rng, rows = np.random.default_rng(0), []
    for censored, published in PUBLISHED.items():
        life = rng.weibull(1.5, (replicates, 20))
        end = rng.exponential(8.37, life.shape) if censored else np.inf  # that mean censors a tenth
        errors = over_replicates(_curves, np.minimum(life, end), life <= end) - np.exp(-(AGES**1.5))
        for name, found, papers in zip(NAMES, errors.transpose(1, 2, 0), [*published, published[2]], strict=True):
            for figure, values, paper in zip(("bias", "MSE"), (found, found**2), papers, strict=True):
                cells = [mean(v, 4, p) if np.isnan(v).mean() < 0.1 else "" for v, p in zip(values, paper, strict=True)]
                rows.append([f"{censored:.0%}", f"{name}, {figure}", *cells])
    note = f"{replicates:,} replicates, α = 0.6. An empty cell lies beyond the horizon in over a tenth of them."
    return table(["Censored", "Estimate", *(f"x = {age}" for age in AGES)], rows, note)
