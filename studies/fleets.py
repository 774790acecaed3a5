"""The spline paper's design: units installed from 1960 to 1995, and observed from 1980 to 2008."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

_EARLY = np.r_[np.full(5, 0.15), np.full(15, 0.25 / 15)]  # 1960 to 1979
_LATE = np.r_[np.full(6, 0.1), np.full(10, 0.04)]  # 1980 to 1995


@dataclass(frozen=True)
class Lifetimes:
    """A mixture of SciPy distributions."""

    parts: tuple[tuple[float, Any], ...]

    def _sum(self, method: str, times: np.ndarray) -> np.ndarray:
        return sum(share * getattr(part, method)(times) for share, part in self.parts)

    def survival(self, times: np.ndarray) -> np.ndarray:
        return self._sum("sf", times)

    def hazard(self, times: np.ndarray) -> np.ndarray:
        return self._sum("pdf", times) / self.survival(times)

    def beyond(self, entry: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Lifetimes given survival to `entry`."""
        left = np.array([share * part.sf(entry) for share, part in self.parts])
        chosen = (rng.random(entry.shape) * left.sum(axis=0) > left.cumsum(axis=0)).sum(axis=0)
        return np.choose(chosen, [part.isf(part.sf(entry) * rng.random(entry.shape)) for _, part in self.parts])


def weibull(scale: float, shape: float) -> Lifetimes:
    return Lifetimes(((1.0, stats.weibull_min(shape, scale=scale)),))


def _lognormal(mean: float, sd: float) -> Any:
    return stats.lognorm(sd, scale=np.exp(mean))


DISTRIBUTIONS = {
    "Weibull": weibull(80, 1.5),
    "Lognormal": Lifetimes(((1.0, _lognormal(3, 5)),)),
    "Two Weibulls": Lifetimes(((0.5, stats.weibull_min(1.5, scale=80)), (0.5, stats.weibull_min(0.8, scale=80)))),
    "Lognormal and gamma": Lifetimes(((0.8, _lognormal(4.5, 3.5)), (0.2, stats.gamma(2.5, scale=30)))),
}


def fleet(
    rng: np.random.Generator, replicates: int, units: int, lifetimes: Lifetimes, truncated: float = 0.4, end: int = 2008
) -> dict[str, np.ndarray]:
    """`entry`, `time`, `event` and the true `life`, each of shape (replicates, units)."""
    old = round(truncated * units)
    early, late = rng.choice(20, (replicates, old), p=_EARLY), rng.choice(16, (replicates, units - old), p=_LATE)
    installed = np.hstack([1960.0 + early, 1980.0 + late])
    entry = np.maximum(1980 - installed, 0)
    life = lifetimes.beyond(entry, rng)
    return {"entry": entry, "time": np.minimum(life, end - installed), "event": life <= end - installed, "life": life}
