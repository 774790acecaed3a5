"""Which figure `plot` draws for each request, and those of coefficients, effects and residuals."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxsurv import caps
from jaxsurv.curves.queries import CURVES, read_points
from jaxsurv.errors import DataError, require_choice, unheard
from jaxsurv.formula.covariates import Covariates
from jaxsurv.formula.sample import Sample
from jaxsurv.formula.syntax import restore_names
from jaxsurv.limits.bands import normal_critical
from jaxsurv.parts import Parts
from jaxsurv.plotting.curves import plot_curves
from jaxsurv.plotting.diagnostics import plot_cox_snell
from jaxsurv.plotting.effects import Panel, Surface, plot_effects, plot_life_stress
from jaxsurv.plotting.forest import Forest, plot_forest
from jaxsurv.plotting.reliability import PAPERS
from jaxsurv.plotting.style import Axes, Panels
from jaxsurv.questions.checks import hazard_spans
from jaxsurv.questions.contrasts import contrast
from jaxsurv.questions.effects import (
    LIMITS,
    Compared,
    column_values,
    columns_by_term,
    effect,
    linear_predictor,
    random_effects,
    regression_of,
    terms,
    typical_row,
)
from jaxsurv.questions.hazard_ratios import any_effect, has_only_curves, is_proportional, typical_age
from jaxsurv.questions.parameters import coefficients_of, family_name, ratios
from jaxsurv.results.charts import annotated, chart, contrast_chart, fit_name, label_band, probability_plot
from jaxsurv.results.summary import basis_terms, column_label, curve_labels, curve_terms, p_equals, term_labels
from jaxsurv.runtime.tasks import solve_turnbull

_FEWEST = 5  # units at risk, for the check to go on
_MOST_PANELS, _MOST_POINTS = 15, 5000
_TAIL, _MARGIN = 0.025, 0.15  # an axis spans all but such tails, and any rows within this share of its width beyond
_SKEWED = 0.2  # an axis is logarithmic if the median would lie within this share of its start


class Answers(NamedTuple):
    """The numbers that a plot shows, as a result's methods give them. A pooled fit's are not those of any parts."""

    limits: Callable[[float], pd.DataFrame]  # of the ratios, or of the coefficients if there are none
    terms: Callable[[float], pd.DataFrame]
    effect: Callable[..., pd.DataFrame]
    contrast: Callable[..., pd.DataFrame]
    linear_predictor: Callable[[Any], np.ndarray]
    random_effects: Callable[..., pd.DataFrame]

    @classmethod
    def of(cls, parts: Parts) -> "Answers":
        def limits(level: float) -> pd.DataFrame:
            named = coefficients_of(parts)
            return ratios(parts, named.ratio, level) if named.ratio else named.limits(level)

        return cls(
            limits,
            partial(terms, parts),
            partial(effect, parts),
            partial(contrast, parts, given=None, simultaneous=False),
            partial(linear_predictor, parts),
            partial(random_effects, parts),
        )


def forest_plot(parts: Parts, answers: Answers, level: float, ax: Axes | None) -> Axes:
    named, table = coefficients_of(parts), answers.limits(level)
    bases = basis_terms(parts)
    table = table.drop(index=[name for names in bases.values() for name in names])
    curves = {}
    if names := curve_terms(parts):
        tests = answers.terms(level).loc[names]
        curves = {name: f"a curve: {row.edf:.3g} df, {p_equals(row.p_value)}" for name, row in tests.iterrows()}
    if not len(table) + len(curves):
        raise DataError("A model without covariates has no forest plot.")
    table = table.rename(index=term_labels(parts.study.covariates, table.index))
    forest = Forest(table, curves, fit_name(parts, parts.family.title))
    return plot_forest(forest, column_label(named.ratio or "coef"), bool(named.ratio), level, ax)


def _plot_check(parts: Parts, level: float | None, ax: Axes | None) -> Axes:
    """If the model is right, each unit's cumulative hazard at failure is a unit exponential.

    It is censored as the lifetime is, so Turnbull's estimate of its distribution serves any censoring.
    """
    parts.family.require_all_causes("residual plot")
    parts.refuse_average("residual plot")
    sample = parts.sample
    low, high = hazard_spans(parts, sample)
    high = np.where(np.isnan(high), np.inf, np.maximum(high, np.maximum(low, 1e-12)))
    rows = np.flatnonzero(np.isfinite(low) & ((low > 0) | np.isfinite(high)))
    if not np.isfinite(high[rows]).any():
        raise DataError("There are no events, so there are no residuals to check.")
    ends, jumps, _ = solve_turnbull(replace(sample, lower=low, upper=high, entry=0 * sample.entry), rows)
    order = rows[np.argsort(low[rows])]
    at_risk = np.r_[np.cumsum(sample.counts[order][::-1])[::-1], 0][np.searchsorted(low[order], ends[:, 0])]
    shown = (jumps > 0) & np.isfinite(jumps) & (at_risk >= min(_FEWEST, sample.counts.sum() / 4))
    cumulative = np.cumsum(jumps)[shown]
    envelope = None
    if level and not sample.bounded.any() and shown.any():
        variance = np.cumsum(np.diff(ends[shown, 1], prepend=0) / at_risk[shown])
        envelope = normal_critical(caps.require_between("level", level, 0, 1)) * np.sqrt(variance)
    return plot_cox_snell(ends[shown], cumulative, envelope, level, ax)


def effects_plot(parts: Parts, answers: Answers, level: float, ax: Panels | None) -> Axes | np.ndarray:
    """Each column's ratios against a typical value. Where there are many columns, those with a penalty come first."""
    regression = regression_of(parts, "effects")
    assert parts.coefficients
    covariates = regression.covariates
    ratio = column_label(parts.coefficients.ratio)
    by_term, typical = columns_by_term(covariates), typical_row(covariates)
    curved = [*regression.covariates.designs[0].smooths, *covariates.varying]
    others = {name for part in filter(None, [*covariates.designs[1:], covariates.strata]) for name in part.columns}
    columns = dict.fromkeys(name for term in [*curved, *by_term] for name in by_term[term] if name not in others)
    sample = None
    if parts.rows:  # under this regression's own covariates, if it is one of several causes'
        sample = replace(parts.sample, covariates=covariates, x=parts.sample.x[:, parts.columns])
    most = max(_MOST_PANELS - sum(len(term.effect_names) for term in covariates.groups), 1)
    surfaces = [by_term[term] for term, straight in covariates.designs[0].smooths.items() if straight.shape[1] > 1]
    surfaces = [read for read in surfaces if len({*read[:2]} & columns.keys() & covariates.ranges.keys()) == 2]
    typical = typical.assign(**{name: _axis_of(covariates, sample, name)[1] for read in surfaces for name in read[:2]})
    shown: list[Panel | Surface] = [_surface(answers, covariates, sample, read, ratio) for read in surfaces]
    for column in list(columns)[: max(most - len(shown), 0)]:
        values, is_curve = _values_of(covariates, column)
        versus = values[0]
        rug, is_log = None, False
        if is_curve:
            values, versus, is_log, rug = _axis_of(covariates, sample, column)
        if changing := [term for term in covariates.varying if column in by_term[term]]:
            compared = values[1:]
            if is_curve:  # one more unit has the same effect everywhere only in a plain term
                compared = [versus + 1 if changing == [column] else _second_value(values, versus)]
            for value in compared:
                change = "+1" if is_curve and changing == [column] else f"{_spelt(value)} vs {_spelt(versus)}"
                first, second = (typical.assign(**{column: [each]}) for each in (value, versus))
                table = _over_time(parts, answers, first, second, level)
                shown.append(Panel(table, True, parts.study.time_name, f"{ratio}, {column} {change}"))
            continue
        with unheard():  # the label says what is held
            table = answers.effect(column, values, versus, newdata=typical, level=level)
        held = dict.fromkeys(name for read in by_term.values() if column in read for name in read if name != column)
        at = "".join(f", at {name} = {_spelt(typical[name].iloc[0])}" for name in held)
        shown.append(Panel(table, is_curve, column, f"{ratio} vs {_spelt(versus)}{at}", rug, is_log))
    for name in dict.fromkeys(term.grouping.name for term in covariates.groups if parts.rows):
        shown += _group_panels(np.exp(answers.random_effects(name, level=level)), name, ratio)
    if not shown:
        raise DataError("This model has no covariate with one ratio to plot.")
    return plot_effects(shown, ax)


