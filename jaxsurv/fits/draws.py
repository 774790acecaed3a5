"""Sets of draws, and the bootstrap that every estimator shares."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from jax.sharding import Mesh

from jaxsurv import limits
from jaxsurv.data.sample import Sample
from jaxsurv.errors import ConvergenceError, require_choice, warn
from jaxsurv.fits import bands
from jaxsurv.fits.batches import on_terminal
from jaxsurv.fits.predictor import Predictor
from jaxsurv.fits.queries import Query
from jaxsurv.fits.summary import Summary

if TYPE_CHECKING:
    from jaxsurv.fits.fit import Fit


@dataclass(frozen=True, repr=False, eq=False)
class Draws(Predictor):
    """Many versions of one fit. Bands are percentiles over them, and `len` counts them."""

    _source: "Fit"
    _draws: np.ndarray

    @property
    def coef_draws(self) -> pd.DataFrame:
        """The coefficients, one row for each draw."""
        return self._source._coefficients(self._draws)

    @property
    def coef(self) -> pd.Series:
        """The mean of each coefficient."""
        return self.coef_draws.mean().rename("coef")

    @property
    def se(self) -> pd.Series:
        """The standard deviation of each coefficient."""
        return self.coef_draws.std().rename("se")

    def covariance(self) -> pd.DataFrame:
        """The covariance of the coefficients."""
        return self.coef_draws.cov()

    def per_draw(self, what: str, times: Any, newdata: Any = None, *, given: Any = None) -> np.ndarray:
        """A prediction under every draw, along a new first axis. The arguments are those of `band`."""
        query = self._query(what, times, newdata, given)
        return self._source._restrict(query, self._answer(query, self._values, len(self)))

    def __len__(self) -> int:
        return len(self._draws)

    @property
    def _fit(self) -> "Fit":
        return self._source

    @property
    def _estimates(self) -> np.ndarray:
        return self._draws

    def _forecast_draws(self, seed: int) -> "Draws":
        return self

    def _centre(self, block: Query, values: np.ndarray | None = None) -> np.ndarray:
        """The median, which commutes with the step from one kind of curve to another."""
        return np.median(self._values(block) if values is None else values, axis=0, keepdims=True)

    def _band(self, query: Query, level: float, simultaneous: bool) -> np.ndarray:
        def limits(block: Query) -> np.ndarray:
            values = self._values(block)
            centre, (lower, upper) = self._centre(block, values), bands.from_draws(values, level, simultaneous)
            return np.concatenate([centre, np.minimum(lower, centre), np.maximum(upper, centre)])

        return self._answer(query, limits, 3)

    def _summary(self, title: str, facts: dict[str, str], notes: list[str]) -> Summary:
        draws, sample = self.coef_draws, self._source._sample
        table = pd.DataFrame(
            {"coef": self.coef, "se": self.se, "2.5%": draws.quantile(0.025), "97.5%": draws.quantile(0.975)}
        )
        facts = {"Formula": sample.formula, "Units": self._source._units(), **facts}
        return Summary(f"{self._source._title}: {title}", facts, table, [*sample.notes, *notes])


@dataclass(frozen=True, repr=False, eq=False)
class Bootstrap(Draws):
    """Bootstrap replicates. Predictions are the fit's own; the replicates give their bands.

    Attributes:
        method: "weights" or "resample".
        failed: How many replicates had no estimate and were left out.
    """

    method: str
    failed: int

    def summary(self) -> Summary:
        how = "random weights" if self.method == "weights" else "resampled units"
        return self._summary("bootstrap", {"Replicates": f"{len(self):,} by {how}; {self.failed:,} more failed"}, [])

    def _centre(self, block: Query, values: np.ndarray | None = None) -> np.ndarray:
        return self._source._values(block)


def generator(seed: Any) -> np.random.Generator:
    return np.random.default_rng(limits.require_count("seed", seed, 0, 2**32 - 1))


def random_weights(sample: Sample, draws: int, method: str, rng: np.random.Generator) -> np.ndarray:
    """Weights for the merged rows that are distributed as if every unit had been drawn on its own."""
    counts = sample.counts
    if method == "weights":
        drawn = rng.standard_gamma(counts, (draws, len(counts)))
    else:
        units = max(1, round(counts.sum()))
        drawn = rng.multinomial(units, counts / counts.sum(), draws) * (counts.sum() / units)
    return drawn * (sample.weights / counts)


def replicate(refit: Any, sample: Sample, draws: int, method: str, seed: int) -> tuple[np.ndarray, int]:
    """`refit(weights)` for random weights, in chunks. Returns the replicates that succeeded and how many did not."""
    from tqdm import tqdm

    limits.require_work(draws, len(sample.weights))
    rng, kept = generator(seed), []
    step = min(512, 1 << max(0, (limits.BLOCK // len(sample.weights)).bit_length() - 1))
    with tqdm(total=draws, desc="Bootstrap", unit="fit", disable=not on_terminal(), leave=False) as progress:
        for start in range(0, draws, step):
            estimates = refit(random_weights(sample, min(step, draws - start), method, rng))
            kept.append(estimates[~np.isnan(estimates).any(axis=1)])
            progress.update(len(estimates))
    found = np.concatenate(kept)
    failed = draws - len(found)
    cause = "Too few events in some group is the usual cause" + (
        "; method='weights' keeps them all." if method == "resample" else "."
    )
    if len(found) < 2:
        raise ConvergenceError(f"{failed:,} of {draws:,} bootstrap replicates had no estimate. {cause}")
    if failed:
        warn(f"{failed:,} of {draws:,} bootstrap replicates had no estimate and were left out. {cause}")
    return found, failed


def bootstrap(fit: "Fit", draws: int, seed: int, method: str, mesh: Mesh | None) -> Bootstrap:
    draws = limits.require_count("draws", draws, 2, limits.DRAWS)
    require_choice("method", method, ("weights", "resample"))
    limits.require_cells(draws * len(fit._estimate), "The replicates", "Ask for fewer draws.")
    found, failed = replicate(lambda weights: fit._refit(weights, mesh), fit._sample, draws, method, seed)
    return Bootstrap(fit, found, method, failed)
