"""The local linear paper: its Tables A.1 to A.3, and the average squared error of the baseline."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import optimize

from jaxsurv import core
from jaxsurv.estimators.local_linear import choose_bandwidth
from studies.common import mean, over_replicates, table

SLOPES, CENSORED = np.array([1.0, 3.0]), (0.1, 0.3, 0.45)
PUBLISHED = {  # by Weibull shape and n: Stute's and the parametric fit's MSE at each share censored
    (1, 50): [(0.1368, 0.0975), (0.1763, 0.1335), (0.2458, 0.2122)],
    (1, 100): [(0.0770, 0.0461), (0.0772, 0.0545), (0.1197, 0.1330)],
    (1, 200): [(0.0444, 0.0205), (0.0503, 0.0277), (0.0671, 0.0393)],
    (5, 50): [(0.0048, 0.0036), (0.0072, 0.0057), (0.0108, 0.0082)],
    (5, 100): [(0.0028, 0.0018), (0.0033, 0.0022), (0.0048, 0.0032)],
    (5, 200): [(0.0016, 0.0008), (0.0018, 0.0010), (0.0027, 0.0014)],
    (0.5, 50): [(0.5983, 0.3682), (0.8357, 0.5627), (0.9948, 0.8012)],
    (0.5, 100): [(0.3712, 0.1828), (0.3959, 0.2509), (0.5001, 0.3247)],
    (0.5, 200): [(0.2166, 0.0840), (0.2309, 0.1149), (0.3046, 0.1595)],
}


def _data(rng: np.random.Generator, size: tuple[int, int], shape: float, censored: float) -> list[np.ndarray]:
    """Uniform censoring and entry, whose ranges give the share censored and a tenth truncated. Those get weight 0."""
    x = rng.uniform([0, 3], [2, 9], (*size, 2))
    life, (for_end, for_entry) = np.exp(x @ SLOPES) * rng.weibull(shape, size), rng.random((2, *size))
    end = for_end * np.quantile(life / for_end, 1 - censored)
    exit = np.minimum(life, end)
    entry = for_entry * np.exp(optimize.brentq(lambda s: np.mean(for_entry * np.exp(s) >= exit) - 0.1, -20, 40))
    return [np.where(entry < exit, entry, 0), exit, life <= end, x, (entry < exit).astype(float)]


def _slopes(entry: Array, exit: Array, event: Array, x: Array, weights: Array) -> Array:
    stute = core.stute(core.risk_sets(entry, exit, event), x, weights)
    rows = core.Rows(exit, jnp.where(event, exit, jnp.inf), x, weights, entry, intervals=False)
    return jnp.stack([stute[1:], core.maximize(core.ParametricAFT(), rows, start=jnp.append(stute, 1.0)).params[1:3]])


def _baseline(entry: Array, exit: Array, event: Array, weights: Array, bandwidth: Array) -> Array:
    return core.local_linear(exit, entry, exit, event, weights, bandwidth)


def tables(replicates: int = 2000) -> str:
    rng, rows, few = np.random.default_rng(0), [], max(2, replicates // 4)
    for (shape, n), published in PUBLISHED.items():
        for censored, papers in zip(CENSORED, published, strict=True):
            data = _data(rng, (replicates, n), shape, censored)
            slopes = over_replicates(_slopes, *data)
            errors = ((slopes - SLOPES) ** 2).sum(axis=2)

            entry, exit, event, x, weights = (values[:few] for values in data)
            pace = np.exp(-np.einsum("rnp,rp->rn", x - [1, 6], slopes[:few, 0]))
            scaled = (entry * pace, exit * pace, event, weights)
            widths = np.array(
                [choose_bandwidth("rule", "epanechnikov", *row, row[-1])[0] for row in zip(*scaled, strict=True)]
            )
            truth = np.exp(-((scaled[1] / np.exp(SLOPES @ [1, 6])) ** shape))
            ase = np.average((over_replicates(_baseline, *scaled, widths) - truth) ** 2, axis=1, weights=weights)
            rows.append([shape, n, f"{censored:.0%}", *map(mean, errors.T, (4, 4), papers), mean(ase, 4)])
    note = (
        f"The MSE is summed over the two slopes, in {replicates:,} replicates. The ASE is that of the raw baseline at "
        f"the mean covariates, in {few:,}; the paper gives it only as box plots."
    )
    return table(["Weibull shape", "n", "Censored", "MSE, Stute", "MSE, Weibull fit", "ASE"], rows, note)
