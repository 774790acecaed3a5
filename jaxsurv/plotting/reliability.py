"""The reliability engineer's figures: probability paper, forecasts of failures, and the cost of replacing."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from jaxsurv.plotting.curves import Chart, Curve
from jaxsurv.plotting.overlays import drawn_curves, name_curves
from jaxsurv.plotting.style import GREY, Axes, axes, legend, literal, log_axis

_Map = Callable[[np.ndarray], np.ndarray]
_PERCENTS = np.r_[50, 10, 90, 10.0 ** np.arange(0, -8, -1), 99, 99.9, 5, 20, 2, 30, 70, 0.5]  # the first get room first
_LEAST = 1.0  # the percentage from which a curve without points is shown
_MOST_POINTS = 1000
_EDGE = 1e-12  # the paper has neither 0% nor 100%


class _Paper(NamedTuple):
    """The height at which a share is drawn, and the share at a height."""

    height: _Map
    share: _Map


PAPERS = {
    "weibull": _Paper(lambda share: np.log(-np.log1p(-share)), lambda y: -np.expm1(-np.exp(np.minimum(y, 5)))),
    "lognormal": _Paper(ndtri, ndtr),
}


def plot_probability(chart: Chart, name: str, ax: Axes | None) -> Axes:
    """`chart` is one of survival. The vertical axis is in percent, and so are the data of the lines."""
    ax = axes(ax)
    ages = chart.ages
    shown, lines = [], []
    if drawn_curves(ax):  # the frame must still hold those
        (left, right), (bottom, top) = ax.get_xlim(), ax.get_ylim()
        shown.append((np.array([1.3 * left, right / 1.05]), np.array([bottom, 90 if top <= 99 else top])))
    last = max([ages[-1], *(times[-1] for times, _ in shown)])
    for curve in chart.curves:
        label = literal(curve.label) if curve.label else curve.label
        failed = 100 * (1 - curve.values)
        times, shares = _plotting_positions(chart, curve)
        (dots,) = ax.plot(times, 100 * shares, "o", markersize=3.5, alpha=0.65, markeredgewidth=0)
        colour = dots.get_color()
        if chart.is_step:
            dots.set_label(label)
            lines.append(dots)
        else:
            lines += ax.plot(ages, failed, color=colour, linewidth=1.8, label=label)
        if curve.band is not None:
            style = "steps-post" if chart.is_step else "default"
            for limit in curve.band:
                ax.plot(ages, 100 * (1 - limit), color=colour, linewidth=0.8, linestyle="--", drawstyle=style)
        shown.append((times, 100 * shares) if len(times) else (ages[failed >= _LEAST], failed[failed >= _LEAST]))
    times, percents = map(np.concatenate, zip(*shown, strict=True))
    _rule(ax, PAPERS[name], times, percents, last)
    if chart.data_end is not None:
        ax.axvline(chart.data_end, color=GREY, linestyle=":", linewidth=1, label="end of the data")
    if any(curve.overlay is not None for curve in chart.curves):
        ax.plot([], [], "o", color=GREY, markersize=3.5, label="nonparametric estimate")
    if chart.band_label:
        ax.plot([], [], color=GREY, linewidth=0.8, linestyle="--", label=chart.band_label)
    ax.set(
        xlabel=literal(chart.time_name), ylabel="Failed, %" + (f", given age {chart.given:.4g}" if chart.given else "")
    )
    name_curves(ax, lines, [curve.label for curve in chart.curves], chart.name, f"on {name.replace('w', 'W')} paper")
    legend(ax, beside=True)
    return ax


def _plotting_positions(chart: Chart, curve: Curve) -> tuple[np.ndarray, np.ndarray]:
    """The ages at which the nonparametric estimate falls, and the share failed halfway down each step.

    A failure that is known only to lie in an interval is at the interval's end, where the estimate is certain.
    """
    if chart.is_step:
        times, after = chart.ages, curve.values if curve.unidentified is None else curve.unidentified[1]
        before = np.r_[1, after[:-1]] if curve.unidentified is None else after
    elif curve.overlay is not None:
        times, before, after = curve.overlay[0][::2], curve.overlay[1][::2], curve.overlay[1][1::2]
    else:
        return np.empty(0), np.empty(0)
    shares = 1 - (before + after) / 2
    keep = (after < np.r_[before[:1], after[:-1]] - _EDGE) & (times > 0) & (shares > 0) & (shares < 1)
    shown = np.flatnonzero(keep)
    if len(shown) > _MOST_POINTS:  # the paper spreads the first failures out, and crowds the rest
        shown = shown[np.unique(np.geomspace(1, len(shown), _MOST_POINTS).round().astype(int)) - 1]
    return times[shown], shares[shown]


def _rule(ax: Axes, paper: _Paper, ages: np.ndarray, percents: np.ndarray, last: float) -> None:
    """Set the scales, and a frame around these points."""
    from matplotlib.ticker import NullLocator

    def height(percent: np.ndarray) -> np.ndarray:
        return paper.height(np.clip(np.asarray(percent) / 100, _EDGE, 1 - _EDGE))

    ax.set_yscale("function", functions=(height, lambda y: 100 * paper.share(y)))
    inside = (percents > _PERCENTS.min()) & (percents < 100)
    least = percents[inside].min(initial=10)
    bottom = _PERCENTS[least >= _PERCENTS].max()
    top = 99.9 if percents[inside].max(initial=0) > 90 else 99
    ticks: list[float] = []
    gap = np.diff(height(np.array([bottom, top]))) / 20
    for tick in _PERCENTS[(bottom <= _PERCENTS) & (top >= _PERCENTS)]:
        if (abs(height(np.array(ticks)) - height(tick)) > gap).all():
            ticks.append(tick)
    ticks.sort()
    ax.set_yticks(ticks, [np.format_float_positional(tick, 8, trim="-") for tick in ticks])
    ax.yaxis.set_minor_locator(NullLocator())
    ax.set_ylim(bottom, top)
    ax.set_xlim(ages[inside].min(initial=last) / 1.3, last * 1.05)
    log_axis(ax)
    ax.grid(which="both", color="0.9", linewidth=0.6)


def plot_forecast(table: pd.DataFrame, level: float, ax: Axes | None) -> Axes:
    ax = axes(ax)
    horizons, expected, lower, upper = (np.r_[0, values] for values in (table.index, *table.to_numpy().T))
    (line,) = ax.plot(horizons, expected, marker="o", markersize=4, linewidth=2, label="expected")
    label = f"{100 * level:g}% prediction interval"
    ax.fill_between(horizons, lower, upper, color=line.get_color(), alpha=0.15, linewidth=0, label=label)
    ax.set(xlabel="Time from now", ylabel="Failures among the units in service")
    legend(ax)
    return ax


def plot_periods(periods: pd.DataFrame, level: float, ax: Axes | None) -> Axes:
    ax = axes(ax)
    edges = np.r_[0, periods.index]
    middles, widths = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
    ax.bar(middles, periods["expected"], widths - 0.15 * widths.min(), alpha=0.55, label="expected")
    label = f"{100 * level:g}% prediction interval"
    ax.vlines(middles, periods["lower"], periods["upper"], color="0.15", linewidth=1.5, label=label)
    ax.set(xlabel="Time from now", ylabel="Failures in each period", ylim=(0, 1.25 * max(1, periods.max(axis=None))))
    legend(ax)
    return ax


def plot_costs(
    ages: np.ndarray,
    bands: np.ndarray,
    best: pd.DataFrame,
    data_end: float,
    ax: Axes | None,
    never: str = "run to failure",
) -> Axes:
    """`bands` has the cost rates and their limits, shape (3, rows, ages), and `best` a row for each curve."""
    ax = axes(ax)
    for (name, row), (rate, lower, upper) in zip(best.iterrows(), bands.swapaxes(0, 1), strict=True):
        verdict = f"best at {row['age']:.3g}" if np.isfinite(row["age"]) else never
        if ages[-1] < row["age"] < np.inf:
            verdict = "best past the data"
        (line,) = ax.plot(ages, rate, linewidth=2, label=f"{literal(name)}: {verdict}" if len(best) > 1 else verdict)
        ax.fill_between(ages, lower, upper, color=line.get_color(), alpha=0.15, linewidth=0)
        ax.plot(row["age"], row["cost_rate"], "o", color=line.get_color())
    if data_end < ages[-1]:
        ax.axvline(data_end, color=GREY, linestyle=":", linewidth=1, label="end of the data")
    top = max(2.2 * best["cost_rate"].max(), 1.25 * np.nanmax(bands[0, :, -1]))
    ax.set(xlabel="Age at replacement", ylabel="Cost per unit of time", xlim=(0, ages[-1]), ylim=(0, top))
    legend(ax)
    return ax
