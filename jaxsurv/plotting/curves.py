"""Curves with their bands, over the nonparametric estimate where there is one."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxsurv.plotting.style import GREY, Axes, axes, legend, literal, log_time_axis

_LABELS = {"loglog": "log(-log survival)", "cumulative_hazard": "Cumulative hazard"}


class Curve(NamedTuple):
    """One curve at the chart's ages, with NaN where it has ended."""

    label: str | None
    values: np.ndarray
    band: np.ndarray | None = None  # the lower and upper limits
    unidentified: np.ndarray | None = None  # the lowest and highest values
    overlay: tuple[np.ndarray, np.ndarray] | None = None  # the nonparametric estimate's ages and values


@dataclass(frozen=True)
class Chart:
    """All that a figure of curves shows.

    Attributes:
        title: The method.
        what: The quantity.
        ages: Where the curves were evaluated.
        curves: The curves.
        is_step: Whether they are step functions.
        band_label: What the bands are.
        given: The age that the curves are conditional on.
        data_end: Where to mark the end of the data, if anywhere.
        units: The size of the sample.
    """

    title: str
    what: str
    ages: np.ndarray
    curves: list[Curve]
    is_step: bool
    band_label: str | None
    given: float
    data_end: float | None
    units: float


def plot_curves(chart: Chart, ax: Axes | None) -> Axes:
    ax, ages = axes(ax), chart.ages
    step: Any = "post" if chart.is_step else None
    style = "steps-post" if chart.is_step else "default"
    hatched: dict[str, Any] = {"facecolor": "none", "hatch": "////", "linewidth": 0}
    for curve in chart.curves:
        (line,) = ax.plot(ages, curve.values, label=curve.label and literal(curve.label), linewidth=2, drawstyle=style)
        colour = line.get_color()
        if curve.band is not None:
            ax.fill_between(ages, curve.band[0], curve.band[1], color=colour, alpha=0.15, linewidth=0, step=step)
        if curve.unidentified is not None:
            ax.fill_between(ages, curve.unidentified[0], curve.unidentified[1], edgecolor=colour, step=step, **hatched)
        if curve.overlay is not None:
            ax.plot(*curve.overlay, color=colour, linewidth=0.9, alpha=0.9)
    _set_axes(ax, chart)
    if chart.data_end is not None:
        ax.axvline(chart.data_end, color=GREY, linestyle=":", linewidth=1, label="end of the data")
    if any(curve.overlay is not None for curve in chart.curves):
        ax.plot([], [], color=GREY, linewidth=0.9, label="nonparametric estimate")
    if chart.band_label:
        ax.fill_between([], [], color=GREY, alpha=0.2, linewidth=0, label=chart.band_label)
    if chart.curves[0].unidentified is not None:
        ax.fill_between([], [], edgecolor=GREY, label="unidentified range", **hatched)
    legend(ax)
    return ax


def _set_axes(ax: Axes, chart: Chart) -> None:
    what, values = chart.what, np.array([curve.values for curve in chart.curves])
    condition = f", given age {chart.given:.4g}" if chart.given and what != "hazard" else ""
    ax.set(xlabel="Time", ylabel=_LABELS.get(what, what.capitalize()) + condition)
    ax.set_title(chart.title, loc="left")
    if what == "loglog":
        log_time_axis(ax)
        # A sliver of a unit, as a kernel's tail gives, should not set the scale.
        bottom, top = ax.get_ylim()
        if bottom < (least := np.log(0.2 / chart.units)) < top:
            ax.set_ylim(least, np.nanmax(values) + 0.3)
    elif what == "survival":
        ax.set_ylim(-0.02, 1.02)
    elif 0 < (top := 2.5 * values[np.isfinite(values)].max(initial=0)) < ax.get_ylim()[1]:
        ax.set_ylim(0, top)  # a band that flares at one end should not flatten the curve