def _group_panels(effects: pd.DataFrame, grouping: str, ratio: str) -> list[Panel]:
    """One for each of a grouping's effects."""
    tables = {ratio: effects}
    if effects.index.nlevels > 1 and effects.index.names[-1] == "term":
        tables = {f"{ratio}, {name},": rows.droplevel(-1) for name, rows in effects.groupby(level=-1, sort=False)}
    panels = []
    for label, table in tables.items():
        some = (
            table.set_axis(table.index.to_flat_index()).sort_values("estimate").iloc[:: 1 + len(table) // _MOST_POINTS]
        )
        panels.append(Panel(some, False, f"{grouping}, in order", f"{label} vs a typical group"))
    return panels


def _hazard_ratios_plot(parts: Parts, level: float, ax: Panels | None) -> Axes | np.ndarray:
    """The effects in a user's model, with the other columns at typical values."""
    covariates, age = parts.study.covariates, typical_age(parts)
    shown: list[Panel | Surface] = []
    for column in covariates.columns[:_MOST_PANELS]:
        values, is_curve = _values_of(covariates, column)
        versus, is_log, rug = values[0], False, None
        if is_curve:
            values, versus, is_log, rug = _axis_of(covariates, parts.sample if parts.rows else None, column)
        with unheard():
            table = any_effect(parts, column, values, versus, None, age, level)
        is_constant = is_proportional(parts, Compared.read(covariates, column, values, versus, None))
        when = "" if is_constant else f" at {parts.study.time_name} {_spelt(age)}"
        shown.append(
            Panel(table, is_curve, column, f"{column_label('hazard_ratio')} vs {_spelt(versus)}{when}", rug, is_log)
        )
    return plot_effects(shown, ax)


def _axis_of(
    covariates: Covariates, sample: Sample | None, column: str
) -> tuple[list[float], float, bool, np.ndarray | None]:
    """The `_curve_values` of a numeric column, and the rows' own values if they are known."""
    low, high = covariates.ranges[column]
    rug = None
    if sample and (observed := column_values(sample, column)) is not None:
        rug = observed[sample.positions]
        low, high = _bulk(observed, sample.weights)
    return *_curve_values(low, high, typical_row(covariates)[column].iloc[0]), rug


def _surface(answers: Answers, covariates: Covariates, sample: Sample | None, read: list[str], ratio: str) -> Surface:
    """The ratios over the first two of the columns that a smooth reads, against a typical pair of values."""
    values, versus, is_log, rugs = zip(*(_axis_of(covariates, sample, name) for name in read[:2]), strict=True)
    reference = typical_row(covariates).assign(**dict(zip(read, versus, strict=False)))
    x, y = np.meshgrid(*values)
    rows = reference.iloc[np.zeros(x.size, int)].assign(**{read[0]: x.ravel(), read[1]: y.ravel()})
    with unheard():
        logs = answers.linear_predictor(rows) - answers.linear_predictor(reference)
    table = pd.DataFrame(logs.reshape(x.shape), pd.Index(values[1], name=read[1]), pd.Index(values[0], name=read[0]))
    label = f"{ratio} vs " + ", ".join(f"{name} = {_spelt(reference[name].iloc[0])}" for name in read)
    return Surface(table, label, None if any(rug is None for rug in rugs) else np.column_stack(rugs), is_log)


def _values_of(covariates: Covariates, column: str) -> tuple[list[Any], bool]:
    """A column's categories; or, if its effect is a curve, its two ends. Then which of these it is."""
    design = covariates.designs[0]
    by_factor = columns_by_term(covariates)
    for factor, levels in design.levels.items():
        name = restore_names(factor)
        if by_factor.get(name, [name]) == [column] and _are_column_values(covariates, column, levels):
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


def _spelt(value: object) -> str:
    return f"{value:.8g}" if isinstance(value, float) else str(value)


def _are_column_values(covariates: Covariates, column: str, levels: list[Any]) -> bool:
    """Whether a factor's levels are the column's values, and not classes that were cut from them."""
    return covariates.profiles[column][0] in levels


def _over_time(parts: Parts, answers: Answers, row: pd.DataFrame, versus: pd.DataFrame, level: float) -> pd.DataFrame:
    events = parts.study.event_ages
    times = np.linspace(events.min(), events.max(), 101)
    return answers.contrast("hazard", times, row, versus, ratio=True, level=level)[LIMITS].set_axis(times)


def _life_stress_plot(
    parts: Parts, ax: Axes | None, newdata: Any, shares: ArrayLike | None, level: float | None
) -> Axes:
    """The stress is the column in arrhenius(), or else the first numeric one. `newdata` adds conditions to reach."""
    parts.family.require_all_causes("life-stress plot")
    covariates, sample = regression_of(parts, "life-stress plot").covariates, parts.sample
    by_term = sorted(columns_by_term(covariates).items(), key=lambda pair: "arrhenius(" not in pair[0])
    numeric = [name for _, columns in by_term for name in columns if name in covariates.ranges]
    column = next((name for name in numeric if _values_of(covariates, name)[1]), None)
    if not column:
        raise DataError("A life-stress plot needs a measured covariate, as in ~ arrhenius(celsius) or ~ np.log(volts).")
    given = pd.DataFrame() if newdata is None else covariates.frame(newdata)
    row = typical_row(covariates)
    row = row.assign(**{name: [given[name].iloc[0]] for name in row if name in given})
    reached = np.r_[covariates.ranges[column], given.get(column, [])]
    stress = pd.Series(np.linspace(reached.min(), reached.max(), 41), name=column)
    rows = row.iloc[np.zeros(len(stress), int)].reset_index(drop=True).assign(**{column: stress})
    query = parts.query("quantile", read_points([0.1, 0.5, 0.9] if shares is None else shares, "p"), rows, None)
    bands = parts.band(query, level, False) if level else parts.predict(query)[None]

    x = covariates.encode(rows)
    is_held = np.ptp(x, axis=0) == 0
    stresses = column_values(sample, column)
    alike = np.flatnonzero(np.isclose(sample.x[:, is_held], x[0, is_held]).all(axis=1))  # others have other curves
    some = alike[:: 1 + len(alike) // _MOST_POINTS]
    units = pd.DataFrame({"stress": stresses, "age": sample.last, "failed": sample.failed}).iloc[some].dropna()
    assumed = curve_labels(rows.iloc[[0, -1]], covariates.columns)[1]
    words = [sample.time_name, label_band(level, False) if level else "", assumed]
    return plot_life_stress(stress, query.points, bands, units, words, ax)


def plot(
    parts: Parts,
    what: str | None,
    ax: Axes | None,
    newdata: Any,
    times: ArrayLike | None,
    given: float | None,
    level: float | None,
    simultaneous: bool,
    versus: Any,
    ratio: bool,
    at_risk: bool | str | None,
    marks: bool | None,
) -> Axes:
    what = what or ("cumulative_hazard" if parts.study.has_repeats else "survival")
    if what == "survival" and parts.family.cause is not None:
        what = "incidence"
    if what == "probability":
        what = "lognormal" if family_name(parts) == "lognormal" else "weibull"
    diagnostics: dict[str, Callable[[Axes | None], Any]] = {"residuals": partial(_plot_check, parts, level)}
    diagnostics |= {name: partial(draw, parts.estimates) for name, draw in parts.plots.items()}
    if parts.coefficients:
        diagnostics["forest"] = partial(forest_plot, parts, Answers.of(parts), level or 0.95)
    if parts.regression:
        diagnostics["effects"] = partial(effects_plot, parts, Answers.of(parts), level or 0.95)
    elif has_only_curves(parts):
        diagnostics["effects"] = partial(_hazard_ratios_plot, parts, level or 0.95)
    require_choice("what", what, (*CURVES, "incidence", "loglog", "probability", *PAPERS, "life_stress", *diagnostics))
    if what == "life_stress":
        return _life_stress_plot(parts, ax, newdata, times, level)
    if what in diagnostics:
        if not (newdata is None and times is None and given is None and versus is None):
            raise DataError(f"The {what!r} plot takes no newdata, times, given or versus.")
        return diagnostics[what](ax)

    curves = newdata, times, given, level, simultaneous
    if what == "loglog":
        parts.family.require_all_causes("log-log plot")
    if versus is not None:
        return plot_curves(contrast_chart(parts, what, *curves, versus, ratio), ax)
    if ratio:
        raise DataError("ratio needs versus, the covariates of the curve to divide by.")
    if what in PAPERS:
        return probability_plot(parts, what, ax, *curves)
    return plot_curves(annotated(parts, chart(parts, what, *curves), newdata, at_risk, marks, is_new=ax is None), ax)
