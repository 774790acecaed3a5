"""From a formula and a table to clean, merged rows: the one way into every estimator."""

from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.data.covariates import Covariates
from jaxsurv.data.design import Design
from jaxsurv.data.events import number_causes
from jaxsurv.data.expressions import quote_name, split_formula
from jaxsurv.data.kinds import read_columns
from jaxsurv.data.merging import distinct_rows
from jaxsurv.data.response import Response
from jaxsurv.data.right_side import RightSide
from jaxsurv.data.selection import Selection, covariate_frame, formula_frame
from jaxsurv.data.spells import warn_of_overlaps
from jaxsurv.errors import DataError, Faults, name_rows


@dataclass(frozen=True)
class Sample:
    """The distinct rows that a fit used, in an order that does not depend on the table's.

    Attributes:
        formula: The formula as the user wrote it.
        lower: With `upper`, the interval that holds the lifetime. Equal ends are an exact time.
        upper: Infinite for a right-censored row.
        entry: The age at which observation began.
        x: The encoded covariates.
        weights: The total weight of each distinct row.
        counts: How many independent units share that weight. Only sampling weights make the two differ.
        covariates: How `x` was made.
        labels: The labels of the table's rows that were used.
        positions: The distinct row that each of those became.
        row_weights: The weight of each of those.
        robust: Whether errors must be sandwich or bootstrap errors: under sampling weights, or clusters.
        notes: How many rows were left out, without their labels, and the unit of durations.
        time_name: The name of the time, for an axis.
        clusters: Each distinct row's cluster, numbered from 0, if the formula has `cluster()`.
        in_service: The data's column of that name, for the rows that were used, if it holds booleans.
        causes: The labels of the competing causes, if there are any.
        cause: With `censored=`, each distinct row's position among them: -1 if censored, -2 if unknown.
    """

    formula: str
    lower: np.ndarray
    upper: np.ndarray
    entry: np.ndarray
    x: np.ndarray
    weights: np.ndarray
    counts: np.ndarray
    covariates: Covariates
    labels: pd.Index
    positions: np.ndarray
    row_weights: np.ndarray
    robust: bool
    notes: list[str]
    time_name: str = "Time"
    clusters: np.ndarray | None = None
    in_service: np.ndarray | None = None
    causes: list[Any] = field(default_factory=list)
    cause: np.ndarray | None = None

    @property
    def exact(self) -> np.ndarray:
        return self.lower == self.upper

    @property
    def failed(self) -> np.ndarray:
        """Whether the event was seen to happen, at a known time or not."""
        return np.isfinite(self.upper)

    @property
    def bounded(self) -> np.ndarray:
        """Whether the row is left- or interval-censored."""
        return self.failed & ~self.exact

    @property
    def last(self) -> np.ndarray:
        """The last finite time of each row."""
        return np.where(self.failed, self.upper, self.lower)

    @property
    def unit_weight(self) -> float:
        """The mean sampling weight, or 1 for counts."""
        return float(self.weights.sum() / self.counts.sum())

    @property
    def independent_units(self) -> float:
        """How many clusters there are, or else how many units."""
        return float(self.counts.sum() if self.clusters is None else self.clusters.max() + 1)

    @property
    def design(self) -> Design:
        return self.covariates.designs[0]

    @property
    def has_spells(self) -> bool:
        """Whether the rows look like pieces of lifetimes: each that starts late does so where another was censored."""
        late, censored = self.entry > 0, ~self.failed
        if not late.any():
            return False
        position = np.unique(np.r_[self.entry[late], self.lower[censored]], return_inverse=True)[1]
        return bool((np.bincount(position, np.r_[-self.counts[late], self.counts[censored]]) >= 0).all())

    def require_right_censored(self, estimator: str, alternative: str) -> None:
        if (rows := self.bounded[self.positions]).any():
            raise DataError(
                f"{estimator} needs exact or right-censored times, but there is left or interval censoring in "
                f"{name_rows(self.labels[rows])}. Use {alternative}."
            )

    def require_events(self, estimator: str) -> None:
        if not self.failed.any():
            raise DataError(f"There are no events, so {estimator} has nothing to fit. Check the event column.")


