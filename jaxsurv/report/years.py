"""The calendar's part in the failures, which must not be read as ageing.

All units grow older as the years pass, so a hard year near the records' end looks like wear. So do years in which
nothing was recorded.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.optimize import minimize

from jaxsurv.curves.swing import Swing
from jaxsurv.errors import DataError
from jaxsurv.report.plan import Plan, number
from jaxsurv.report.study import Study

Hazards = Callable[[np.ndarray], np.ndarray]  # each row's cumulative hazards, at its own row of ages

_LEAST_YEARS, _MOST_YEARS = 3, 30  # from which their swing is estimated
_CLEAR = 0.025  # the chance of no swing, below which the years enter the models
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
        exits = data["_upper"].where(np.isfinite(data["_upper"]), data["_lower"])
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
class ByYear:
    """For each row and each year back from the records' end: its middle age, its failures, and those of a model."""

    step: float
    ages: np.ndarray
    observed: np.ndarray
    expected: np.ndarray

    @property
    def swing(self) -> Swing:
        observed, expected = self.observed.sum(axis=0), self.expected.sum(axis=0)
        return Swing(self.step, observed, expected * observed.sum() / expected.sum())

    def years(self, groups: np.ndarray) -> Years | None:
        """Their effects, if they clearly differ. Ageing is free beside them, and so takes all that could be either."""
        if not self.swing.sd(_CLEAR):
            return None
        count = self.ages.shape[1]
        bands = np.minimum(self.ages / self.ages[self.expected > 0].max() * _BANDS, _BANDS - 1).astype(int)
        cells = ((groups[:, None] * _BANDS + bands) * count + np.arange(count)).ravel()
        observed, expected = (np.bincount(cells, each.ravel()) for each in (self.observed, self.expected))
        seen = np.flatnonzero(expected > 0)
        group, band, year = np.unravel_index(seen, (groups.max() + 1, _BANDS, count))
        age, members = (band[:, None] + 0.5) / _BANDS, np.eye(groups.max() + 1)[group]
        hats = (1 - np.abs(age * (_KNOTS - 1) - np.arange(_KNOTS))).clip(0)
        design = np.hstack([np.eye(count)[year], hats, members, members * age])
        sds = np.r_[np.full(count, self.swing.sd()), np.full(design.shape[1] - count, _FREE)]
        effects = _poisson_regression(design, observed[seen], expected[seen], sds)
        exposures = np.bincount(year, expected[seen] * np.exp(design[:, count:] @ effects[count:]), count) + 1e-12
        failures = exposures * np.exp(effects[:count])
        starts = _runs(failures, exposures, max(_LEAST_RUNS, _PIECES // len(groups)))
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
    return ByYear(step, (edges[:, 1:] + edges[:, :-1]) / 2, observed, expected)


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
