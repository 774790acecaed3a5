"""From a result's parts to the charts of its curves: plain, as contrasts, on probability paper, or as costs."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxsurv import caps
from jaxsurv.curves.queries import CURVES, read_points
from jaxsurv.curves.steps import Table
from jaxsurv.errors import DataError, each_warning_once, require_choice, unheard
from jaxsurv.formula.design import Grouping
from jaxsurv.formula.response import TIE
from jaxsurv.formula.sample import Sample, require_rows
from jaxsurv.parts import Parts
from jaxsurv.plotting.curves import Chart, Curve
from jaxsurv.plotting.overlays import Name
from jaxsurv.plotting.reliability import plot_costs, plot_probability
from jaxsurv.plotting.style import Axes
from jaxsurv.questions.checks import has_groups, risk_table, rows_with
from jaxsurv.questions.contrasts import contrast
from jaxsurv.questions.parameters import family_name
from jaxsurv.questions.replacement import Costs, replacement_cost
from jaxsurv.results.summary import curve_labels
from jaxsurv.runtime.tasks import solve_turnbull
from jaxsurv.tables.frames import column

_MOST_OVERLAY_ROWS = 200_000  # beyond this the nonparametric estimate would take longer than the fit
_MOST_ROWS = 50
_MOST_STEPS = 1000
_MOST_AT_RISK = 8  # curves, for the numbers at risk to be printed unasked
_MOST_MARKS = 200
_AXIS_NAMES = {"exit": "Age", "stop": "Time", "end": "Time"}  # columns that name an end of a row, and not its scale


def _has_overlay(parts: Parts) -> bool:
    """Whether the model is smooth, and its covariates make groups that each have an estimate of their own."""
    return parts.family.has_hazard and parts.study.covariates.discrete and len(parts.sample.x) <= _MOST_OVERLAY_ROWS


def turnbull_overlay(
    parts: Parts, x: np.ndarray, start: float, last: float, rows: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray] | None:
    """The ages and values of Turnbull's estimate for the rows with these covariates, or for the `rows` given.

    Under delayed entry it can only start late, and then starts from the model's survival at that age.
    """
    sample = parts.sample
    rows = rows_with(sample, x) if rows is None else rows
    if not len(rows):
        return None
    ends, jumps = solve_turnbull(sample, rows)[:2] if sample.bounded[rows].any() else _product_limit(sample, rows)
    entry, end = sample.entry[rows], min(sample.last[rows].max(), last)
    emptied = ends[np.isinf(jumps) & (ends[:, 1] <= entry.max()), 1]
    first = max(start, entry.min(), emptied.max(initial=0))
    times = np.unique(np.clip(np.r_[first, ends[jumps > 0].ravel(), end], first, max(first, end)))[None, None]
    level = np.median(parts.family.curves(parts.estimates, x[None]).survival(np.full((1, 1, 1), start), times[..., :1]))
    # Inside an innermost interval the estimate is not determined, and is drawn as a slope.
    before, after = (
        Table.of_intervals(ends, jumps[None], end, "right").between(times[..., :1], t)
        for t in (np.maximum(times * (1 - 3 * TIE), first), times)
    )
    is_exact = np.isin(times, ends[ends[:, 0] == ends[:, 1], 1])
    survival = level * np.exp(-np.stack([np.where(is_exact, before, after), after], axis=-1))
    return times.repeat(2), survival.ravel()


def _product_limit(sample: Sample, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Turnbull's intervals and jumps if every failure is exact. The solver would take seconds to compile."""
    failed, weights = sample.failed[rows], sample.weights[rows]
    times, position = np.unique(sample.lower[rows][failed], return_inverse=True)
    entered, left = (
        np.bincount(np.searchsorted(times, ages[rows], "right"), weights, len(times) + 1).cumsum()[:-1]
        for ages in (sample.entry, sample.lower)
    )
    shares = np.bincount(position, weights[failed], len(times)) / (entered - left)
    with np.errstate(divide="ignore"):
        return np.column_stack([times, times]), -np.log1p(-np.where(shares < 1 - 1e-9, shares, 1))


def label_band(level: float, simultaneous: bool) -> str:
    return f"{100 * level:g}% {'simultaneous' if simultaneous else 'pointwise'} band"


