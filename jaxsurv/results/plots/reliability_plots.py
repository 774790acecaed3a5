"""The reliability engineer's figures: from a result's parts to probability paper and cost curves."""

from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.data.study import require_rows
from jaxsurv.errors import DataError
from jaxsurv.parts import Parts
from jaxsurv.plotting.forecasts_and_costs import plot_costs
from jaxsurv.plotting.probability import plot_probability
from jaxsurv.questions.replacement import Costs, replacement_cost
from jaxsurv.results.plots.curve_plots import MOST_ROWS, chart, curve_rows


def probability_plot(
    parts: Parts, paper: str, ax: Any, newdata: Any, times: Any, given: Any, level: float | None, simultaneous: bool
) -> Any:
    parts.family.require_all_causes("probability plot")
    if not (parts.family.has_hazard or parts.family.as_units):
        require_rows(parts.rows)  # a step curve is drawn as a dot for each failure
    ages = parts.study.event_ages[parts.study.event_ages > 0]
    if not len(ages):
        raise DataError("There are no failures to put on probability paper.")
    if times is None and parts.family.has_hazard:
        first, last = ages.min() / 1.3, parts.study.last_age
        if newdata is not None:  # the conditions that are asked for may lie far from those of the test
            curves = parts.family.curves(parts.estimates[:1], curve_rows(parts, newdata)[1])
            early, median = curves.inverse(np.zeros((1, 1, 1)), -np.log([[[0.99, 0.5]]]))[0].T
            first = min(first, early.min()) if median.min() < first else first
            last = max(last, np.where(np.isfinite(median), 1.3 * median, 0).max())
        times = np.geomspace(first, last, 200)
    return plot_probability(chart(parts, "survival", newdata, times, given, level, simultaneous), paper, ax)


def cost_plot(parts: Parts, best: pd.DataFrame, newdata: Any, costs: Costs, level: float, seed: int, ax: Any) -> Any:
    """The cost curves around the best ages, or over the data if replacing never pays."""
    if not 0 < len(best) <= MOST_ROWS or best["age"].isna().any():
        raise DataError(f"A plot takes 1 to {MOST_ROWS} rows of newdata, without missing values.")
    last = parts.study.last_age
    reach = max(1.6 * age if np.isfinite(age) else last for age in best["age"])
    ages = np.linspace(0, max(reach, min(last, 2 * reach)), 121)[1:]
    bands = replacement_cost(parts, ages, newdata, costs, level, seed)
    return plot_costs(ages, bands.reshape(3, len(best), -1), best, last, ax)
