"""One sample's local linear curve: its bandwidth, its grid and its repair. Stute's baseline is one too."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsurv import caps, core
from jaxsurv.core.nonparametric.kernels import reference_factor
from jaxsurv.errors import DataError, require_choice
from jaxsurv.runtime.compiling import bucket, compiled, pad

GRID = 1024  # the points at which a monotone curve is kept


def choose_bandwidth(
    bandwidth: Any,
    kernel: str,
    entry: np.ndarray,
    exit: np.ndarray,
    event: np.ndarray,
    weights: np.ndarray,
    counts: np.ndarray,
) -> float:
    """The user's bandwidth, or the normal reference rule for a distribution function."""
    if bandwidth is not None and not isinstance(bandwidth, str):
        return caps.require_between("bandwidth", bandwidth, 0, np.inf)
    require_choice("bandwidth", bandwidth or "rule", ("rule",))
    if not event.any():
        return float(exit.max() - entry.min())  # the curve is 1 whatever the bandwidth
    size = bucket(len(exit))
    sets = core.risk_sets(*(pad(values, size) for values in (entry, exit, event)))
    shares = compiled(core.stute_weights)(sets, pad(weights, size, 0))[: len(exit)]
    sd = np.sqrt(np.average((exit - np.average(exit, weights=shares)) ** 2, weights=shares))
    quartiles = np.quantile(exit, [0.25 + 1e-9, 0.75 + 1e-9], weights=shares, method="inverted_cdf")
    spread = min(sd, np.ptp(quartiles) / 1.349) or sd
    if spread <= 1e-9 * exit.max():
        raise DataError(
            "The events that carry weight all fall at one time, so the rule has no spread to use. Give a bandwidth."
        )
    return float(reference_factor(kernel) * spread * (counts @ event) ** (-1 / 3))


def curve_grid(entry: np.ndarray, exit: np.ndarray, bandwidth: float) -> np.ndarray:
    """Points from 0 to the last exit: half of them evenly spread, and half where the exits are."""
    first, last, times = entry.min(), exit.max(), np.unique(exit)
    near = np.quantile(np.r_[times - bandwidth, times, times + bandwidth], np.linspace(0, 1, GRID // 2 - 1))
    grid = np.unique(np.r_[0, np.linspace(first, last, GRID // 2), np.clip(near, first, last)])
    return grid[np.r_[np.diff(grid) > 1e-9 * grid[1:], True]]


def repaired_hazard(
    weights: jax.Array,
    grid: jax.Array,
    entry: jax.Array,
    exit: jax.Array,
    event: jax.Array,
    bandwidth: jax.Array,
    kernel: str,
) -> jax.Array:
    """Minus the log of the estimate on a grid, made to start at 1, never rise and stay in [0, 1]."""
    first = jnp.where(weights > 0, entry, jnp.inf).min()
    raw = core.local_linear(jnp.concatenate([first[None], grid]), entry, exit, event, weights, bandwidth, kernel)
    # What the estimate lacks of 1 at the start is made up over a quarter of the bandwidth.
    lift = jnp.maximum(1 - raw[0], 0) * jnp.maximum(1 - 4 * (grid - first) / bandwidth, 0)
    survival = jax.lax.cummin(jnp.where(grid <= first, 1, jnp.clip(raw[1:] + lift, 0, 1)))
    return jnp.where(weights.sum() > 0, jnp.abs(jnp.log(survival)), jnp.nan)
