"""Step curves on a coarse grid of round ages, and their errors there."""

from typing import NamedTuple

import numpy as np

from jaxsurv.estimators.without_rows.rounding import FEWEST, MERGE, Held, refuse, roundest
from jaxsurv.fit.variance import cluster_df
from jaxsurv.formula.response import TIE
from jaxsurv.formula.sample import Sample
from jaxsurv.limits.bands import normal_critical, widened
from jaxsurv.limits.linearized import Jumps, Linearized
from jaxsurv.parts import Parts

_LARGEST, _SMALLEST = 1 / 25, 1 / 1000  # shares of the events in one step. The first and the last are the smaller


class CoarseGrid(NamedTuple):
    """The steps of some curves, one after another.

    Attributes:
        begins: The age from which each step's events happen.
        times: The age by which they have.
        starts: Where each curve's steps begin, and the last's end.
        ends: An age that `FEWEST` units reach on each curve.
        step_of: The step that each of the fit's own jumps falls in, or -1 if it is past the end.
    """

    begins: np.ndarray
    times: np.ndarray
    starts: np.ndarray
    ends: np.ndarray
    step_of: np.ndarray

    def sums(self, jumps: np.ndarray) -> np.ndarray:
        """Values for each of the fit's jumps, along the last axis, added up by step."""
        used = np.flatnonzero(self.step_of >= 0)
        first = np.searchsorted(self.step_of[used], np.arange(len(self.times)))
        return np.add.reduceat(jumps[..., used], first, axis=-1)


def coarse_grid(
    sample: Sample, members: list[np.ndarray], jump_times: list[np.ndarray], names: list[str]
) -> CoarseGrid:
    """For curves with these rows, which jump at these ages."""
    avoided = Held.times_of(sample).rare
    last = Held.of(sample, sample.last)
    begins, times, ends, step_of = [], [], [], []
    count = 0
    for rows, curve_times, name in zip(members, jump_times, names, strict=True):
        end = last_age(last[rows], avoided)
        events = last[rows[sample.failed[rows]]]
        events = events[events.values <= end]
        if len(curve_times) and events.units < FEWEST:
            where = f" in ({name})" if len(names) > 1 else ""
            remedy = MERGE if len(names) > 1 else "Fit parametric_aft."
            refuse(f"only {events.units:g}{where} have the event while {FEWEST} are still followed", remedy)
        curve_begins, cuts = event_grid(events, end, np.union1d(avoided, events.rare))
        step = np.searchsorted(cuts, curve_times * (1 - TIE))
        step_of.append(np.where(step < len(cuts), count + step, -1))
        begins.append(curve_begins)
        times.append(cuts)
        ends.append(end)
        count += len(cuts)
    starts = np.cumsum([0, *map(len, times)])
    return CoarseGrid(np.concatenate(begins), np.concatenate(times), starts, np.array(ends), np.concatenate(step_of))


def last_age(last: Held, avoided: np.ndarray) -> float:
    """A round age that `FEWEST` units reach."""
    return -(-last).inner_edge(-avoided[::-1]) + 0.0


def event_grid(events: Held, end: float, avoided: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The beginnings and the ends of spans that each hold the events of at least `FEWEST` units, up to `end`."""
    left = events[np.argsort(events.values)]
    total = events.counts.sum()
    common = events.common
    begins: list[float] = []
    cuts: list[float] = []
    while len(left.values):
        begin = cuts[-1] if cuts else max(left.outer_edge(avoided), 0)
        so_far = np.cumsum(left.counts)
        wanted = np.clip(min(total - so_far[-1], so_far[-1] / 3), _SMALLEST * total, _LARGEST * total)
        by_events = left.values.take(np.searchsorted(so_far, [wanted, 1.5 * wanted]), mode="clip")
        low, high = np.maximum(by_events, left.reached_by([FEWEST, 2 * FEWEST - 1]))
        cut = low if low in common else roundest(low, max(high, low + (low - begin) / 3), avoided)
        if left[left.values > cut].units < FEWEST:
            cut = min(end, -(-left).outer_edge(-avoided[::-1]))
        begins.append(cut if left.values[0] == cut else begin)
        cuts.append(cut)
        left = left[left.values > cut]
    return np.array(begins), np.array(cuts)


def fitted_errors(parts: Parts) -> tuple[np.ndarray, np.ndarray]:
    """Those of a step estimate: each entry's own variance, and a row for each error that moves many.

    Under clusters they are those of the clusters' influence; without that, and under sampling weights, the bootstrap's.
    """
    size = parts.estimates.size
    general = parts.general
    if not parts.sample.robust:
        assert isinstance(general, Linearized)
        jumps = general.jumps()
        return jumps.variances, np.zeros((0, size)) if jumps.shared is None else jumps.shared
    if isinstance(general, Linearized) and general.between_clusters is not None:
        return general.within_clusters.variances, general.between_clusters
    df = cluster_df(parts.sample)
    usual = normal_critical(0.95)
    draws = general.draws(0)
    draws = np.where(np.isfinite(draws), draws, np.nan_to_num(parts.estimates, posinf=0))
    shared = (draws - draws.mean(axis=0)) * widened(usual, df) / usual * np.sqrt((1 + 1 / df) / len(draws))
    return np.zeros(size), shared


def few_errors(variances: np.ndarray, shared: np.ndarray, leading: int, grids: list[CoarseGrid]) -> Jumps:
    """The same with one shared error for each of the `leading` parameters.

    The others are those of replicates or of a frailty's groups. What they add to the variance of a curve at each
    age goes to its steps' own.
    """
    basis = np.linalg.qr(shared[:, :leading])[0]
    kept = basis.T @ shared
    sizes = np.concatenate([np.diff(grid.starts) for grid in grids])
    curves = np.r_[np.zeros(leading, int), np.repeat(np.arange(len(sizes)) + 1, sizes)]
    variances = variances.copy()
    for steps in np.split(np.arange(leading, len(curves)), np.cumsum(sizes)[:-1]):
        total = (np.cumsum(shared[:, steps] - basis @ kept[:, steps], axis=1) ** 2).sum(axis=0)
        variances[steps] += np.diff(np.maximum.accumulate(total), prepend=0)
    return Jumps(np.concatenate([np.zeros(leading), *(grid.times for grid in grids)]), variances, curves, kept)
