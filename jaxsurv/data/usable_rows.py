"""Which rows of a table a fit can use, and what is said of the others."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from jaxsurv.data.column_kinds import truths
from jaxsurv.data.covariates import as_matrix, is_matrix
from jaxsurv.data.frames import as_frame, as_series, column, is_records, matching_columns, read_weights
from jaxsurv.data.left_side import read_response
from jaxsurv.data.pairing import own_labels, require_paired
from jaxsurv.data.response import TIE, Response
from jaxsurv.data.spells import join_spells
from jaxsurv.data.validation import apply_censoring, validate
from jaxsurv.errors import DataError, Faults, name_rows, warn

IN_SERVICE = "in_service"


def formula_frame(data: Any) -> pd.DataFrame:
    if data is None:
        raise DataError("A formula needs the table that holds its columns, as the second argument.")
    return as_frame(data)


def covariate_frame(response: Any, data: Any, weights: Any, own: Any = None) -> pd.DataFrame:
    """The covariates beside a `Response`, paired with it by position. `own` is what `data` was made from."""
    if not isinstance(response, Response):
        raise DataError(
            "The first argument must be a formula, js.Surv(...) or js.Interval(...). Name the columns of the duration "
            'and the event in the formula, as in js.cox("Surv(time, event) ~ age + sex", data).'
        )
    if data is None:
        frame = pd.DataFrame(index=response.labels)
    elif is_matrix(data):
        if (matrix := as_matrix(data)).ndim > 2:
            raise DataError(f"The covariates must be a matrix, but their shape is {matrix.shape}.")
        frame = pd.DataFrame(matrix).add_prefix("x")
    elif hasattr(data, "__array__") and not (hasattr(data, "columns") or is_records(data)) and np.ndim(data) == 1:
        frame = as_series(data, "The covariate").to_frame()
    else:
        frame = as_frame(data)
    if len(frame) != len(response.labels):
        raise DataError(f"The response has {len(response.labels):,} rows, but the covariates have {len(frame):,}.")
    own = data if own is None else own
    inputs = [*(own.values() if isinstance(own, Mapping) else [own]), weights]
    require_paired([*[response.labels] * response.has_labels, *own_labels(inputs, len(frame))])
    return frame.rename(columns=str).set_axis(response.labels)


@dataclass(frozen=True)
class Selection:
    """The usable rows of a table.

    Attributes:
        keep: Whether each row of the table is used. The next four are of those rows.
        response: The validated lifetimes.
        weights: The rows' weights.
        cause: The labels of competing causes, if there are any.
        in_service: The table's column of that name, if it holds booleans. With `id=` it marks only last spells.
        left_out: The labels of the rows that are left out, by reason.
        columns: The columns that the response reads.
    """

    keep: np.ndarray
    response: Response
    weights: np.ndarray
    cause: pd.Series | None
    in_service: np.ndarray | None
    left_out: dict[str, pd.Index]
    columns: list[str]

    @classmethod
    def of(
        cls,
        left: str | Response,
        frame: pd.DataFrame,
        weights: Any,
        lacking: np.ndarray,
        censored: Any,
        faults: Faults,
        takes_zero: bool = True,
    ) -> Self:
        """`lacking` marks the rows that miss a covariate. Impossible rows are kept, and added to `faults`.

        Unless the method `takes_zero`, an event at time 0 is one of those.
        """
        if isinstance(left, str):
            response, columns = read_response(left, frame, faults, labelled=censored is not None)
        else:
            response, columns = left, []
            weights = weights.array if isinstance(weights, pd.Series) else weights  # `covariate_frame` paired them
        cause = None
        if censored is not None:
            if response.cause is not None and response.cause.isna().all():
                faults.refuse()  # the labels could not be read
            response, cause = replace(apply_censoring(response, censored, faults), cause=None), response.cause
        row_weights = read_weights(weights, frame, faults)
        absent = np.isnan(response.lower) | np.isnan(response.upper) | np.isnan(response.entry + row_weights)
        absent |= False if response.truncation is None else np.isnan(response.truncation)
        in_service, is_redundant = _in_service(frame), np.zeros(len(frame), bool)
        if response.subject is not None:
            absent |= response.subject.isna().to_numpy()
            response, in_service, is_redundant = join_spells(response, ~absent, in_service, faults)
        # After a fault, the rows that it emptied are still searched for other faults.
        missing = (lacking if faults.messages else lacking | absent) & (row_weights != 0) & ~is_redundant
        keep = ~missing & (row_weights != 0) & ~is_redundant
        response = _truncated(validate(response if keep.all() else response.take(keep), faults, takes_zero), faults)
        idle = (response.lower == response.entry) & ((response.upper == response.entry) | np.isinf(response.upper))
        if response.has_other_events_at_zero or (response.upper == 0).any():
            idle &= response.entry > 0  # the units that were censored at 0 were at risk then
        left_out = {"with a missing value": frame.index[missing], "without follow-up": response.labels[idle]}
        if idle.any():
            keep[keep], response = ~idle, response.take(~idle)
        return cls(
            keep,
            response,
            row_weights[keep],
            None if cause is None else cause[keep],
            None if in_service is None else in_service[keep],
            {why: rows for why, rows in left_out.items() if len(rows)},
            [*columns, weights] if isinstance(weights, str) else columns,
        )

    @property
    def notes(self) -> list[str]:
        """What a summary repeats. It is saved, so it names no row."""
        return self._left_out(named=False) + ["Durations are counted in days."] * self.response.from_durations

    def warn(self, covariates: pd.DataFrame | None = None) -> None:
        """A column of the `covariates` that is often empty is named."""
        for message in self._left_out(named=True):
            shares = pd.Series() if covariates is None else covariates.isna().mean()
            culprits = [
                f" {name} is empty in {share:.0%} of the rows." for name, share in shares.items() if share > 0.2
            ]
            warn(message + "".join(culprits[:3]))

    def require_some(self, frame: pd.DataFrame, columns: list[str], faults: Faults) -> None:
        if self.keep.any():
            return
        faults.refuse()
        used = dict.fromkeys([*self.columns, *columns])
        empty = [f"The column {name!r} is empty." for name in used if len(frame) and column(frame, name).isna().all()]
        raise DataError(" ".join(["No rows with a positive weight are left to fit.", *self._left_out(True), *empty]))

    def _left_out(self, named: bool) -> list[str]:
        parts = [
            f"{len(rows):,} {'row' if len(rows) == 1 else 'rows'} {why}{f' ({name_rows(rows)})' if named else ''}"
            for why, rows in self.left_out.items()
        ]
        return [f"Left out {' and '.join(parts)}."] if parts else []


def _truncated(response: Response, faults: Faults) -> Response:
    """A unit that is in the data only because it failed by some age did so, even if it was last seen working."""
    if response.truncation is None:
        return response
    limit, failed = response.truncation * (1 + TIE), np.isfinite(response.upper)
    if (late := (response.lower > limit) | (~failed & (response.lower >= response.truncation))).any():
        faults.add(
            f"{response.names[0]} is past truncated_at in {name_rows(response.labels[late])}. That is the age by which "
            "a unit had to fail to be in the data, so correct or remove such rows."
        )
    if (censored := ~failed & np.isfinite(limit) & ~late).any():
        faults.add(
            f"The unit is censored in {name_rows(response.labels[censored])}, yet truncated_at says that it failed by "
            "then. If units that did not fail are in the data, leave truncated_at out. If it did fail, write an "
            "Interval that ends at that age."
        )
    truncation = np.maximum(response.truncation, response.lower)
    return replace(response, upper=np.minimum(response.upper, truncation), truncation=truncation)


def _in_service(frame: pd.DataFrame) -> np.ndarray | None:
    """Which rows are in service, if a column says so."""
    if len(matching_columns(frame.columns, IN_SERVICE)) != 1:
        return None
    coded = truths(column(frame, IN_SERVICE))
    return None if (coded < 0).any() or np.isnan(coded).all() else coded == 1
