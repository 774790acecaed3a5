"""The calendar's part in the failures, which must not be read as ageing.

All units grow older as the years pass, so a hard year near the records' end looks like wear. So do years in which
nothing was recorded. And bad lots near the end of a chart look like bad months.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import solve_triangular
from scipy.optimize import minimize
from scipy.special import xlogy

from jaxsurv.curves.swing import Swing
from jaxsurv.errors import DataError
from jaxsurv.report.plan import Plan, number
from jaxsurv.report.study import Study

Hazards = Callable[[np.ndarray], np.ndarray]  # each row's cumulative hazards, at its own row of ages

_LEAST_YEARS, _MOST_YEARS = 3, 30  # from which their swing is estimated
_CLEAR = 0.025  # the chance of no swing, below which the years enter the models
_GAIN = 1.92  # in log marginal likelihood, which has that chance
_SDS = np.r_[1e-4, np.geomspace(0.03, 2, 9)]  # of the log rates of lots and of years; the first stands for none
_TRENDS = 1e-4, 0.15, 0.5  # those of the lots' steady change, over a standard deviation of their dates
_STEP_SD, _MOST_STEPS = 1.5, 4  # of the changes in the log rate that last from some lot on
_RARE, _APART = 0.2, 1.5  # shocks come in at most this share of the years, with so many times the rate of any other
_SHOCK_GAIN = 4.0  # in log likelihood, of a rate that is added to all ages over one that multiplies theirs
_BANDS, _KNOTS = 48, 7  # of age, in the table of ages by years
_FREE = 3.0  # the standard deviation of a log rate that is left to the data
_PIECES, _LEAST_RUNS = 30_000, 4  # beyond so many pieces of rows, years that are alike are taken together
_IMPOSSIBLE = -20  # the log of a chance


@dataclass(frozen=True)
class Years:
    """Runs of years, and what each does to all units' rates.

    Attributes:
        edges: Their ends, as times back from the records' end: from 0 to infinity.
        factors: Their rates, over that of an average year.
    """

    edges: np.ndarray
    factors: np.ndarray

    def split(self, data: pd.DataFrame) -> pd.DataFrame:
        """The rows to fit, cut where the runs meet, with each piece's log factor in `_years`."""
        now, entry, lower = (data[name].to_numpy()[:, None] for name in ("_age_at_end", "_entry", "_lower"))
        starts, stops = (np.clip(now - edges, entry, lower) for edges in (self.edges[1:], self.edges[:-1]))
        is_kept = stops - starts > 1e-6 * stops
        exits = data.get("_exit", data["_upper"]).where(np.isfinite(data["_upper"]), data["_lower"])
        last = np.searchsorted(self.edges[1:], data["_age_at_end"] - exits + 1e-9)
        is_kept[np.arange(len(data)), last] = True
        rows, runs = np.nonzero(is_kept)
        pieces, is_last = data.iloc[rows], runs == last[rows]
        return pieces.assign(
            _entry=np.where(np.diff(rows, append=-1) != 0, pieces["_entry"], starts[rows, runs]),
            _lower=np.where(is_last, pieces["_lower"], stops[rows, runs]),
            _upper=np.where(is_last, pieces["_upper"], np.inf),
            _years=np.log(self.factors[runs]),
        )

    def acting_on(self, hazards: Hazards, now: np.ndarray, ages: np.ndarray) -> np.ndarray:
        """The cumulative hazards in the years that each row met, up to a constant. `now` has the ages at the end."""
        ends = (now[:, None] - self.edges).clip(0)
        each = [hazards(np.clip(ages, ends[:, [run + 1]], ends[:, [run]])) for run in range(len(self.factors))]
        return np.tensordot(self.factors, each, 1)


