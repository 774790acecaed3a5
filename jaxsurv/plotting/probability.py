"""Probability paper: the share failed against age, on axes that make one family of distributions straight."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from jaxsurv.plotting.curve_bands import Chart, Curve
from jaxsurv.plotting.style import GREY, Axes, axes, legend, literal, log_axis, set_title

_Map = Callable[[np.ndarray], np.ndarray]
_PERCENTS = np.r_[50, 10, 90, 10.0 ** np.arange(0, -8, -1), 99, 99.9, 5, 20, 2, 30, 70, 0.5]  # the first get room first
_LEAST = 1.0  # the percentage from which a curve without points is shown
_MOST_POINTS = 1000
_EDGE = 1e-12  # the paper has neither 0% nor 100%


class Paper(NamedTuple):
    """The height at which a share is drawn, and the share at a height."""

    height: _Map
    share: _Map


PAPERS = {
    "weibull": Paper(lambda share: np.log(-np.log1p(-share)), lambda y: -np.expm1(-np.exp(np.minimum(y, 5)))),
    "lognormal": Paper(ndtri, ndtr),
}


def plot_probability(chart: Chart, name: str, ax: Axes | None) -> Axes:
    """`chart` is one of survival. The vertical axis is in percent, and so are the data of the lines."""
    ax, ages, shown = axes(ax), chart.ages, []
    for curve in chart.curves:
        label, failed = curve.label and literal(curve.label), 100 * (1 - curve.values)
        times, shares = plotting_positions(chart, curve)
        (dots,) = ax.plot(times, 100 * shares, "o", markersize=3.5, alpha=0.65, markeredgewidth=0)
        colour = dots.get_color()
        if chart.is_step:
            dots.set_label(label)
        else:
            ax.plot(ages, failed, color=colour, linewidth=1.8, label=label)
        for limit in () if curve.band is None else curve.band:
            style = "steps-post" if chart.is_step else "default"
            ax.plot(ages, 100 * (1 - limit), color=colour, linewidth=0.8, linestyle="--", drawstyle=style)
        shown.append((times, 100 * shares) if len(times) else (ages[failed >= _LEAST], failed[failed >= _LEAST]))
    times, percents = map(np.concatenate, zip(*shown, strict=True))
    _rule(ax, PAPERS[name], times, percents, ages[-1])
    if chart.data_end is not None:
        ax.axvline(chart.data_end, color=GREY, linestyle=":", linewidth=1, label="end of the data")
    if any(curve.overlay is not None for curve in chart.curves):
        ax.plot([], [], "o", color=GREY, markersize=3.5, label="nonparametric estimate")
    if chart.band_label:
        ax.plot([], [], color=GREY, linewidth=0.8, linestyle="--", label=chart.band_label)
    ax.set(
        xlabel=literal(chart.time_name), ylabel="Failed, %" + (f", given age {chart.given:.4g}" if chart.given else "")
    )
    set_title(ax, f"{chart.title}, on {name.replace('w', 'W')} paper", chart.assumed)
    legend(ax, beside=True)
    return ax


def plotting_positions(chart: Chart, curve: Curve) -> tuple[np.ndarray, np.ndarray]:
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


def _rule(ax: Axes, paper: Paper, ages: np.ndarray, percents: np.ndarray, last: float) -> None:
    """Set the scales, and a frame around these points."""
    from matplotlib.ticker import NullLocator

    def height(percent: np.ndarray) -> np.ndarray:
        return paper.height(np.clip(np.asarray(percent) / 100, _EDGE, 1 - _EDGE))

    ax.set_yscale("function", functions=(height, lambda y: 100 * paper.share(y)))
    inside = (percents > _PERCENTS.min()) & (percents < 100)
    least = percents[inside].min(initial=10)
    bottom, top = _PERCENTS[least >= _PERCENTS].max(), 99.9 if percents[inside].max(initial=0) > 90 else 99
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
