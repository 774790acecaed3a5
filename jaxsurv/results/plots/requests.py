"""What `plot` draws for each request."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsurv import limits
from jaxsurv.data.frames import column
from jaxsurv.data.grouping import Grouping
from jaxsurv.errors import DataError, each_warning_once, require_choice
from jaxsurv.parts import Parts
from jaxsurv.plotting.curves import Chart, Curve, plot_curves
from jaxsurv.plotting.probability import PAPERS
from jaxsurv.prediction.queries import CURVES
from jaxsurv.questions.at_risk import count_at_risk, has_groups, rows_with
from jaxsurv.questions.contrasts import contrast
from jaxsurv.results.plots.charts import chart, curve_rows, label_band, shown_columns
from jaxsurv.results.plots.checks import plot_check, plot_coefficients
from jaxsurv.results.plots.fleets import probability_plot

MOST_AT_RISK = 8  # curves, for the numbers at risk to be printed unasked
MOST_MARKS = 200


class Request(NamedTuple):
    """The arguments of `plot`."""

    what: str
    newdata: Any = None
    times: Any = None
    given: Any = None
    level: float | None = 0.95
    simultaneous: bool = False
    versus: Any = None
    ratio: bool = False
    at_risk: bool | None = None
    marks: bool | None = None


def plot(parts: Parts, request: Request, ax: Any) -> Any:
    what, newdata, times, given, level, *_ = request
    plots: dict[str, Any] = {"residuals": partial(plot_check, parts, level), **parts.plots}
    if parts.coefficients:
        plots["forest"] = partial(plot_coefficients, parts, level or 0.95)
    require_choice("what", what, (*CURVES, "incidence", "loglog", "probability", *PAPERS, *plots))
    if what in plots:
        if not (newdata is None and times is None and given is None and request.versus is None):
            raise DataError(f"The {what!r} plot takes no newdata, times, given or versus.")
        return plots[what](ax)
    if what == "loglog":
        parts.family.require_all_causes("log-log plot")
    if request.versus is not None:
        return plot_curves(_contrast_chart(parts, request), ax)
    if request.ratio:
        raise DataError("ratio needs versus, the covariates of the curve to divide by.")
    if what in PAPERS:
        return probability_plot(parts, what, ax, *request[1:6])
    return plot_curves(_annotated(parts, request, chart(parts, *request[:6]), is_new=ax is None), ax)


def _annotated(parts: Parts, request: Request, plain: Chart, is_new: bool) -> Chart:
    """With the marks of censoring, and the numbers at risk."""
    sample, x = parts.sample, curve_rows(parts, request.newdata)[1]
    if not has_groups(sample):
        if request.at_risk or request.marks:
            raise DataError(
                "Numbers at risk and censoring marks belong to groups, and this fit's covariates make none."
            )
        return plain
    is_usual = isinstance(sample.design, Grouping) and plain.what in ("survival", "incidence", "cumulative_hazard")
    curves = plain.curves
    if request.marks or (request.marks is None and is_usual and plain.is_step):
        censored = [np.unique(sample.lower[rows][~sample.failed[rows]]) for rows in (rows_with(sample, r) for r in x)]
        if request.marks or max(map(len, censored)) <= MOST_MARKS:
            curves = [curve._replace(censored=ages) for curve, ages in zip(curves, censored, strict=True)]
    has_table = is_usual and is_new and len(x) <= MOST_AT_RISK if request.at_risk is None else request.at_risk
    return replace(plain, curves=curves, at_risk=partial(count_at_risk, sample, x) if has_table else None)


def _contrast_chart(parts: Parts, request: Request) -> Chart:
    what, newdata, times, given, level, simultaneous, versus, ratio, *_ = request
    require_choice("With versus, what", what, (*CURVES, "incidence"))
    (rows, x), (base, base_x) = curve_rows(parts, newdata), curve_rows(parts, versus)
    if len(base) != 1:
        raise DataError(f"A plot takes one row as versus, not {len(base):,}.")
    if newdata is None:
        rows = rows[(x != base_x).any(axis=1)]
    columns = [name for name in shown_columns(parts, rows) if name in shown_columns(parts, base)]
    both = pd.DataFrame({name: [*column(rows, name), *column(base, name)] for name in columns})
    with each_warning_once():
        plain = chart(parts, what, both, times, given, None, False, overlay=False)
        checked = limits.require_between("level", level or 0.95, 0, 1)
        table = contrast(parts, what, plain.ages, rows, base, ratio, given, checked, simultaneous)
    found, (*own, reference) = table.to_numpy().T.reshape(4, len(rows), -1), plain.curves
    curves = []
    for i, curve in enumerate(own):
        values = np.where(np.isnan(curve.values + reference.values) | np.isinf(found[:3, i]), np.nan, found[:3, i])
        curves.append(Curve(f"{curve.label} vs {reference.label}", values[0], values[1:] if level else None))
    label = label_band(level, simultaneous) if level else None
    return replace(plain, curves=curves, band_label=label, contrast="ratio" if ratio else "difference")