def chart(
    parts: Parts,
    what: str,
    newdata: Any,
    times: ArrayLike | None,
    given: float | None,
    level: float | None,
    simultaneous: bool,
    overlay: bool = True,
) -> Chart:
    """The curves with their bands. `overlay` adds the nonparametric estimate, or the range that it leaves open."""
    study, family = parts.study, parts.family
    overlay = overlay and parts.rows is not None
    rows, x = curve_rows(parts, newdata)
    start = 0.0 if given is None else caps.require_between("given", given, 0, np.inf, closed=True)
    with unheard():  # the prediction below gives them
        curves = family.curves(parts.estimates[:1], x)
    ends = np.broadcast_to(curves.end(), (1, len(x), 1))[0, :, 0]
    steps = curves.steps()
    if times is None:
        times = _ages(parts, steps, start, ends, what)
    ages = np.sort(read_points(times, "times"))
    query = parts.query("cumulative_hazard" if what == "loglog" else what, ages, rows, given)

    def until_ends(values: np.ndarray) -> np.ndarray:
        return np.where(ages <= ends[:, None] * (1 + 3 * TIE), values, np.nan)

    bands: list[np.ndarray | None] = [None] * len(x)
    ranges: list[np.ndarray | None] = [None] * len(x)
    overlays: list[tuple[np.ndarray, np.ndarray] | None] = [None] * len(x)
    if level is None or what == "loglog":
        values = until_ends(parts.predict(query))
        band_label = None
    else:
        band = until_ends(parts.band(query, caps.require_between("level", level, 0, 1), simultaneous))
        values, bands = band[0], list(band[1:].swapaxes(0, 1))
        band_label = label_band(level, simultaneous)
    if what == "loglog":
        values = np.log(np.where((values > 0) & np.isfinite(values), values, np.nan))
    if what == "survival" and overlay and parts.unidentified and parts.sample.bounded.any():
        with unheard():
            ranges = list(until_ends(parts.answer(query, parts.unidentified, 2, 1)).swapaxes(0, 1))
    if what == "survival" and overlay and _has_overlay(parts):
        overlays = [turnbull_overlay(parts, row, start, ages[-1]) for row in x]

    labels, assumed = curve_labels(rows, _shown_columns(parts, rows))
    return Chart(
        title=family.title,
        what=what,
        ages=ages,
        curves=list(map(Curve, labels, values, bands, ranges, overlays)),
        is_step=steps is not None,
        band_label=band_label,
        given=max(start, study.first_entry if family.starts_at_entry else 0),
        data_end=study.last_age if family.has_hazard and ages[-1] >= study.last_age else None,
        units=study.units,
        time_name=_AXIS_NAMES.get(study.time_name, study.time_name),
        assumed=assumed,
        terms=study.formula.partition("~")[2].strip(),
        family=family_name(parts) or "",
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
    sample = parts.sample
    x = curve_rows(parts, newdata)[1]
    is_usual = isinstance(sample.design, Grouping) and plain.what in ("survival", "incidence", "cumulative_hazard")
    curves = plain.curves
    if marks or (marks is None and is_usual and plain.is_step):
        censored = [np.unique(sample.lower[rows][~sample.failed[rows]]) for rows in (rows_with(sample, r) for r in x)]
        if marks or max(map(len, censored)) <= _MOST_MARKS:
            curves = [curve._replace(censored=ages) for curve, ages in zip(curves, censored, strict=True)]
    if at_risk is None:
        at_risk = is_usual and is_new and len(x) <= _MOST_AT_RISK
    table = partial(risk_table, sample, x, at_risk == "events", parts.family.cause)
    return replace(plain, curves=curves, at_risk=table if at_risk else None)


def curve_rows(parts: Parts, newdata: Any) -> tuple[pd.DataFrame, np.ndarray]:
    """A row for each curve, as a frame and encoded."""
    covariates = parts.study.covariates
    rows = pd.DataFrame(covariates.profiles or None, index=None if covariates.profiles else [0])
    rows = rows if newdata is None else covariates.frame(newdata)
    if not 0 < len(rows) <= (_MOST_ROWS if newdata is not None else caps.GROUPS):
        raise DataError(f"A plot takes 1 to {_MOST_ROWS} rows of newdata, one for each curve, not {len(rows):,}.")
    x = covariates.encode(rows)
    if np.isnan(x).any():
        raise DataError("newdata has a missing value, so one of the curves cannot be drawn.")
    return rows, x


def _ages(parts: Parts, steps: np.ndarray | None, start: float, ends: np.ndarray, what: str) -> np.ndarray:
    """A grid over the data; for step curves, the ages just after their steps."""
    study = parts.study
    first, last = max(start, study.first_entry), min(study.last_age, ends.max())
    last = last if first < last else 2 * first
    if steps is not None and parts.family.as_units:  # each age costs a pass over all the units, so fewer are drawn
        times = study.event_ages[(study.event_ages >= first) & (study.event_ages <= last)]
        return np.unique(np.r_[times[:: 1 + len(times) // 200] * (1 + 2 * TIE), np.linspace(first, last, 51)])
    if steps is not None:
        times = np.union1d(steps, ends)
        if parts.unidentified:
            times = np.unique(np.r_[times, study.exit_ages, parts.sample.lower])
        times = times[(times >= first) & (times <= last)] * (1 + 2 * TIE)
        ages = np.unique(
            np.r_[first, times[:: 1 + len(times) // _MOST_STEPS], np.nextafter(first, np.inf) * (1 + 2 * TIE), last]
        )
        return ages[ages > 1e-100 * last] if what == "loglog" else ages  # a step at time 0 is off a logarithmic axis
    if what == "loglog":
        return np.geomspace(max(study.exit_ages[0], first), last, 200)
    ages = np.linspace(first, last, 201)
    return ages[1:] if what in ("hazard", "density") and first == 0 else ages


def _shown_columns(parts: Parts, rows: pd.DataFrame) -> list[str]:
    """The fit's covariates; for a population, the columns that are set."""
    covariates = parts.study.covariates
    if covariates.columns or covariates.discrete:
        return covariates.columns
    return list(rows.columns)


def contrast_chart(
    parts: Parts,
    what: str,
    newdata: Any,
    times: ArrayLike | None,
    given: float | None,
    level: float | None,
    simultaneous: bool,
    versus: Any,
    ratio: bool,
    compare: Callable[..., pd.DataFrame] | None = None,
) -> Chart:
    """`compare` is the `contrast` method of a result that has other numbers than these parts."""
    require_choice("With versus, what", what, (*CURVES, "incidence"))
    rows, x = curve_rows(parts, newdata)
    base, base_x = curve_rows(parts, versus)
    if len(base) != 1:
        raise DataError(f"A plot takes one row as versus, not {len(base):,}.")
    if newdata is None:
        rows = rows[(x != base_x).any(axis=1)]
        if not len(rows) or rows.columns.empty:
            raise DataError("Pass newdata too: the covariates of the curves to compare with versus.")
    columns = [name for name in _shown_columns(parts, rows) if name in _shown_columns(parts, base)]
    both = pd.DataFrame({name: [*column(rows, name), *column(base, name)] for name in columns})
    with each_warning_once(parts.warned):
        plain = chart(parts, what, both, times, given, None, False, overlay=False)
        checked = caps.require_between("level", level or 0.95, 0, 1)
        if compare:
            table = compare(what, plain.ages, rows, base, ratio=ratio, given=given, level=checked)
        else:
            table = contrast(parts, what, plain.ages, rows, base, ratio, given, checked, simultaneous)
    result = table.to_numpy().T.reshape(4, len(rows), -1)
    *compared, reference = plain.curves
    curves = []
    for i, curve in enumerate(compared):
        values = np.where(np.isnan(curve.values + reference.values) | np.isinf(result[:3, i]), np.nan, result[:3, i])
        curves.append(Curve(f"{curve.label} vs {reference.label}", values[0], values[1:] if level else None))
    label = label_band(level, simultaneous) if level else None
    return replace(plain, curves=curves, band_label=label, contrast="ratio" if ratio else "difference")


def probability_plot(
    parts: Parts,
    paper: str,
    ax: Axes | None,
    newdata: Any,
    times: ArrayLike | None,
    given: float | None,
    level: float | None,
    simultaneous: bool,
) -> Axes:
    parts.family.require_all_causes("probability plot")
    if not (parts.family.has_hazard or parts.family.as_units):
        require_rows(parts.rows)  # a step curve is drawn as a dot for each failure
    ages = parts.study.event_ages[parts.study.event_ages > 0]
    if not len(ages):
        raise DataError("There are no failures to put on probability paper.")
    if times is None and parts.family.has_hazard:
        first, last = ages.min() / 1.3, parts.study.last_age
        if newdata is not None:  # the conditions that are asked for may lie far from those of the test
            curves = parts.family.curves(parts.some_estimates(1), curve_rows(parts, newdata)[1])
            early, median = curves.inverse(np.zeros((1, 1, 1)), -np.log([[[0.99, 0.5]]]))[0].T
            first = min(first, early.min()) if median.min() < first else first
            last = max(last, np.where(np.isfinite(median), 1.3 * median, 0).max())
        times = np.geomspace(first, last, 200)
    return plot_probability(chart(parts, "survival", newdata, times, given, level, simultaneous), paper, ax)


def cost_plot(
    parts: Parts, best: pd.DataFrame, newdata: Any, costs: Costs, level: float, seed: int, ax: Axes | None
) -> Axes:
    """The cost curves around the best ages, or over the data if replacing never pays."""
    if not 0 < len(best) <= _MOST_ROWS or best["age"].isna().any():
        raise DataError(f"A plot takes 1 to {_MOST_ROWS} rows of newdata, without missing values.")
    last = parts.study.last_age
    reach = max(1.6 * age if np.isfinite(age) else last for age in best["age"])
    ages = np.linspace(0, max(reach, min(last, 2 * reach)), 121)[1:]
    bands = replacement_cost(parts, ages, newdata, costs, level, seed)
    return plot_costs(ages, bands.reshape(3, len(best), -1), best, last, ax)


def fit_name(parts: Parts, title: str) -> Name:
    """For a plot that assumes no covariates."""
    return Name(title, family_name(parts) or "", parts.study.formula.partition("~")[2].strip(), "")
