"""The chart of some curves' differences from another, or of their ratios to it."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv import caps
from jaxsurv.data.frames import column
from jaxsurv.errors import DataError, each_warning_once, require_choice
from jaxsurv.parts import Parts
from jaxsurv.plotting.curve_bands import Chart, Curve
from jaxsurv.prediction.queries import CURVES
from jaxsurv.questions.contrasts import contrast
from jaxsurv.results.plots.curve_plots import chart, curve_rows, label_band, shown_columns


def contrast_chart(
    parts: Parts,
    what: str,
    newdata: Any,
    times: Any,
    given: Any,
    level: float | None,
    simultaneous: bool,
    versus: Any,
    ratio: bool,
) -> Chart:
    require_choice("With versus, what", what, (*CURVES, "incidence"))
    (rows, x), (base, base_x) = curve_rows(parts, newdata), curve_rows(parts, versus)
    if len(base) != 1:
        raise DataError(f"A plot takes one row as versus, not {len(base):,}.")
    if newdata is None:
        rows = rows[(x != base_x).any(axis=1)]
        if not len(rows) or rows.columns.empty:
            raise DataError("Pass newdata too: the covariates of the curves to compare with versus.")
    columns = [name for name in shown_columns(parts, rows) if name in shown_columns(parts, base)]
    both = pd.DataFrame({name: [*column(rows, name), *column(base, name)] for name in columns})
    with each_warning_once(parts.warned):
        plain = chart(parts, what, both, times, given, None, False, overlay=False)
        checked = caps.require_between("level", level or 0.95, 0, 1)
        table = contrast(parts, what, plain.ages, rows, base, ratio, given, checked, simultaneous)
    result, (*own, reference) = table.to_numpy().T.reshape(4, len(rows), -1), plain.curves
    curves = []
    for i, curve in enumerate(own):
        values = np.where(np.isnan(curve.values + reference.values) | np.isinf(result[:3, i]), np.nan, result[:3, i])
        curves.append(Curve(f"{curve.label} vs {reference.label}", values[0], values[1:] if level else None))
    label = label_band(level, simultaneous) if level else None
    return replace(plain, curves=curves, band_label=label, contrast="ratio" if ratio else "difference")
