"""From a formula and a table to clean, merged rows: the one way into every estimator."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.data.covariates import Covariates, choose_profiles, complete_rows, is_matrix
from jaxsurv.data.design import Design, parse
from jaxsurv.data.frames import as_frame, as_series, column, find_column, numbers, shared_index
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
    def last(self) -> np.ndarray:
        """The last finite time of each row."""
        return np.where(self.failed, self.upper, self.lower)

    @property
    def design(self) -> Design:
        return self.covariates.designs[0]

    def require_right_censored(self, estimator: str, alternative: str) -> None:
        if (rows := (self.failed & ~self.exact)[self.positions]).any():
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
        response, frame, row_weights = (
            response.take(~idle),
            frame[list({find_column(frame, name): 0 for name in columns})][keep],
            row_weights[keep],
        )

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


def split_formula(formula: str, example: str) -> tuple[str, str]:
    """The two sides of a formula, split at the first `~` outside brackets and quotes."""
    depth, quote = 0, ""
    for position, character in enumerate(formula):
        if quote or character in "`'\"":
            quote = "" if character == quote else quote or character
        elif character == "~" and depth == 0 and formula[position + 1 :].strip():
            return formula[:position].strip(), formula[position + 1 :].strip()
        else:
            depth += (character in "([") - (character in ")]")
    raise DataError(f"The formula {formula!r} needs closed brackets and two sides, as in {example!r}.")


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


def read_column(values: Any, frame: pd.DataFrame, option: str) -> np.ndarray:
    """An option that is a column name, one number for all rows or one for each."""
    if isinstance(values, str):
        return numbers(column(frame, values), values)
    if np.ndim(values) == 0:
        values = [values] * len(frame)
    if len(values) != len(frame):
        raise DataError(f"{option} has {len(values):,} values for {len(frame):,} rows.")
    shared_index([frame, values], len(frame))
    return numbers(as_series(values, option), option)


def read_weights(weights: Any, frame: pd.DataFrame) -> np.ndarray:
    if weights is None:
        return np.ones(len(frame))
    values = read_column(weights, frame, "weights")
    if (bad := (values < 0) | np.isinf(values)).any():
        raise DataError(
            f"{weights if isinstance(weights, str) else 'weights'} is negative or infinite in "
            f"{name_rows(frame.index[bad])}. Weights count units; 0 leaves a row out."
        )
    return values


def _left_out(missing: pd.Index, idle: pd.Index) -> list[str]:
    parts = [
        f"{len(rows):,} {'row' if len(rows) == 1 else 'rows'} {why} ({name_rows(rows)})"
        for rows, why in ((missing, "with a missing value"), (idle, "without follow-up"))
        if len(rows)
    ]
    return [f"Left out {' and '.join(parts)}."] if parts else []


def distinct_rows(columns: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """One position for each distinct row, and for every row the number of its distinct row."""
    length = len(columns[0])
    columns = [values for values in columns if length and values.min() < values.max()]
    if length <= 1 << 15 and columns:
        order = np.lexsort(columns[::-1])
    else:  # one sort by a hash is far quicker; a collision could only leave two equal rows apart
        key = np.zeros(length, np.uint64)
        for values in columns:
            key = (key ^ (key >> np.uint64(29)) ^ (values + 0.0).view(np.uint64)) * np.uint64(0x9E3779B97F4A7C15)
        order = np.argsort(key)
    is_first = np.arange(length) == 0
    for values in columns:
        ordered = values[order]
        is_first[1:] |= ordered[1:] != ordered[:-1]
    positions = np.empty(length, np.intp)
    positions[order] = np.cumsum(is_first) - 1
    return order[is_first], positions
