"""How many of some units will fail, and which."""

import numpy as np
import pandas as pd

from jaxsurv import limits
from jaxsurv.data.merging import distinct_rows
from jaxsurv.prediction.family import CurveFamily
from jaxsurv.prediction.queries import Query

_FUTURES = 2000  # at least this many are simulated


def count_failures(
    family: CurveFamily,
    estimates: np.ndarray,
    draws: np.ndarray,
    units: Query,
    counts: np.ndarray,
    level: float,
    rng: np.random.Generator,
) -> tuple[pd.DataFrame, np.ndarray]:
    """The table of failures by horizon, and each unit's risk.

    The horizons are the points of `units`. The expectation is the mean over `estimates`, and the interval
    comes from futures simulated under `draws`.
    """
    spans, repeats = units.points, -(-_FUTURES // len(draws))
    limits.require_cells(max(len(counts), repeats * len(draws)) * len(spans), "The forecast", "Use fewer horizons.")
    first, positions = distinct_rows([*units.x.T, units.given])
    totals = np.bincount(positions, counts)
    limits.require_work(len(draws), len(first) * len(spans))

    def risks(under: np.ndarray, block: Query) -> np.ndarray:
        return 1 - family.curves(under, block.x).survival(block.ages, block.ages + spans)

    risk, failures = np.empty((len(first), len(spans))), np.zeros((repeats, len(draws), len(spans)))
    for rows in limits.blocks(len(first), repeats * len(draws) * len(spans)):
        block = units.take(first[rows])
        drawn = risks(draws, block)
        risk[rows] = (drawn if estimates is draws else risks(estimates, block)).mean(axis=0)
        failures += _simulate(drawn, totals[rows], repeats, rng)

    lower, upper = np.quantile(failures, [(1 - level) / 2, (1 + level) / 2], axis=(0, 1), method="inverted_cdf")
    table = pd.DataFrame({"expected": totals @ risk, "lower": lower, "upper": upper}, pd.Index(spans, name="horizon"))
    return table, risk[positions]


def _simulate(risk: np.ndarray, counts: np.ndarray, repeats: int, rng: np.random.Generator) -> np.ndarray:
    """Failures by each horizon in `repeats` futures for each draw. A fraction of a unit is one by chance."""
    shape = (repeats, *risk.shape)
    if (counts == 1).all():
        return (rng.random((*shape[:3], 1)) < risk).sum(axis=2)
    units = np.floor(counts + rng.random(shape[:3])).astype(np.int64)
    return rng.binomial(units[..., None], np.clip(risk, 0, 1)).sum(axis=2)
