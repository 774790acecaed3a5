"""Turnbull's nonparametric maximum likelihood estimate."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxsurv import core
from jaxsurv.core.turnbull import Cover
from jaxsurv.data.response import TIE, Response
from jaxsurv.data.sample import Sample
from jaxsurv.errors import ConvergenceError, require_choice
from jaxsurv.estimators.groups import GroupFit, first_zero, group_notes, members, prepare_groups
from jaxsurv.fits.batches import Task
from jaxsurv.fits.compiling import bucket, pad
from jaxsurv.fits.fit import Fit
from jaxsurv.fits.queries import Query
from jaxsurv.fits.tables import Table


class Unidentified(Fit):
    """A fit that knows how much mass each innermost interval holds, but not where inside it."""

    mass_at: str

    def unidentified(self, times: Any, newdata: Any = None, *, given: Any = None) -> tuple[np.ndarray, np.ndarray]:
        """The lowest and the highest survival among the curves that fit the data equally well.

        This is no confidence band: it holds no sampling error, and more units need not narrow it.
        """
        early, late = (replace(self, mass_at=end) for end in ("left", "right"))  # type: ignore[call-arg]

        def extremes(block: Query) -> np.ndarray:
            soonest, latest = (fit._curves(self._estimates, block.x) for fit in (early, late))
            # Of the interval that holds the age survived, as much or as little as possible is yet to come.
            zero = np.zeros_like(block.ages)
            passed = soonest.between(zero, block.ages), latest.between(zero, block.ages)
            with np.errstate(invalid="ignore"):
                straddling = np.nan_to_num(passed[0] - passed[1], nan=0, posinf=np.inf)
                most = soonest.between(block.ages, block.times) + np.where(block.times > block.ages, straddling, 0)
                least = np.nan_to_num(latest.between(block.ages, block.times) - straddling, nan=0, posinf=np.inf)
            lowest = np.where(block.times > soonest.end() * (1 + TIE), 0, np.exp(-most))
            return np.concatenate([lowest, np.exp(-np.maximum(least, 0))])

        lowest, highest = self._answer(self._query("survival", times, newdata, given), extremes, 2)
        return lowest, highest


@dataclass(frozen=True, repr=False, eq=False)
class TurnbullFit(GroupFit, Unidentified):
    """What `turnbull` returns.

    Attributes:
        loglik: The maximum of the log-likelihood, summed over the groups.
        mass_at: The end of each innermost interval at which the curve falls.
    """

    loglik: float
    mass_at: str

    _title = "Turnbull"

    @property
    def intervals(self) -> pd.DataFrame:
        """For each group, the intervals (`left`, `right`] that hold `mass`. Equal ends are an exact time."""
        frames = []
        for name, ends, jumps, last in zip(
            self.groups, self._grids, self._split(self._estimate), self._ends, strict=True
        ):
            left, right = np.r_[ends[:, 0], last], np.r_[ends[:, 1], np.inf]
            mass = np.exp(-np.r_[0, np.cumsum(jumps)]) * -np.expm1(-np.r_[jumps, np.inf])
            frames.append(pd.DataFrame({"group": name, "left": left, "right": right, "mass": mass})[mass > 0])
        return pd.concat(frames, ignore_index=True)

    def _tasks(self) -> list[Task]:
        return [turnbull_task(self._sample, rows)[0] for rows in self._members]

    def _group_table(self, group: int, values: np.ndarray) -> Table:
        return interval_table(self._grids[group], values, self._ends[group], self.mass_at)

    def _facts(self) -> dict[str, str]:
        return {"Log-likelihood": f"{self.loglik:.3f}", "Mass": f"at the {self.mass_at} end of each innermost interval"}


def turnbull(
    formula: str | Response, data: Any = None, *, weights: Any = None, robust: bool = False, mass_at: str = "left"
) -> TurnbullFit:
    """The nonparametric maximum likelihood estimate, one curve for each group. Any censoring, and entry.

    Args:
        formula: Such as `"Interval(lower, upper) ~ group"`; or a `Surv` or `Interval` of arrays.
        data: A pandas or polars frame or a dict of arrays; without a formula, the groups.
        weights: How many units each row stands for: a column name or an array.
        robust: Treat the weights as sampling weights in the bootstrap behind the bands.
        mass_at: Whether the curve falls just after the "left" end of each innermost interval or at the "right" one.
    """
    require_choice("mass_at", mass_at, ("left", "right"))
    sample = prepare_groups(formula, data, weights, robust)
    grids, jumps, logliks = zip(*(solve(sample, rows) for rows in members(sample)), strict=True)
    notes = group_notes(sample, [first_zero(ends[:, 1], found) for ends, found in zip(grids, jumps, strict=True)])
    return TurnbullFit(sample, np.concatenate(jumps), list(grids), notes, float(sum(logliks)), mass_at)


def solve(sample: Sample, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """The innermost intervals of some rows, the jumps in them, and the log-likelihood."""
    task, ends = turnbull_task(sample, rows)
    found = require_converged(replace(task, keep=slice(len(ends) + 1)).run(sample.weights[None])[0])
    return ends, found[1:], found[0]


def turnbull_task(sample: Sample, rows: np.ndarray) -> tuple[Task, np.ndarray]:
    """The solver for some rows, and their bounded innermost intervals as (left, right) pairs."""
    rows = rows[np.argsort(sample.last[rows], kind="stable")]  # in this order the solver's passes stay in the cache
    times: Any = (sample.lower[rows], sample.upper[rows], sample.entry[rows])
    left, right, cover = core.innermost_intervals(*times)
    count, size = int(np.isfinite(right).sum()), bucket(len(rows))
    ends = np.column_stack([np.where(np.nextafter(left, np.inf) == right, right, left), right])[:count]
    padded = Cover(*(pad(np.asarray(part, np.int32), size) for part in cover))
    return Task(_jumps, (padded,), rows, size, slice(1, count + 1), {"size": bucket(count + 1)}, cost=64), ends


def require_converged(values: np.ndarray) -> np.ndarray:
    if np.isnan(values).any():
        raise ConvergenceError(
            "The Turnbull solver stopped short of the KKT condition. The likely cause is weights that span many "
            "orders of magnitude; with a kernel, use a wider bandwidth."
        )
    return values


def interval_table(ends: np.ndarray, jumps: np.ndarray, last: float, mass_at: str) -> Table:
    if mass_at == "right":
        return Table.of_steps(ends[:, 1], jumps, last)
    return Table.of_steps(ends[:, 0], jumps, last, just_after=ends[:, 0] < ends[:, 1])


def _jumps(weights: jax.Array, cover: Cover, size: int) -> jax.Array:
    found = core.turnbull(cover, weights, size)
    return jnp.where(found.converged & (weights.sum() > 0), jnp.concatenate([found.loglik[None], found.jumps]), jnp.nan)
