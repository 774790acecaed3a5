"""The calendar's part in the failures, which must not be read as ageing.

All units grow older as the years pass, so a hard year near the records' end looks like wear. So do years in which
nothing was recorded. And bad lots near the end of a chart look like bad months.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import solve_triangular
from scipy.optimize import minimize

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


class Lots(NamedTuple):
    """How a chart's lots differ: whether clearly, and whether their rates change steadily with their dates."""

    are_clear: bool
    have_trend: bool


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

    def effects(self, groups: np.ndarray, lots: np.ndarray | None) -> tuple[Years | None, Lots | None]:
        """Those of the years, if they clearly differ; and the lots', if they seem to. Each allows for the other."""
        if lots is not None and (self.swing.sd() or self._swing_among(lots).sd()):
            design, observed, expected = self._cells(groups, lots)
            sizes = [self.ages.shape[1], lots.max() + 1, 1]
            tried = product(_SDS, _SDS, _TRENDS)
            sds = np.array([_prior_sds(design, np.repeat(each, sizes)) for each in tried])
            scores = _log_marginals(design, observed, expected, sds).reshape(len(_SDS), -1)
            if (gain := scores.max() - scores[:, 0].max()) > 0:
                differ = scores.max() > scores[0].max() + _GAIN
                years = self._years(design, observed, expected, sds[scores.argmax()]) if differ else None
                return years, Lots(bool(gain > _GAIN), have_trend=bool(scores.argmax() % len(_TRENDS)))
        if not self.swing.sd(_CLEAR):
            return None, None
        design, observed, expected = self._cells(groups, None)
        sds = _prior_sds(design, np.full(self.ages.shape[1], self.swing.sd()))
        return self._years(design, observed, expected, sds), None

    def _swing_among(self, lots: np.ndarray) -> Swing:
        return Swing(1, np.bincount(lots, self.observed.sum(axis=1)), np.bincount(lots, self.expected.sum(axis=1)))

    def _cells(self, groups: np.ndarray, lots: np.ndarray | None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The table of ages by years: its design, its failures and the model's.

        The years' columns come first, and then any lots'. Ageing is free, and so takes all that could be either. A
        steady trend could be the years' or the lots'. As theirs it goes on in the forecast, which is right for both.
        """
        oldest = self.ages[self.expected > 0].max()
        bands = np.minimum(self.ages / oldest * _BANDS, _BANDS - 1).astype(int)
        batches = 0 * groups if lots is None else lots
        shape = batches.max() + 1, groups.max() + 1, _BANDS, self.ages.shape[1]
        cells = np.ravel_multi_index((batches[:, None], groups[:, None], bands, np.arange(shape[3])), shape).ravel()
        observed, expected = (np.bincount(cells, each.ravel()) for each in (self.observed, self.expected))
        seen = np.flatnonzero(expected > 0)
        lot, group, band, year = np.unravel_index(seen, shape)
        age, members = (band[:, None] + 0.5) / _BANDS, np.eye(shape[1])[group]
        hats = (1 - np.abs(age * (_KNOTS - 1) - np.arange(_KNOTS))).clip(0)
        started = age + year[:, None] * self.step / oldest
        of_lots = [] if lots is None else [np.eye(shape[0])[lot], (started - started.mean()) / started.std()]
        design = np.hstack([np.eye(shape[3])[year], *of_lots, hats, members, members * age])
        return design, observed[seen], expected[seen]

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
    return ByYear(step, (edges[:, 1:] + edges[:, :-1]) / 2, observed, expected)


def _prior_sds(design: np.ndarray, first: np.ndarray) -> np.ndarray:
    """Those of the first columns, with the others free."""
    return np.r_[first, np.full(design.shape[1] - len(first), _FREE)]


def _log_marginals(design: np.ndarray, counts: np.ndarray, exposures: np.ndarray, sds: np.ndarray) -> np.ndarray:
    """Under each row of prior `sds`. The likelihood is taken as quadratic around a fit under moderate ones."""
    effects = _poisson_regression(design, counts, exposures, np.maximum(np.median(sds, axis=0), 0.5))
    means = exposures * np.exp(design @ effects)
    information = (design.T * means) @ design
    pull = information @ effects + (counts - means) @ design
    roots = (np.linalg.cholesky(information * np.outer(sd, sd) + np.eye(len(sd))) for sd in sds)
    return np.array(
        [
            (solve_triangular(root, sd * pull, lower=True) ** 2).sum() / 2 - np.log(np.diag(root)).sum()
            for root, sd in zip(roots, sds, strict=True)
        ]
    )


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
