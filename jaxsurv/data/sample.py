"""From a formula and a table to clean, merged rows: the one way into every estimator."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.data.covariates import Covariates, choose_profiles, complete_rows, is_matrix
from jaxsurv.data.design import Design, parse
from jaxsurv.data.expressions import split_formula
from jaxsurv.data.frames import as_frame, find_column, read_weights, shared_index
from jaxsurv.data.merging import distinct_rows
from jaxsurv.data.response import Response, read_response, validate
from jaxsurv.errors import DataError, name_rows, warn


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
        robust: Whether the weights are sampling weights.
        notes: What was left out.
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
    def design(self) -> Design:
        return self.covariates.designs[0]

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
) -> Sample:
    """Evaluate, validate and merge. `kind` encodes the right-hand side, and `second` is another one."""
    response, frame, right, text = _split(formula, data)
    sides = [right] if second is None else [right, second]
    columns = list(dict.fromkeys(name for side in sides for name in parse(side).columns))
    row_weights = read_weights(weights, frame)

    present = ~np.isnan(response.lower + response.entry + row_weights) & ~np.isnan(response.upper)
    missing = ~(present & complete_rows(frame, columns)) & (row_weights != 0)
    keep = ~missing & (row_weights != 0)
    response = validate(response if keep.all() else response.take(keep))
    idle = (response.lower == response.entry) & ((response.upper == response.entry) | np.isinf(response.upper))
    notes = _left_out(frame.index[missing], response.labels[idle])
    keep[keep] = ~idle
    if not keep.any():
        empty = [f"The column {name!r} is empty." for name, cells in frame.items() if len(cells) and cells.isna().all()]
        raise DataError(" ".join(["No rows with a positive weight are left to fit.", *notes, *empty[:3]]))
    for note in notes:
        warn(note)
    if not keep.all():
        used = list(dict.fromkeys(find_column(frame, name) for name in columns))
        response, frame, row_weights = response.take(~idle), frame[used][keep], row_weights[keep]

    designs, matrices = zip(*(kind.learn(side, frame) for side in sides), strict=True)
    if kind is Design and any(design.names[:1] != ["Intercept"] for design in designs):
        raise DataError("The model needs its intercept or baseline. Remove '0 +' or '- 1' from the formula.")
    x = np.hstack(matrices) if second else matrices[0]
    keys = [response.lower, response.upper, response.entry, *x.T, *([row_weights] if robust else [])]
    first, positions = distinct_rows(keys)
    totals = np.bincount(positions, row_weights)
    return Sample(
        formula=text,
        lower=response.lower[first],
        upper=response.upper[first],
        entry=response.entry[first],
        x=x.take(first, axis=0),
        weights=totals,
        counts=np.bincount(positions).astype(float) if robust else totals,
        covariates=Covariates(list(designs), *choose_profiles(frame, columns)),
        labels=response.labels,
        positions=positions,
        row_weights=row_weights,
        robust=bool(robust),
        notes=notes,
    )


def _split(formula: str | Response, data: Any) -> tuple[Response, pd.DataFrame, str, str]:
    """The response, the table of covariates, the right-hand side and the whole formula."""
    if isinstance(formula, str):
        left, right = split_formula(formula, "Surv(time, event) ~ 1")
        frame = as_frame(data)
        return read_response(left, frame), frame, right, formula
    if not isinstance(formula, Response):
        raise DataError("The first argument must be a formula, js.Surv(...) or js.Interval(...).")
    if data is None:
        frame = pd.DataFrame(index=formula.labels)
    elif is_matrix(data):
        frame = pd.DataFrame(np.asarray(data)).add_prefix("x")
    else:
        frame = data.to_frame() if isinstance(data, pd.Series) else as_frame(data)
    if len(frame) != len(formula.labels):
        raise DataError(f"The response has {len(formula.labels):,} rows, but the covariates have {len(frame):,}.")
    if isinstance(data, pd.DataFrame | pd.Series) and not isinstance(formula.labels, pd.RangeIndex):
        shared_index([data, pd.Series(0, index=formula.labels)], len(frame))
    frame = frame.rename(columns=str).set_axis(formula.labels)
    right = " + ".join(f"`{name}`" for name in frame.columns) or "1"
    return formula, frame, right, f"response ~ {right.replace('`', '')}"


def _left_out(missing: pd.Index, idle: pd.Index) -> list[str]:
    parts = [
        f"{len(rows):,} {'row' if len(rows) == 1 else 'rows'} {why} ({name_rows(rows)})"
        for rows, why in ((missing, "with a missing value"), (idle, "without follow-up"))
        if len(rows)
    ]
    return [f"Left out {' and '.join(parts)}."] if parts else []