@dataclass(frozen=True)
class Shocks:
    """Rare years that struck units whatever their age. The models are fitted to the others.

    Attributes:
        step: The length of a year.
        marks: Which years they are, back from the records' end.
    """

    step: float
    marks: np.ndarray

    @property
    def runs(self) -> Years:
        """The runs of years, with a factor of 0 for the shocks and of 1 for the others."""
        marks = np.r_[self.marks, False]
        starts = np.flatnonzero(np.r_[True, marks[1:] != marks[:-1]])
        return Years(np.r_[self.step * starts, np.inf], 1.0 - marks[starts])

    def cut_from(self, data: pd.DataFrame, factors: list[str]) -> pd.DataFrame:
        """The rows to fit, without these years. A group that was seen in no other keeps them."""
        with np.errstate(divide="ignore"):
            pieces = self.runs.split(data)
        is_kept = is_usual = pieces["_years"] == 0
        for name in factors:
            is_kept = is_kept | ~pieces[name].isin(pieces[name][is_usual])
        return pieces[is_kept].assign(_years=0.0)


class Lots(NamedTuple):
    """How a chart's lots differ.

    Attributes:
        are_clear: Whether they clearly do.
        have_trend: Whether their rates change steadily with their dates.
        steps: The ages at the records' end of the lots from which on the rate is another, the earliest lot first.
    """

    are_clear: bool
    have_trend: bool
    steps: tuple[float, ...]


class _Quadratic(NamedTuple):
    """A log likelihood, by its slope at 0 and its curvature."""

    pull: np.ndarray
    information: np.ndarray

    def log_marginal(self, sds: np.ndarray) -> tuple[float, np.ndarray]:
        """Under normal priors. And for each column with an sd of 0, the gain if it were a step."""
        used = np.flatnonzero(sds)
        scaled = sds[used, None] * self.information[used]
        root = np.linalg.cholesky(scaled[:, used] * sds[used] + np.eye(len(used)))
        solved = solve_triangular(root, np.column_stack([sds[used] * self.pull[used], scaled]), lower=True)
        fitted, taken = solved[:, 0], solved[:, 1:]
        pull = self.pull - fitted @ taken
        spread = 1 + _STEP_SD**2 * (np.diag(self.information) - (taken**2).sum(axis=0)).clip(0)
        gains = ((_STEP_SD * pull) ** 2 / spread - np.log(spread)) / 2
        return fitted @ fitted / 2 - np.log(np.diag(root)).sum(), gains

    def with_steps(self, sds: np.ndarray, steps: int) -> tuple[float, np.ndarray]:
        """The log marginal likelihood and the prior sds, with those of so many more columns that are clear steps.

        Each pays for having been picked from them all.
        """
        first, cost = len(sds), _GAIN + np.log(max(steps, 1))
        sds = np.r_[sds, np.zeros(steps)]
        for count in range(_MOST_STEPS + 1):
            score, gains = self.log_marginal(sds)
            gains = gains[first:] * (sds[first:] == 0)
            if count == _MOST_STEPS or gains.max(initial=0) < cost:
                break
            sds[first + gains.argmax()] = _STEP_SD
        return score - count * cost, sds


