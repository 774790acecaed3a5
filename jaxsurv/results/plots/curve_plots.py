"""The chart of a result's curves."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv import caps
from jaxsurv.data.grouping import Grouping
from jaxsurv.data.response import TIE
from jaxsurv.errors import DataError, require_choice, unheard
from jaxsurv.parts import Parts
from jaxsurv.plotting.curve_bands import Chart, Curve
from jaxsurv.prediction.queries import read_points
from jaxsurv.questions.at_risk import has_groups, risk_table, rows_with
from jaxsurv.results.labels import curve_labels
from jaxsurv.results.plots.overlay import has_overlay, turnbull_overlay

MOST_ROWS = 50
MOST_STEPS = 1000
MOST_AT_RISK = 8  # curves, for the numbers at risk to be printed unasked
MOST_MARKS = 200
_AXIS_NAMES = {"exit": "Age", "stop": "Time", "end": "Time"}  # columns that name an end of a row, and not its scale


def label_band(level: float, simultaneous: bool) -> str:
    return f"{100 * level:g}% {'simultaneous' if simultaneous else 'pointwise'} band"


def chart(
    parts: Parts,
    what: str,
    newdata: Any,
    times: Any,
    given: Any,
    level: float | None,
    simultaneous: bool,
    overlay: bool = True,
) -> Chart:
    """The curves with their bands. `overlay` adds the nonparametric estimate, or the range that it leaves open."""
    study, family, overlay = parts.study, parts.family, overlay and parts.rows is not None
    rows, x = curve_rows(parts, newdata)
    start = 0.0 if given is None else caps.require_between("given", given, 0, np.inf, closed=True)
    with unheard():  # the prediction below gives them
        curves = family.curves(parts.estimates[:1], x)
    ends = np.broadcast_to(curves.end(), (1, len(x), 1))[0, :, 0]
    is_step = curves.steps() is not None
    times = _ages(parts, curves if is_step else None, start, ends.max(), what) if times is None else times
    ages = np.sort(read_points(times, "times"))
    query = parts.query("cumulative_hazard" if what == "loglog" else what, ages, rows, given)

    def until_ends(values: np.ndarray) -> np.ndarray:
        return np.where(ages <= ends[:, None] * (1 + 3 * TIE), values, np.nan)

    bands = ranges = overlays = [None] * len(x)
    if level is None or what == "loglog":
        values, band_label = until_ends(parts.predict(query)), None
    else:
        band = until_ends(parts.band(query, caps.require_between("level", level, 0, 1), simultaneous))
        values, bands = band[0], list(band[1:].swapaxes(0, 1))
        band_label = label_band(level, simultaneous)
    if what == "loglog":
        values = np.log(np.where((values > 0) & np.isfinite(values), values, np.nan))
    if what == "survival" and overlay and parts.unidentified and parts.sample.bounded.any():
        with unheard():
            ranges = list(until_ends(parts.answer(query, parts.unidentified, 2, 1)).swapaxes(0, 1))
    if what == "survival" and overlay and has_overlay(parts):
        overlays = [turnbull_overlay(parts, row, start, ages[-1]) for row in x]  # type: ignore[misc]

    labels, assumed = curve_labels(rows, shown_columns(parts, rows))
    return Chart(
        title=family.title,
        what=what,
        ages=ages,
        curves=list(map(Curve, labels, values, bands, ranges, overlays)),
        is_step=is_step,
        band_label=band_label,
        given=max(start, study.first_entry if family.starts_at_entry else 0),
        data_end=study.last_age if family.has_hazard and ages[-1] >= study.last_age else None,
        units=study.units,
        time_name=_AXIS_NAMES.get(study.time_name, study.time_name),
        assumed=assumed,
    )


def annotated(
    parts: Parts, plain: Chart, newdata: Any, at_risk: bool | str | None, marks: bool | None, is_new: bool
) -> Chart:
    """Add the numbers at risk and the marks of censoring. None adds them where they are usual and there is room."""
    if isinstance(at_risk, str):
        require_choice("at_risk", at_risk, (True, False, "events"))
    if parts.rows is None and not (at_risk or marks):
        return plain
    if not has_groups(parts.study):
        if at_risk or marks:
            raise DataError(
                "Numbers at risk and censoring marks belong to groups, and this fit's covariates make none."
            )
        return plain
    sample, x = parts.sample, curve_rows(parts, newdata)[1]
    is_usual = isinstance(sample.design, Grouping) and plain.what in ("survival", "incidence", "cumulative_hazard")
    curves = plain.curves
    if marks or (marks is None and is_usual and plain.is_step):
        censored = [np.unique(sample.lower[rows][~sample.failed[rows]]) for rows in (rows_with(sample, r) for r in x)]
        if marks or max(map(len, censored)) <= MOST_MARKS:
            curves = [curve._replace(censored=ages) for curve, ages in zip(curves, censored, strict=True)]
    has_table = is_usual and is_new and len(x) <= MOST_AT_RISK if at_risk is None else at_risk
    table = partial(risk_table, sample, x, at_risk == "events", parts.family.cause)
    return replace(plain, curves=curves, at_risk=table if has_table else None)


def curve_rows(parts: Parts, newdata: Any) -> tuple[pd.DataFrame, np.ndarray]:
    """A row for each curve, as a frame and encoded."""
    covariates = parts.study.covariates
    rows = pd.DataFrame(covariates.profiles or None, index=None if covariates.profiles else [0])
    rows = rows if newdata is None else covariates.frame(newdata)
    if not 0 < len(rows) <= (MOST_ROWS if newdata is not None else caps.GROUPS):
        raise DataError(f"A plot takes 1 to {MOST_ROWS} rows of newdata, one for each curve, not {len(rows):,}.")
    x = covariates.encode(rows)
    if np.isnan(x).any():
        raise DataError("newdata has a missing value, so one of the curves cannot be drawn.")
    return rows, x


def _ages(parts: Parts, steps: Any, start: float, end: float, what: str) -> np.ndarray:
    """A grid over the data; for step curves, the ages just after their steps."""
    study = parts.study
    first, last = max(start, study.first_entry), min(study.last_age, end)
    last = last if first < last else 2 * first
    if steps is not None and parts.family.as_units:  # each age costs a pass over all the units, so fewer are drawn
        times = study.event_ages[(study.event_ages >= first) & (study.event_ages <= last)]
        return np.unique(np.r_[times[:: 1 + len(times) // 200] * (1 + 2 * TIE), np.linspace(first, last, 51)])
    if steps is not None:
        times = np.union1d(steps.steps(), steps.end())
        if parts.unidentified:
            times = np.unique(np.r_[times, study.exit_ages, parts.sample.lower])
        times = times[(times >= first) & (times <= last)] * (1 + 2 * TIE)
        ages = np.unique(
            np.r_[first, times[:: 1 + len(times) // MOST_STEPS], np.nextafter(first, np.inf) * (1 + 2 * TIE), last]
        )
        return ages[ages > 1e-100 * last] if what == "loglog" else ages  # a step at time 0 is off a logarithmic axis
    if what == "loglog":
        return np.geomspace(max(study.exit_ages[0], first), last, 200)
    return np.linspace(first, last, 201)[int(what in ("hazard", "density") and first == 0) :]


def shown_columns(parts: Parts, rows: pd.DataFrame) -> list[str]:
    """The fit's covariates; for a population, the columns that are set."""
    return parts.study.covariates.columns or ([] if parts.study.covariates.discrete else list(rows.columns))
