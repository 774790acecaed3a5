"""The figures of a pooled fit. The first imputation sets their axes and typical values, and all of them the numbers."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxsurv.curves.states import OccupancyFamily
from jaxsurv.errors import DataError
from jaxsurv.parts import Parts
from jaxsurv.plotting.curves import Chart, Curve
from jaxsurv.questions.pooling import LOG, PLAIN, SCALES, Scale, pool_estimates, pool_limits
from jaxsurv.results.charts import annotated, chart, curve_rows


def refuse_simultaneous(simultaneous: bool) -> None:
    if simultaneous:
        raise DataError(
            "Rubin's rules give limits for one point at a time, so a pooled fit has no simultaneous band. For k times "
            "together, pass level=1 - 0.05 / k."
        )


def scale_of(parts: Parts, what: str) -> Scale:
    """That on which a prediction is pooled. A state other than the start fills as an incidence does."""
    fills = isinstance(parts.family, OccupancyFamily) and not parts.family.is_start
    return SCALES.get("incidence" if fills and what == "survival" else what, LOG)


def pooled_chart(
    fits: Sequence[Parts],
    what: str,
    newdata: Any,
    times: ArrayLike | None,
    given: float | None,
    level: float | None,
    at_risk: bool | str | None,
    is_new: bool,
) -> Chart:
    """The pooled curves with their bands, over the imputations' mean numbers at risk."""
    rows = curve_rows(fits[0], newdata)[0]
    each = []
    for parts in fits:
        plain = chart(parts, what, rows, times, given, level, False, overlay=False)
        each.append(annotated(parts, plain, rows, at_risk, False, is_new))
        times = plain.ages
    scale = PLAIN if what == "loglog" else scale_of(fits[0], what)

    def pool(curves: Sequence[Curve]) -> Curve:
        if level is None or curves[0].band is None:
            return Curve(curves[0].label, pool_estimates(np.array([curve.values for curve in curves]), scale))
        band = pool_limits(np.array([np.r_[curve.values[None], curve.band] for curve in curves]), level, scale)
        return Curve(curves[0].label, band[0], band[1:])

    def counts(ages: np.ndarray) -> dict[str, np.ndarray]:
        tables = [one.at_risk(ages) for one in each if one.at_risk]
        return {name: np.mean([table[name] for table in tables], axis=0).round() for name in tables[0]}

    curves = list(map(pool, zip(*(one.curves for one in each), strict=True)))
    return replace(each[0], curves=curves, at_risk=counts if each[0].at_risk else None)