def prepare(
    formula: str | Response,
    data: Any,
    weights: Any = None,
    *,
    robust: bool = False,
    kind: type[Design] = Design,
    second: str | None = None,
    specials: Collection[str] = (),
    strata_as_second: bool = False,
    censored: Any = None,
) -> Sample:
    """Evaluate, validate and merge.

    Args:
        formula: A formula, or a response whose covariates are all of `data`.
        data: The table.
        weights: A column's name, or a number for each row.
        robust: Whether those are sampling weights.
        kind: What encodes the right-hand side.
        second: Another right-hand side, for a scale.
        specials: Those of "strata", "cluster" and "offset" that the caller supports.
        strata_as_second: Whether strata become a categorical term of the second design.
        censored: The label or labels of censoring, if the events are labels of competing causes.
    """
    if isinstance(formula, str):
        left, right = split_formula(formula, "Surv(time, event) ~ age + sex")
        frame, text = formula_frame(data), formula
    else:
        frame = covariate_frame(formula, data, weights)
        right, text = " + ".join(map(quote_name, frame.columns)) or "1", f"response ~ {' + '.join(frame.columns) or 1}"
    side = RightSide.read([right, *filter(None, [second])], frame.columns, kind, specials, strata_as_second)
    table, faults = read_columns(frame, side.columns), Faults()
    response = left if isinstance(formula, str) else formula
    rows = Selection.of(response, frame, weights, side.missing(table), censored, faults)
    rows.require_some(frame, side.columns, faults)
    if not rows.keep.all():  # a column may have another kind without the rows that are left out
        table = read_columns(frame[rows.keep], side.columns)
    with faults.gathering():
        clusters = side.clusters(table)
    with faults.gathering():
        covariates, x = side.learn(table, None if robust or (rows.weights == 1).all() else rows.weights)
    faults.refuse()
    rows.warn()
    if clusters is not None:
        warn_of_overlaps(rows.response, clusters)
    return _merge(text, rows, covariates, x, clusters, bool(robust))


def prepare_for(
    covariates: Covariates, response: str | Response, data: Any, weights: Any = None, *, censored: Any = None
) -> Sample:
    """Read held-out rows under a fit's covariates. `response` is a `Response` or the left of a formula."""
    if isinstance(response, str):
        response = split_formula(f"{response} ~ 1", "Surv(time, event)")[0]
        frame = formula_frame(data)
    else:
        frame = covariate_frame(response, None if data is None else covariates.frame(data), weights, own=data)
    x, faults = covariates.encode(frame), Faults()
    rows = Selection.of(response, frame, weights, np.isnan(x).any(axis=1), censored, faults)
    rows.require_some(frame, covariates.columns, faults)
    faults.refuse()
    rows.warn()
    text = f"{response if isinstance(response, str) else 'response'} ~ {covariates.designs[0].text}"
    return _merge(text, rows, covariates, x[rows.keep], None, robust=False)


def _merge(
    formula: str, rows: Selection, covariates: Covariates, x: np.ndarray, clusters: np.ndarray | None, robust: bool
) -> Sample:
    response = rows.response
    causes, cause = ([], None) if rows.cause is None else number_causes(rows.cause, np.isfinite(response.upper))
    apart = [values for values in (rows.weights if robust else None, cause, clusters) if values is not None]
    first, positions = distinct_rows([response.lower, response.upper, response.entry, *x.T, *apart])
    totals = np.bincount(positions, rows.weights)
    return Sample(
        formula=formula,
        lower=response.lower[first],
        upper=response.upper[first],
        entry=response.entry[first],
        x=x.take(first, axis=0),
        weights=totals,
        counts=np.bincount(positions).astype(float) if robust else totals,
        covariates=covariates,
        labels=response.labels,
        positions=positions,
        row_weights=rows.weights,
        robust=robust or clusters is not None,
        notes=rows.notes,
        time_name=response.time_name,
        clusters=None if clusters is None else clusters[first],
        in_service=rows.in_service,
        causes=causes,
        cause=None if cause is None else cause[first],
    )
