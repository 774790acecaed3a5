"""The kernel Turnbull paper: some rows of its Tables 1 to 6.

The paper leaves these open, and they are set here: the marker is measured at times 1 to 10; right censoring
is exponential with mean 15; the squared error is integrated over the true lifetime distribution.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv import core
from studies.common import mean, over_replicates, table

POINTS, BANDWIDTHS = np.array([0.6, 1.5, 2.5]), np.array([0.15, 0.3, 0.6])
VISITS, LEVELS = np.arange(1.0, 11), (np.arange(50) + 0.5) / 50
PUBLISHED = {  # table, share with right censoring only, visit rate, marker noise, weight of the omitted log term
    (1, 0, 0.1, 1, 0): [0.0049, 0.0021, 0.0026],
    (1, 0, 0.2, 1, 0): [0.0039, 0.0016, 0.0019],
    (1, 0, 0.2, 5, 0): [0.0060, 0.0027, 0.0061],
    (2, 0.4, 0.1, 1, 0): [0.0186, 0.0360, 0.0313],
    (2, 0.4, 0.2, 1, 0): [0.0201, 0.0310, 0.0244],
    (3, 0, 0.2, 1, 1): [0.0126, 0.0115, 0.0190],
    (4, 0.4, 0.2, 1, 1): [0.0206, 0.0418, 0.0436],
}
TRUE_SURVIVAL = np.array([0.8927, 0.7744, 0.5115, 0.2334, 0.1033])
PUBLISHED_VARIANCE = [  # at rate 0.2: mean left and right curve, Monte Carlo and bootstrap variance
    [0.9087, 0.9218, 0.0063, 0.0054],
    [0.7729, 0.7861, 0.0124, 0.0109],
    [0.5249, 0.5329, 0.0171, 0.0156],
    [0.2786, 0.2882, 0.0124, 0.0120],
    [0.1484, 0.1573, 0.0071, 0.0070],
]


def _ages(slope: Array, survival: np.ndarray) -> Array:
    return (1 + 10 / slope) * (-np.log(survival)) ** (1 / 3)


def _data(
    rng: np.random.Generator, shape: tuple[int, int], hybrid: float, rate: float, noise: float, bend: float
) -> list[np.ndarray]:
    slope = np.tan(rng.uniform(0.05, np.pi / 2 - 0.05, shape))
    life = (1 + 10 / slope) * rng.weibull(3, shape)
    marker = slope[..., None] * VISITS + bend * np.log(VISITS) + rng.normal(0, noise, (*shape, len(VISITS)))
    # Around any time, a Poisson process's last and next visits are exponentially far.
    lower, upper = np.maximum(life - rng.exponential(1 / rate, shape), 0), life + rng.exponential(1 / rate, shape)
    watched, end = rng.random(shape) < hybrid, rng.exponential(15, shape)
    lower = np.where(watched, np.minimum(life, end), lower)
    upper = np.where(watched, np.where(life <= end, life, np.inf), upper)
    return [lower, upper, marker]


def _survival(
    lower: Array, upper: Array, marker: Array, at: Array, bandwidth: Array, ages: Array, counts: Array
) -> Array:
    """The curves with the mass at the left and at the right ends."""
    n = len(lower)
    slopes = core.path_coefficients(jnp.tile(VISITS, n)[:, None], marker.ravel(), jnp.arange(n).repeat(len(VISITS)), n)
    left, right, cover = core.innermost_intervals(lower, upper, jnp.zeros(n))
    jumps = core.turnbull(cover, counts * core.kernel_weights(slopes, at[None], bandwidth[None]), n).jumps
    return jnp.exp(
        -jnp.pad(jnp.cumsum(jumps), (1, 0))[jnp.stack([jnp.searchsorted(end, ages) for end in (left, right)])]
    )


def _errors(lower: Array, upper: Array, marker: Array) -> Array:
    def one(pair: Array) -> Array:
        found = _survival(lower, upper, marker, pair[0], pair[1], _ages(pair[0], LEVELS), jnp.ones(len(lower)))
        return ((found[0] - LEVELS) ** 2).mean()

    return jax.lax.map(one, jnp.array([(at, h) for at in POINTS for h in BANDWIDTHS])).reshape(len(POINTS), -1)


def imse(replicates: int = 500) -> str:
    rng, rows = np.random.default_rng(0), []
    for (number, *design), published in PUBLISHED.items():
        errors = over_replicates(_errors, *_data(rng, (replicates, 100), *design), batch=2)
        best = errors[:, np.arange(len(POINTS)), errors.mean(axis=0).argmin(axis=1)]
        cells = [mean(values, 4, paper) for values, paper in zip(best.T, published, strict=True)]
        rows.append([number, "hybrid" if design[0] else "intervals", *design[1:], *cells])
    header = ["Table", "Censoring", "ρ", "σ", "λ", *(f"β₀ = {at}" for at in POINTS)]
    return table(
        header,
        rows,
        f"IMSE with 100 units in {replicates:,} replicates, at the best of the bandwidths 0.15, 0.3 and 0.6.",
    )


def _with_resamples(lower: Array, upper: Array, marker: Array, counts: Array) -> Array:
    ages, at, bandwidth = _ages(1.5, TRUE_SURVIVAL), jnp.array(1.5), jnp.array(0.3)
    return jax.lax.map(lambda each: _survival(lower, upper, marker, at, bandwidth, ages, each), counts)


def variance(replicates: int = 300) -> str:
    rng, rows = np.random.default_rng(0), []
    for n in (50, 100):
        counts = rng.multinomial(n, np.full(n, 1 / n), (replicates, 51)).astype(float)
        counts[:, 0] = 1
        curves = over_replicates(_with_resamples, *_data(rng, (replicates, n), 0, 0.2, 1, 0), counts, batch=1)
        left, right, resampled = curves[:, 0, 0], curves[:, 0, 1], curves[:, 1:, 0].var(axis=1, ddof=1)
        figures = np.stack([left, right, (left - left.mean(axis=0)) ** 2, resampled]).transpose(2, 0, 1)
        for truth, columns, published in zip(TRUE_SURVIVAL, figures, PUBLISHED_VARIANCE, strict=True):
            rows.append([n, truth, *map(mean, columns, (3, 3, 4, 4), published)])
    header = ["Units", "True S", "Mean, mass at left", "Mean, mass at right", "Variance", "Bootstrap variance"]
    return table(header, rows, f"ρ = 0.2, β₀ = 1.5 and bandwidth 0.3, in {replicates:,} replicates of 50 resamples.")
