"""How many of some units will fail, and which.

Counts have a last axis of windows: from now to each horizon, and then from each horizon to the next. What is expected
comes from every unit. The scatter around it is simulated, for a large fleet on some units that stand for all.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxsurv import caps
from jaxsurv.curves.family import CurveFamily
from jaxsurv.curves.fleet import Fleet, Moments, draw_counts, in_windows, renewal_moments, renewal_steps
from jaxsurv.curves.populations import over_errors
from jaxsurv.tables.merging import distinct_rows

LOST, REPLACED, REPAIRED = "not replaced", "replaced by new ones", "repaired, and go on at their age"

_FUTURES = 2000  # at least this many are simulated
_SIMULATED = {LOST: 64, REPLACED: 64, REPAIRED: 256}  # distinct units, and 10 for each column if that is more
_UNTHINNED = 200  # so many are all simulated, if none goes on
_RENEWED = 20_000  # distinct units, times estimates, whose replacements are counted one by one
_BUCKETS = 1024  # of a frailty's groups, each with one random error
_NODES = {1: 7, 2: 5}  # along each of a group's errors, by their number


class Tally(NamedTuple):
    """The failures of some units in each window: those expected, and those of each simulated future."""

    expected: np.ndarray
    futures: np.ndarray


class Outlook(NamedTuple):
    """For each unit and horizon: its risk, its mean number of failures, and how far that follows its own frailty."""

    risk: np.ndarray
    mean: np.ndarray
    sd: np.ndarray


@dataclass(frozen=True)
class Forecaster:
    """Counts the failures of any part of a fleet. All parts share their draws, so their tallies add up.

    Attributes:
        family: The way to curves.
        estimates: The expectation is the mean over these.
        draws: The futures are simulated under these.
        fleet: All the units.
        fate: What becomes of a unit that fails.
        rng: The source of chance.
        groups: The number of each unit's group under a frailty; -1 for a new one, and without a frailty.
    """

    family: CurveFamily
    estimates: np.ndarray
    draws: np.ndarray
    fleet: Fleet
    fate: str
    rng: np.random.Generator
    groups: np.ndarray

    @cached_property
    def outlook(self) -> Outlook:
        """A replacement's failures are not in it."""
        distinct, positions = self._distinct
        caps.require_work(len(self.estimates), distinct.lengths.size)
        estimates = self.estimates
        weights = np.full(len(estimates), 1 / len(estimates))
        if self._has_frailty:  # quadrature over the errors of all groups' effects at once
            centre = self._without_frailty(estimates.mean(axis=0, keepdims=True))
            around, shares = map(np.array, zip(*over_errors(centre, self.family.latent, _NODES), strict=True))
            # Draws hold those errors already, so beside them the nodes serve only for the standard deviation.
            weights = np.r_[0.0, shares] if len(estimates) == 1 else np.r_[weights, 0 * shares]
            estimates = np.vstack([estimates, *around])
        table = np.zeros((3, *distinct.lengths.shape))
        for block in caps.blocks(len(distinct.counts), len(estimates) * table.shape[2]):
            units = distinct.take(np.arange(block.start, block.stop))
            risks = self._risks(estimates, units)
            means = self._repairs(estimates, units) if self.fate == REPAIRED else risks
            table[:2, block] = np.tensordot(weights, np.stack([risks, means], axis=1), 1)
            if self._has_frailty:
                at_nodes = means[-len(shares) :]
                deviations = at_nodes - np.tensordot(shares, at_nodes, 1)
                table[2, block] = np.sqrt(np.tensordot(shares, deviations**2, 1))
        return Outlook(*table[:, positions])

    def tally(self, rows: np.ndarray) -> Tally:
        rows = rows[self.fleet.counts[rows] > 0]
        fleet, positions = self.fleet.take(rows).merged()
        each = np.empty(len(fleet.counts))
        each[positions] = self.outlook.mean[rows, -1]
        some = fleet.thinned(each, self._most) if self._is_thinned else fleet
        caps.require_work(len(self.draws), some.lengths.size * self._steps)
        first = expected = self.fleet.counts[rows] @ self.outlook.mean[rows]
        draws = self.draws
        centre = self._without_frailty(self.estimates[:100])
        missed = 0 * first
        noise = np.zeros((self._repeats, len(draws), 2 * len(first)))
        if self._is_thinned:  # a few units cannot stand for the errors of all the groups, so those are added apart
            draws = self._without_frailty(draws)
            noise = self._frailty_noise(rows, noise.shape)
            means = (self._repairs if self.fate == REPAIRED else self._risks)(centre, some)
            if some is not fleet or self._has_frailty:
                missed = first - some.counts @ means.mean(axis=0)
        if self.fate == REPAIRED:
            futures = self._simulate_repairs(draws, some, first, missed, noise[..., len(first) :])
        elif self.fate == REPLACED:
            many = fleet.thinned(each, max(self._most, _RENEWED // len(self.estimates)))
            later = self._renewed(self.estimates, many).later.mean(axis=0)
            expected = first + later
            if many is not some:
                missed = missed + (later - self._renewed(centre, some).later.mean(axis=0))
            futures = draw_counts(self._renewed(draws, some), self._repeats, self.rng)
        else:
            futures = self._simulate(draws, some, self._repeats)
        if self._is_thinned and self.fate != REPAIRED:
            most = np.ceil(fleet.counts.sum()) if self.fate == LOST else np.inf
            futures = np.floor(futures + in_windows(missed) + noise + self.rng.random(noise.shape[:2])[..., None])
            futures = futures.clip(0, most)
        return Tally(in_windows(expected), futures.reshape(-1, noise.shape[2]))

    @cached_property
    def _distinct(self) -> tuple[Fleet, np.ndarray]:
        return self.fleet.merged()

    @property
    def _repeats(self) -> int:
        """The futures that are simulated under each draw."""
        return -(-_FUTURES // len(self.draws))

    @property
    def _most(self) -> int:
        return max(_SIMULATED[self.fate], 10 * self.fleet.units.x.shape[1])

    @property
    def _is_thinned(self) -> bool:
        most = max(self._most, _UNTHINNED) if self.fate == LOST else self._most
        return len(self._distinct[0].counts) > most

    @cached_property
    def _has_frailty(self) -> bool:
        return self.family.latent is not None and bool((self.groups >= 0).any())

    def _without_frailty(self, estimates: np.ndarray) -> np.ndarray:
        """With each group's effect at its mean, given the other parameters."""
        return estimates if self.family.latent is None else np.where(self.family.latent.any(axis=0), 0, estimates)

    def _frailty_noise(self, rows: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        """What the errors of the groups' effects add to the rows' expected failures, in each future."""
        if not self._has_frailty:
            return np.zeros(shape)
        errors, signs = self._group_errors
        groups, weights = self.groups[rows].clip(0), self.fleet.counts[rows]
        sds = in_windows(self.outlook.sd[rows]) * (weights * signs[groups])[:, None]
        by_bucket = np.array([np.bincount(groups % _BUCKETS, sd, errors.shape[1]) for sd in sds.T])
        return (errors @ by_bucket.T).reshape(shape)

    @cached_property
    def _group_errors(self) -> tuple[np.ndarray, np.ndarray]:
        count = self.groups.max() + 1
        futures = self._repeats * len(self.draws)
        return self.rng.standard_normal((futures, min(count, _BUCKETS))), self.rng.choice([-1.0, 1.0], count)

    def _risks(self, estimates: np.ndarray, fleet: Fleet) -> np.ndarray:
        return np.clip(1 - self.family.curves(estimates, fleet.units.x).survival(fleet.units.ages, fleet.reached), 0, 1)

    def _repairs(self, estimates: np.ndarray, fleet: Fleet) -> np.ndarray:
        return (
            self.family.curves(estimates, fleet.units.x).expected_events(fleet.units.ages, fleet.reached).clip(0, 1e12)
        )

    def _simulate(self, draws: np.ndarray, fleet: Fleet, repeats: int) -> np.ndarray:
        """Failures in `repeats` futures for each draw, if no unit goes on. A fraction of a unit is one by chance."""
        failures = np.zeros((repeats, len(draws), len(fleet.units.points)))
        for block in caps.blocks(len(fleet.counts), failures.size):  # one stream, on any device
            units = fleet.take(np.arange(block.start, block.stop))
            risk = np.maximum.accumulate(self._risks(draws, units), axis=2)
            chance = self.rng.random((repeats, *risk.shape[:2], 1))
            if (units.counts == 1).all():
                failures += (chance < risk).sum(axis=2)
                continue
            whole = np.floor(units.counts + chance[..., 0]).astype(np.int64)
            shares = np.diff(risk, prepend=0, append=1)
            failures += self.rng.multinomial(whole, shares)[..., :-1].sum(axis=2).cumsum(axis=2)
        return in_windows(failures)

    def _simulate_repairs(
        self, draws: np.ndarray, fleet: Fleet, expected: np.ndarray, missed: np.ndarray, noise: np.ndarray
    ) -> np.ndarray:
        """Given its rate, each period's count is Poisson. The frailties multiply that rate."""
        rates, variance = np.zeros(noise.shape[1:]), np.zeros((len(draws), 1))
        for block in caps.blocks(len(fleet.counts), rates.size):
            units = fleet.take(np.arange(block.start, block.stop))
            means = self._repairs(draws, units)
            rates += np.diff(units.counts @ means, prepend=0).clip(0)
            if self.family.latent is not None and (self.groups < 0).any():
                dispersion = self.family.curves(draws, units.units.x).dispersion(units.reached[..., -1:])
                variance += units.counts @ (means[..., -1:] ** 2 * dispersion)
        periods, stood_for = (np.diff(each, prepend=0).clip(1e-300) for each in (expected, expected - missed))
        dispersion = (variance / rates.sum(axis=1, keepdims=True).clip(1e-100) ** 2).clip(1e-12)
        sd = np.sqrt(np.log1p((noise / periods).var(axis=(0, 1))))
        factors = np.exp(noise / noise.std(axis=(0, 1)).clip(1e-300) * sd - sd**2 / 2)
        factors *= self.rng.gamma(1 / dispersion, dispersion, (*noise.shape[:2], 1))
        rates = np.where(stood_for > 1e-6 * periods, rates * (periods / stood_for), periods)
        return in_windows(self.rng.poisson((rates * factors).clip(0, 1e15)).cumsum(axis=2).astype(float))

    @cached_property
    def _steps(self) -> int:
        if self.fate != REPLACED:
            return 1
        some = self.fleet.thinned(self.outlook.mean[:, -1], 4 * self._most)
        return renewal_steps(self.family, self.estimates, some.units)

    def _renewed(self, estimates: np.ndarray, fleet: Fleet) -> Moments:
        """The moments of a fleet's count under each estimate, if every failed unit is replaced."""
        horizons = len(fleet.units.points)
        first, kind = distinct_rows(list(fleet.lengths.T))
        totals = Moments(*(np.zeros((len(estimates), horizons * width)) for width in (1, 2, 2)))
        for some in caps.blocks(len(estimates), 8 * self._steps):
            for number, lengths in enumerate(fleet.lengths[first]):
                rows = np.flatnonzero(kind == number)
                for block in caps.blocks(len(rows), len(estimates[some]) * (8 * self._steps + 2 * horizons)):
                    units = fleet.take(rows[block])
                    risks = self._risks(estimates[some], units)
                    query = replace(units.units, points=lengths)
                    moments = renewal_moments(self.family, estimates[some], query, risks, self._steps)
                    for total, part in zip(totals, moments, strict=True):
                        total[some] += units.counts @ part
        return totals
