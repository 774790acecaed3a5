"""Curves with their bands, and the incidences of competing causes side by side or stacked."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np

from jaxsurv.plotting.overlays import Name, drawn_curves, name_curves
from jaxsurv.plotting.style import (
    GREY,
    Axes,
    Panels,
    axes,
    keep_ticks,
    legend,
    literal,
    log_axis,
    one_or_array,
    panels,
    set_title,
)

if TYPE_CHECKING:
    from matplotlib.typing import ColorType

Counts = Callable[[np.ndarray], dict[str, np.ndarray]]

_LABELS = {"loglog": "log(-log survival)", "cumulative_hazard": "Cumulative hazard", "time_in": "Time in state"}
_CONTRASTS = {"difference": "Difference in", "ratio": "Ratio of"}


class Curve(NamedTuple):
    """One curve at the chart's ages, with NaN where it has ended."""

    label: str | None
    values: np.ndarray
    band: np.ndarray | None = None  # the lower and upper limits
    unidentified: np.ndarray | None = None  # the lowest and highest values
    overlay: tuple[np.ndarray, np.ndarray] | None = None  # the nonparametric estimate's ages and values
    censored: np.ndarray | None = None  # the ages to mark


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
        time_name: The time axis's label.
        assumed: The covariate values that all the curves share.
        at_risk: Gives each curve's numbers at risk and any other counts at some ages, by name, to print under the axis.
        contrast: "difference" or "ratio", if the curves are such.
        terms: The right-hand side of the formula.
        family: That of a parametric fit.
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
    time_name: str = "Time"
    assumed: str = ""
    at_risk: Counts | None = None
    contrast: str | None = None
    terms: str = ""
    family: str = ""

    @property
    def name(self) -> Name:
        return Name(self.title, self.family, self.terms, self.assumed)


def plot_curves(chart: Chart, ax: Axes | None) -> Axes:
    tables = len(chart.at_risk(chart.ages[:1])) if chart.at_risk else 0
    ax = axes(ax, 0.2 * (len(chart.curves) + 1.5) * tables)
    ages = chart.ages
    step: Literal["post"] | None = "post" if chart.is_step else None
    style = "steps-post" if chart.is_step else "default"
    hatched: dict[str, Any] = {"facecolor": "none", "hatch": "////", "linewidth": 0}
    if drawn_curves(ax):  # the limits that suited those may cut these off
        ax.autoscale(axis="y")
    lines = []
    for curve in chart.curves:
        known = np.where(np.isnan(curve.values), np.nan, ages)  # or the last step would run on to the next age
        label = literal(curve.label) if curve.label else curve.label
        (line,) = ax.plot(known, curve.values, label=label, linewidth=2, drawstyle=style)
        colour = line.get_color()
        lines.append(line)
        if curve.censored is not None:
            marked = curve.censored[(curve.censored >= ages[0]) & (curve.censored <= ages[-1])]
            heights = curve.values[np.searchsorted(ages, marked * (1 + 1e-8), side="right") - 1]
            heights = heights if chart.is_step else np.interp(marked, ages, curve.values)
            ax.scatter(marked, heights, s=45, marker="|", color=colour, linewidths=1, zorder=3)
        if curve.band is not None:
            ax.fill_between(ages, curve.band[0], curve.band[1], color=colour, alpha=0.15, linewidth=0, step=step)
        if curve.unidentified is not None:
            ax.fill_between(ages, curve.unidentified[0], curve.unidentified[1], edgecolor=colour, step=step, **hatched)
        if curve.overlay is not None:
            ax.plot(*curve.overlay, color=colour, linewidth=0.9, alpha=0.9)
    labels = [curve.label for curve in chart.curves]
    name_curves(ax, lines, labels, chart.name)
    _set_axes(ax, chart)
    if chart.data_end is not None:
        ax.axvline(chart.data_end, color=GREY, linestyle=":", linewidth=1, label="end of the data")
    if any(curve.overlay is not None for curve in chart.curves):
        ax.plot([], [], color=GREY, linewidth=0.9, label="nonparametric estimate")
    if chart.band_label:
        ax.fill_between([], [], color=GREY, alpha=0.2, linewidth=0, label=chart.band_label)
    if chart.curves[0].unidentified is not None:
        ax.fill_between([], [], edgecolor=GREY, label="unidentified range", **hatched)
    if chart.at_risk:
        _print_at_risk(ax, chart.at_risk, labels, [line.get_color() for line in lines], ages)
    legend(ax)
    return ax


