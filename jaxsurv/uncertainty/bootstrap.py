"""The bootstrap that every estimator shares."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxsurv import caps
from jaxsurv.data.cautions import levels_of
from jaxsurv.data.grouping import Grouping
from jaxsurv.data.sample import Sample
from jaxsurv.errors import ConvergenceError, first_few, warn
from jaxsurv.runtime.progress import progress
from jaxsurv.runtime.threads import one_blas_thread

_FEW_EVENTS = 4
_FEW_FAILED = 0.01  # the share of replicates whose loss hardly moves a 95% limit

Refit = Callable[..., np.ndarray]
"""`refit(weights, mesh=None)` gives an estimate for each row of weights, with NaN in those that fail."""


def generator(seed: Any) -> np.random.Generator:
    return np.random.default_rng(caps.require_count("seed", seed, 0, 2**32 - 1))


def random_weights(sample: Sample, draws: int, method: str, rng: np.random.Generator) -> np.ndarray:
    """Weights for the merged rows that are distributed as if each unit, or each of the `families`, were drawn."""
    if (family := sample.families) is not None:
        count = family.max() + 1
        if method == "weights":
            return rng.standard_exponential((draws, count))[:, family] * sample.weights
        return rng.multinomial(count, np.full(count, 1 / count), draws)[:, family] * sample.weights
    counts = sample.counts
    if method == "weights":
        drawn = rng.standard_gamma(counts, (draws, len(counts)))
    else:
        units = max(1, round(counts.sum()))
        drawn = rng.multinomial(units, counts / counts.sum(), draws) * (counts.sum() / units)
    return drawn * (sample.weights / counts)


def warn_of_rare_levels(sample: Sample) -> None:
    """Reweighting one or two events cannot show how much their number might have differed."""
    if not isinstance(sample.design, Grouping):
        events = {name: sample.counts[rows] @ sample.failed[rows] for name, rows in levels_of(sample).items()}
        if rare := [f"{name} ({count:.3g})" for name, count in events.items() if count < _FEW_EVENTS]:
            warn(
                f"There are very few events with {first_few(rare)}, so the bootstrap's limits for that level are "
                "unreliable, and often too narrow. Use the fit's own limits, or merge the level with another."
            )


def replicate(refit: Refit, sample: Sample, draws: int, method: str, seed: int) -> tuple[np.ndarray, int]:
    """`refit(weights)` for random weights, in chunks. Returns the replicates that succeeded and how many did not."""
    caps.require_work(draws, len(sample.weights))
    rng, kept = generator(seed), []
    step = min(2048 if draws > 2000 else 128, 1 << max(0, (caps.BLOCK // len(sample.weights)).bit_length() - 1))
    with progress("Bootstrap", "fit", draws) as advance, one_blas_thread(sample.x.shape[1]):
        for start in range(0, draws, step):
            estimates = refit(random_weights(sample, min(step, draws - start), method, rng))
            kept.append(estimates[~np.isnan(estimates).any(axis=1)])
            advance(len(estimates))
    replicates = np.concatenate(kept)
    failed = draws - len(replicates)
    remedy = "; method='weights' keeps them all" if method == "resample" else ""
    cause = f"Too few events in some group is the usual cause{remedy}."
    if len(replicates) < 2:
        raise ConvergenceError(f"{failed:,} of {draws:,} bootstrap replicates had no estimate. {cause}")
    if failed > _FEW_FAILED * draws:
        warn(f"{failed:,} of {draws:,} bootstrap replicates had no estimate and were left out. {cause}")
    return replicates, failed