@dataclass(frozen=True)
class ByYear:
    """For each row and each year back from the records' end: its middle age, service, failures, and a model's."""

    step: float
    ages: np.ndarray
    service: np.ndarray
    observed: np.ndarray
    expected: np.ndarray

    @property
    def swing(self) -> Swing:
        observed, expected = self.observed.sum(axis=0), self.expected.sum(axis=0)
        return Swing(self.step, observed, expected * observed.sum() / expected.sum())

    def without(self, years: np.ndarray) -> "ByYear":
        """As if the marked years had no records."""
        return replace(self, observed=self.observed * ~years, expected=self.expected * ~years)

    def shocks(self, groups: np.ndarray) -> np.ndarray | None:
        """Marks the rare years in which something struck units whatever their age, if there are any.

        No factor on the usual rates describes such a year, and its failures may outnumber those that show the ageing.
        """
        if not self.swing.sd(_CLEAR):
            return None
        count, is_seen = self.ages.shape[1], self.expected.sum(axis=0) > 0
        design, observed, expected, service, aged = self._cells(groups, None, self.service, self.service * self.ages)
        sds = _prior_sds(design, np.full(count, self.swing.sd()))
        effects = np.where(is_seen, _poisson_regression(design, observed, expected, sds)[:count], -np.inf)
        worst, years = np.argsort(-effects), design[:, :count].argmax(axis=1)
        for size in range(max(1, int(_RARE * is_seen.sum())), 0, -1):
            if effects[worst[size - 1]] - effects[worst[size]] < np.log(_APART):
                continue
            others = ~np.isin(years, worst[:size])
            fitted = _poisson_regression(design[others], observed[others], expected[others], sds)
            cells = np.array([observed, expected * np.exp(design @ fitted), service, aged / service])
            if struck := [year for year in worst[:size] if _is_shock(*cells[:, years == year])]:
                return np.isin(np.arange(count), struck)
        return None

    def effects(self, groups: np.ndarray, lots: np.ndarray | None, now: np.ndarray) -> tuple[Years | None, Lots | None]:
        """Those of the years, if they clearly differ; and the lots', if they seem to. Each allows for the other.

        `now` has each row's age at the records' end.
        """
        if lots is not None and (both := self._with_lots(groups, lots, now)):
            return both
        if not self.swing.sd(_CLEAR):
            return None, None
        design, observed, expected = self._cells(groups, None)
        sds = _prior_sds(design, np.full(self.ages.shape[1], self.swing.sd()))
        return self._years(design, observed, expected, sds), None

    def _with_lots(self, groups: np.ndarray, lots: np.ndarray, now: np.ndarray) -> tuple[Years | None, Lots] | None:
        """None if the lots seem alike. They may scatter, change steadily, and change for good from some lots on."""
        design, observed, expected = self._cells(groups, lots)
        sizes = [self.ages.shape[1], lots.max() + 1, 1]
        ages = design[:, sizes[0] : sum(sizes[:2])] @ (np.bincount(lots, now) / np.bincount(lots))
        starts = np.unique(ages)[::-1][1:-1]  # the last lot alone does not show that a change lasts
        whole = np.hstack([design, ages[:, None] <= starts])
        moderate = np.r_[_prior_sds(design, np.full(sum(sizes), 0.5)), np.full(len(starts), 0.1)]
        likelihood = _quadratic(whole, observed, expected, moderate)
        is_uneven = self.swing.sd() or self._swing_among(lots).sd()
        grid = (_SDS, _SDS, _TRENDS) if is_uneven else (_SDS[:1], _SDS[:1], _TRENDS[:1])  # a late step hides in both
        tried = [_prior_sds(design, np.repeat(each, sizes)) for each in product(*grid)]
        found, sds = zip(*(likelihood.with_steps(each, len(starts)) for each in tried), strict=True)
        scores = np.reshape(found, (len(grid[0]), -1))
        alike = max(likelihood.log_marginal(np.r_[each, 0 * starts])[0] for each in tried[:: scores.shape[1]])
        if (gain := scores.max() - alike) <= 0:
            return None
        best = sds[scores.argmax()]
        steps, used = tuple(starts[best[design.shape[1] :] > 0].tolist()), best > 0
        differ = scores.max() > scores[0].max() + _GAIN
        years = self._years(whole[:, used], observed, expected, best[used]) if differ else None
        return years, Lots(bool(gain > _GAIN or steps), bool(scores.argmax() % len(_TRENDS)), steps)

    def _swing_among(self, lots: np.ndarray) -> Swing:
        return Swing(1, np.bincount(lots, self.observed.sum(axis=1)), np.bincount(lots, self.expected.sum(axis=1)))

    def _cells(self, groups: np.ndarray, lots: np.ndarray | None, *more: np.ndarray) -> tuple[np.ndarray, ...]:
        """The table of ages by years: its design, its failures, the model's, and the sums of any `more`.

        The years' columns come first, and then any lots'. Ageing is free, and so takes all that could be either. A
        steady trend could be the years' or the lots'. As theirs it goes on in the forecast, which is right for both.
        """
        oldest = self.ages[self.expected > 0].max()
        bands = np.minimum(self.ages / oldest * _BANDS, _BANDS - 1).astype(int)
        batches = 0 * groups if lots is None else lots
        shape = batches.max() + 1, groups.max() + 1, _BANDS, self.ages.shape[1]
        cells = np.ravel_multi_index((batches[:, None], groups[:, None], bands, np.arange(shape[3])), shape).ravel()
        sums = [np.bincount(cells, each.ravel()) for each in (self.observed, self.expected, *more)]
        seen = np.flatnonzero(sums[1] > 0)
        lot, group, band, year = np.unravel_index(seen, shape)
        age, members = (band[:, None] + 0.5) / _BANDS, np.eye(shape[1])[group]
        hats = (1 - np.abs(age * (_KNOTS - 1) - np.arange(_KNOTS))).clip(0)
        started = age + year[:, None] * self.step / oldest
        of_lots = [] if lots is None else [np.eye(shape[0])[lot], (started - started.mean()) / started.std()]
        design = np.hstack([np.eye(shape[3])[year], *of_lots, hats, members, members * age])
        return design, *(each[seen] for each in sums)

    def _years(self, design: np.ndarray, observed: np.ndarray, expected: np.ndarray, sds: np.ndarray) -> Years:
        count = self.ages.shape[1]
        effects = _poisson_regression(design, observed, expected, sds)
        exposures = (expected * np.exp(design[:, count:] @ effects[count:])) @ design[:, :count] + 1e-12
        failures = exposures * np.exp(effects[:count])
        starts = _runs(failures, exposures, max(_LEAST_RUNS, _PIECES // len(self.ages)))
        rates = np.add.reduceat(failures, starts) / np.add.reduceat(exposures, starts)
        return Years(np.r_[self.step * starts, np.inf], rates * exposures.sum() / failures.sum())


def by_year(study: Study, hazards: Hazards) -> ByYear | None:
    """None unless the records have dates, and some years of them."""
    rows = study.rows
    if "age_at_end" not in rows:
        return None
    step, now, weights = study.calendar_step, rows["age_at_end"].to_numpy(), rows[["weight"]].to_numpy()
    entry, exits = rows["entry"].to_numpy(), study.exits.to_numpy()
    years = np.arange(min(int(np.ceil((now - entry).max() / step - 0.01)), _MOST_YEARS) + 1)
    edges = np.clip(now[:, None] - step * years, entry[:, None], exits[:, None])
    expected = weights * -np.diff(hazards(edges))
    ago = np.floor((now - exits) / step + 1e-9).clip(0)
    observed = weights * (study.failed.to_numpy()[:, None] & (ago[:, None] == years[:-1]))
    if (expected.sum(axis=0) > 0).sum() < _LEAST_YEARS or not (observed.any() and np.isfinite(expected).all()):
        return None
    return ByYear(step, (edges[:, 1:] + edges[:, :-1]) / 2, weights * -np.diff(edges), observed, expected)


def _is_shock(observed: np.ndarray, usual: np.ndarray, service: np.ndarray, ages: np.ndarray) -> bool:
    """Whether a year's cells have their excess over the `usual` failures at all ages alike."""
    excess = observed - usual
    if excess.sum() <= 0:
        return False
    added, multiplied = usual + service * excess.sum() / service.sum(), usual * observed.sum() / usual.sum()
    is_old = ages > np.average(ages, weights=service)
    reaches_the_old = excess @ is_old > excess.sum() * np.average(is_old, weights=service) / 4  # unlike a bad new batch
    return bool(xlogy(observed, added / multiplied).sum() > _SHOCK_GAIN and reaches_the_old)


def _prior_sds(design: np.ndarray, first: np.ndarray) -> np.ndarray:
    """Those of the first columns, with the others free."""
    return np.r_[first, np.full(design.shape[1] - len(first), _FREE)]


def _quadratic(design: np.ndarray, counts: np.ndarray, exposures: np.ndarray, sds: np.ndarray) -> _Quadratic:
    """The log likelihood around the fit under these priors."""
    effects = _poisson_regression(design, counts, exposures, sds)
    means = exposures * np.exp(design @ effects)
    information = (design.T * means) @ design
    return _Quadratic(information @ effects + (counts - means) @ design, information)


def _poisson_regression(design: np.ndarray, counts: np.ndarray, exposures: np.ndarray, sds: np.ndarray) -> np.ndarray:
    """The coefficients, under normal priors."""

    def means(at: np.ndarray) -> np.ndarray:
        return exposures * np.exp(design @ at)

    return minimize(
        lambda at: means(at).sum() - counts @ design @ at + (at / sds) @ (at / sds) / 2,
        np.zeros(len(sds)),
        method="trust-exact",
        jac=lambda at: (means(at) - counts) @ design + at / sds**2,
        hess=lambda at: (design.T * means(at)) @ design + np.diag(sds**-2),
    ).x


def _runs(failures: np.ndarray, exposures: np.ndarray, most: int) -> np.ndarray:
    """The first year of each run, after joining the neighbours that differ least."""
    starts = np.arange(len(failures))
    while len(starts) > most:
        counts, sizes = np.add.reduceat(failures, starts), np.add.reduceat(exposures, starts)
        gaps = np.diff(np.sqrt(counts / sizes)) ** 2 / (1 / sizes[1:] + 1 / sizes[:-1])
        starts = np.delete(starts, gaps.argmin() + 1)
    return starts


def check_silence(study: Study, plan: Plan) -> list[str]:
    """Refuse records that open with years in which failures cannot have been recorded. Such a close gives a caution."""
    rows, year = study.rows, study.calendar_step
    if "age_at_end" not in rows or "age_in_service" in rows or not study.failures:
        return []
    ago = (rows["age_at_end"] - study.exits)[study.failed]
    first, last = ago.max(), ago.min()
    if _log_chance_of_none(study, first + year, np.inf) < _IMPOSSIBLE:
        silent = (rows["age_at_end"] - rows["entry"]).max() - first
        raise DataError(
            f"The records have no failure in their first {plan.span(silent)}, though units of the same ages have often "
            f"failed since. The first, {plan.span(first)} before the end, is that of {study.id_name} "
            f"{rows['id'][ago.idxmax()]}. Set start to the date from which failures were recorded. If the earlier "
            "units were of a better kind, name the column of kinds in by."
        )
    if _log_chance_of_none(study, 0, last - year) < _IMPOSSIBLE:
        return [
            f"Caution: The records have no failure in their last {plan.span(last)}, though units of the same ages had "
            f"{number(study.failures)} before. If the recording stopped then, set end to that date: the forecast is "
            "too low."
        ]
    return []


def _log_chance_of_none(study: Study, latest: float, earliest: float) -> float:
    """That no failure came between these times before the end, if each could be of any unit of its age and group."""
    rows = study.rows.assign(exit=study.exits, failed=study.failed)
    rows["size"] = rows["weight"] * study.covariates.lengths
    rows["opens"] = (rows["age_at_end"] - earliest).clip(rows["entry"], rows["exit"])
    rows["closes"] = (rows["age_at_end"] - latest).clip(rows["opens"], rows["exit"])
    keys = [study.covariates.table[name][rows.index] for name in study.covariates.factors]
    total = 0.0
    for _, group in rows.groupby(keys or np.zeros(len(rows))) if (rows["closes"] > rows["opens"]).any() else ():
        failed = group[group["failed"]]
        opened, closed, entered, left = (
            _size_below(group, name, failed["exit"]) for name in ("opens", "closes", "entry", "exit")
        )
        total += failed["weight"] @ np.log1p(-((opened - closed) / (entered - left).clip(1e-300)).clip(0, 0.99))
    return total


def _size_below(rows: pd.DataFrame, name: str, ages: pd.Series) -> np.ndarray:
    ordered = rows.sort_values(name)
    return np.r_[0, ordered["size"].cumsum()][np.searchsorted(ordered[name], ages)]