def _print_at_risk(
    ax: Axes, counts: Counts, labels: list[str | None], colours: "list[ColorType]", ages: np.ndarray
) -> None:
    """A row for each curve, under the axis's ticks."""
    keep_ticks(ax)
    ticks = np.array([tick for tick in ax.get_xticks() if ages[0] * (1 - 1e-6) <= tick <= ax.get_xlim()[1]])

    def write(text: str, x: float, line: float, coordinates: str, shift: float = 0, **style: Any) -> None:
        style |= {"xycoords": (coordinates, "axes fraction"), "textcoords": "offset points", "annotation_clip": False}
        ax.annotate(text, (x, 0), (shift, -42 - 13 * line), va="top", fontsize="small", **style)

    for number, (name, table) in enumerate(counts(ticks).items()):
        top = number * (len(labels) + 1.4)
        write(name, 0, top, "axes fraction", weight="bold")
        for line, (label, colour, row) in enumerate(zip(_brief(labels), colours, table, strict=True), 1):
            write(literal(label), 0, top + line, "axes fraction", -14, ha="right", color=colour)
            for tick, count in zip(ticks, row, strict=True):
                text = f"{count:,.0f}" if count >= 100 else f"{count:.3g}"
                write(text, tick, top + line, "data", ha="center", color=colour)


def _brief(labels: list[str | None], width: int = 32) -> list[str]:
    """Long labels lose the column's name that they share. Those that are still too long lose their middle."""
    texts = [label or "" for label in labels]
    if max(map(len, texts)) > width / 2 and len({text.partition(" = ")[0] for text in texts}) == 1:
        texts = [re.sub(r".*? = ", "", text, count=1) for text in texts]
    return [text if len(text) <= width else f"{text[: width // 2]}…{text[1 - width // 2 :]}" for text in texts]


def _set_axes(ax: Axes, chart: Chart) -> None:
    what, values = chart.what, np.concatenate([line.get_ydata() for line in drawn_curves(ax)])
    condition = f", given age {chart.given:.4g}" if chart.given and what != "hazard" else ""
    name = _LABELS.get(what, what.capitalize())
    name = f"{_CONTRASTS[chart.contrast]} {name.lower()}" if chart.contrast else name
    ax.set(xlabel=literal(chart.time_name), ylabel=name + condition)
    if chart.contrast:
        ax.axhline(1 if chart.contrast == "ratio" else 0, color="black", linestyle="--", linewidth=0.8)
        if chart.contrast == "ratio" and (shown := values[values > 0]).size:
            log_axis(ax, "y")
            bottom, top = ax.get_ylim()  # a band that flares at one end should not flatten the curve
            ax.set_ylim(max(bottom, min(shown.min(), 1) / 4), min(top, max(shown.max(), 1) * 4))
    elif what == "loglog":
        log_axis(ax)
        # A sliver of a unit, as a kernel's tail gives, should not set the scale.
        bottom, top = ax.get_ylim()
        if bottom < (least := np.log(0.2 / chart.units)) < top:
            ax.set_ylim(least, np.nanmax(values) + 0.3)
    elif what == "survival":
        ax.set_ylim(-0.02, 1.02)
    elif what in ("incidence", "occupancy"):
        ax.set_ylim(0, min(ax.get_ylim()[1], 1.02))
    elif 0 < (top := 2.5 * values[np.isfinite(values)].max(initial=0)) < ax.get_ylim()[1]:
        ax.set_ylim(0, top)  # a band that flares at one end should not flatten the curve


def plot_incidences(charts: dict[str, Chart], title: str, ax: Axes | None) -> Axes:
    """Each cause's curves with their bands, in one panel."""
    curves = [
        curve._replace(label=f"{cause}, {curve.label}" if curve.label and len(chart.curves) > 1 else cause)
        for cause, chart in charts.items()
        for curve in chart.curves
    ]
    return plot_curves(replace(next(iter(charts.values())), title=title, curves=curves), ax)


def plot_stacked(
    charts: dict[str, Chart], title: str, ax: Panels | None, rest: str | None = "none yet"
) -> Axes | np.ndarray:
    """A panel for each curve, in which the causes or states pile up. `rest` names what they leave above them."""
    first = next(iter(charts.values()))
    grid = panels(ax, len(first.curves))
    step: Literal["post"] | None = "post" if first.is_step else None
    for row, panel in enumerate(grid):
        top = np.zeros(len(first.ages))
        for cause, chart in charts.items():
            bottom, top = top, top + chart.curves[row].values
            panel.fill_between(first.ages, bottom, top, step=step, alpha=0.8, linewidth=0, label=literal(cause))
        if rest:
            panel.fill_between(first.ages, top, 1, step=step, color=GREY, alpha=0.15, linewidth=0, label=rest)
        condition = f", given age {first.given:.4g}" if first.given else ""
        panel.set(xlabel=literal(first.time_name), ylabel=f"Share of units{condition}", ylim=(0, 1))
        panel.margins(x=0)
        set_title(panel, first.curves[row].label or title, first.assumed)
    grid[0].legend(frameon=not rest, fontsize="small", loc="upper left" if rest else "lower left", reverse=True)
    return one_or_array(grid)
