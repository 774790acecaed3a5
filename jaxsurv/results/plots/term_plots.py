"""From a regression's terms to the plot of their effects, and to that of life against stress."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.data.covariates import Covariates
from jaxsurv.data.expressions import restore_names
from jaxsurv.errors import DataError, unheard
from jaxsurv.parts import Parts
from jaxsurv.plotting.effect_panels import Panel, plot_effects, plot_life_stress
from jaxsurv.prediction.queries import read_points
from jaxsurv.questions.column_values import column_values
from jaxsurv.questions.contrasts import contrast
from jaxsurv.questions.effects import LIMITS, columns_by_term, effect, random_effects, regression_of, typical_row
from jaxsurv.results.labels import column_label, curve_labels
from jaxsurv.results.plots.curve_plots import label_band

_MOST_PANELS, _MOST_POINTS = 15, 5000
_TAIL, _MARGIN = 0.025, 0.15  # an axis spans all but such tails, and any rows within this share of its width beyond
_SKEWED = 0.2  # an axis is logarithmic if the median would lie within this share of its start


def effects_plot(parts: Parts, level: float, ax: Any) -> Any:
    """Each column's ratios against a typical value. Where there are many columns, those with a penalty come first."""
    regression = regression_of(parts, "effects")
    assert parts.coefficients
    covariates, ratio = regression.covariates, column_label(parts.coefficients.ratio)
    by_term, typical = columns_by_term(covariates), typical_row(covariates)
    curved = [*regression.covariates.designs[0].smooths, *covariates.varying]
    others = {name for part in filter(None, [*covariates.designs[1:], covariates.strata]) for name in part.columns}
    columns = dict.fromkeys(name for term in [*curved, *by_term] for name in by_term[term] if name not in others)
    shown, sample = [], None
    if parts.rows:  # under this regression's own covariates, if it is one of several causes'
        sample = replace(parts.sample, covariates=covariates, x=parts.sample.x[:, parts.columns])
    for column in list(columns)[: _MOST_PANELS - bool(covariates.groups)]:
        values, is_curve = _values_of(covariates, column)
        versus, rug, is_log = values[0], None, False
        if is_curve:
            low, high = covariates.ranges[column]
            if sample and (own := column_values(sample, column)) is not None:
                rug, (low, high) = own[sample.positions], _bulk(own, sample.weights)
            values, versus, is_log = _curve_values(low, high, typical[column].iloc[0])
        if changing := [term for term in covariates.varying if column in by_term[term]]:
            compared = values[1:]
            if is_curve:  # one more unit has the same effect everywhere only in a plain term
                compared = [versus + 1 if changing == [column] else _second_value(values, versus)]
            for value in compared:
                change = "+1" if is_curve and changing == [column] else f"{_spelt(value)} vs {_spelt(versus)}"
                first, second = (typical.assign(**{column: [each]}) for each in (value, versus))
                table = _over_time(parts, first, second, level)
                shown.append(Panel(table, True, parts.study.time_name, f"{ratio}, {column} {change}"))
            continue
        with unheard():  # the label says what is held
            table = effect(parts, column, values, versus, None, level)
        held = dict.fromkeys(name for read in by_term.values() if column in read for name in read if name != column)
        at = "".join(f", at {name} = {_spelt(typical[name].iloc[0])}" for name in held)
        shown.append(Panel(table, is_curve, column, f"{ratio} vs {_spelt(versus)}{at}", rug, is_log))
    if covariates.groups and parts.rows:
        table = np.exp(random_effects(parts, None, level)).sort_values("estimate")
        some = table.iloc[:: 1 + len(table) // _MOST_POINTS]
        shown.append(Panel(some, False, f"{covariates.groups.name}, in order", f"{ratio} vs a typical group"))
    if not shown:
        raise DataError("This model has no covariate with one ratio to plot.")
    return plot_effects(shown, ax)


def _values_of(covariates: Covariates, column: str) -> tuple[list[Any], bool]:
    """A column's categories; or, if its effect is a curve, its two ends. Then which of these it is."""
    design = covariates.designs[0]
    by_factor = columns_by_term(covariates)
    for factor, levels in design.levels.items():
        if by_factor.get(restore_names(factor), [restore_names(factor)]) == [column] and _is_own(
            covariates, column, levels
        ):
            return list(levels), False
    if column not in covariates.ranges:
        return list(dict.fromkeys(covariates.profiles[column])), False
    low, high = covariates.ranges[column]
    is_binary = high - low == 1 and low in (0, 1) and set(covariates.profiles[column]) <= {low, high}
    return ([int(low), int(high)], False) if is_binary else ([low, high], True)


def _bulk(values: np.ndarray, weights: np.ndarray) -> list[float]:
    """The ends of the values without a sparse tail."""
    low, high = np.quantile(values, [_TAIL, 1 - _TAIL], weights=weights, method="inverted_cdf")
    start, end = low - _MARGIN * (high - low), high + _MARGIN * (high - low)
    if low > 0:  # the near end of skewed values may be sparse in their logarithm
        start = max(start, low * (low / high) ** _MARGIN)
    near = values[(values >= start) & (values <= end)] if low < high else values
    return [near.min(), near.max()]


def _curve_values(low: float, high: float, typical: float) -> tuple[list[float], float, bool]:
    """Those at which to draw a curve, the one to compare them with, and whether they are evenly spaced in logarithm."""
    versus = _round_value(min(max(typical, low), high), low, high)
    is_log = 0 < 4 * low < high and versus - low < _SKEWED * (high - low)
    return list((np.geomspace if is_log else np.linspace)(low, high, 101)), versus, is_log


def _second_value(values: list[float], versus: float) -> float:
    """A round one halfway from `versus` to the upper end of the axis, or else to the lower."""
    end = values[-1] if versus < values[-1] else values[0]
    return _round_value((versus + end) / 2, min(versus, end), max(versus, end))


def _round_value(value: float, low: float, high: float) -> float:
    """One near `value` that reads well, and is not much nearer to either end."""
    near = 0.1 * min(value - low, high - value) + 1e-9 * abs(value)
    rounded = (float(f"{value:.{digits}g}") for digits in range(1, 18))
    return 0.0 if abs(value) <= near else next(each for each in rounded if abs(each - value) <= near)


def _spelt(value: Any) -> str:
    return f"{value:.8g}" if isinstance(value, float) else str(value)


def _is_own(covariates: Covariates, column: str, levels: list[Any]) -> bool:
    """Whether a factor's levels are the column's values, and not classes that were cut from them."""
    return covariates.profiles[column][0] in levels


def _over_time(parts: Parts, row: pd.DataFrame, versus: pd.DataFrame, level: float) -> pd.DataFrame:
    events = parts.study.event_ages
    times = np.linspace(events.min(), events.max(), 101)
    return contrast(parts, "hazard", times, row, versus, True, None, level, False)[LIMITS].set_axis(times)


def life_stress_plot(parts: Parts, ax: Any, newdata: Any, shares: Any, level: float | None) -> Any:
    """The stress is the column in arrhenius(), or else the first numeric one. `newdata` adds conditions to reach."""
    parts.family.require_all_causes("life-stress plot")
    covariates, sample = regression_of(parts, "life-stress plot").covariates, parts.sample
    by_term = sorted(columns_by_term(covariates).items(), key=lambda pair: "arrhenius(" not in pair[0])
    numeric = [name for _, own in by_term for name in own if name in covariates.ranges]
    if not (column := next((name for name in numeric if _values_of(covariates, name)[1]), None)):
        raise DataError("A life-stress plot needs a measured covariate, as in ~ arrhenius(celsius) or ~ np.log(volts).")
    given, row = pd.DataFrame() if newdata is None else covariates.frame(newdata), typical_row(covariates)
    row = row.assign(**{name: [given[name].iloc[0]] for name in row if name in given})
    reached = np.r_[covariates.ranges[column], given.get(column, [])]
    stress = pd.Series(np.linspace(reached.min(), reached.max(), 41), name=column)
    rows = row.iloc[np.zeros(len(stress), int)].reset_index(drop=True).assign(**{column: stress})
    query = parts.query("quantile", read_points([0.1, 0.5, 0.9] if shares is None else shares, "p"), rows, None)
    bands = parts.band(query, level, False) if level else parts.predict(query)[None]

    x = covariates.encode(rows)
    is_held, own = np.ptp(x, axis=0) == 0, column_values(sample, column)
    alike = np.flatnonzero(np.isclose(sample.x[:, is_held], x[0, is_held]).all(axis=1))  # others have other curves
    some = alike[:: 1 + len(alike) // _MOST_POINTS]
    units = pd.DataFrame({"stress": own, "age": sample.last, "failed": sample.failed}).iloc[some].dropna()
    assumed = curve_labels(rows.iloc[[0, -1]], covariates.columns)[1]
    words = [sample.time_name, label_band(level, False) if level else "", assumed]
    return plot_life_stress(stress, query.points, bands, units, words, ax)
