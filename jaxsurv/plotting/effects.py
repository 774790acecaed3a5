"""Panels of what each covariate does, and lives against a stress."""

import textwrap
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsurv.plotting.style import GREY, Axes, Panels, axes, legend, literal, log_axis, one_or_array, panels, set_title

_MOST_NAMES, _MOST_MARKS = 12, 1000
_NEAR = 0.12  # how far from the data a surface is drawn, as a share of each axis


class Panel(NamedTuple):
    """Ratios with their two limits, indexed by numbers if they make a curve, and otherwise by names.

    A curve may have the data's values as a `rug`, and a logarithmic axis.
    """

    table: pd.DataFrame
    is_curve: bool
    x_label: str
    y_label: str
    rug: np.ndarray | None = None
    is_log: bool = False


class Surface(NamedTuple):
    """Log ratios on a grid, with one column's values along the columns and another's along the index, both named.

    `points` are the data's pairs of values, and `is_log` says for each axis whether it is logarithmic.
    """

    table: pd.DataFrame
    label: str
    points: np.ndarray | None
    is_log: tuple[bool, bool]


def _plot_surface(ax: Axes, surface: Surface) -> None:
    """Labelled contours, red above a ratio of 1 and blue below. They end where the data are far."""
    x, y = surface.table.columns.to_numpy(float), surface.table.index.to_numpy(float)
    logs = np.ma.masked_array(surface.table.to_numpy())
    if surface.points is not None:
        from scipy.spatial import KDTree

        cells = [
            np.interp(each, grid, np.linspace(0, 1, len(grid)))
            for each, grid in zip(surface.points.T, (x, y), strict=True)
        ]
        grid = np.stack(np.meshgrid(np.linspace(0, 1, len(x)), np.linspace(0, 1, len(y))), axis=-1)
        reach = [max(_NEAR, 0.6 * np.diff(np.unique(each)).max(initial=0)) for each in cells]  # a few doses leave gaps
        logs[KDTree(np.column_stack(cells) / reach).query(grid / reach)[0] > 1] = np.ma.masked
        some = surface.points[:: 1 + len(surface.points) // _MOST_MARKS]
        ax.plot(*some.T, ".", color="black", markersize=1.5, alpha=0.3, markeredgewidth=0)
    most = max(np.abs(logs).max(), 0.01)
    ax.pcolormesh(x, y, logs, cmap="RdBu_r", vmin=-1.4 * most, vmax=1.4 * most, shading="gouraud", rasterized=True)
    ratios = np.exp(np.linspace(-most, most, 11)[1:-1])
    levels = np.log(np.unique([float(f"{ratio:.{2 if most > 0.5 else 3}g}") for ratio in ratios]))
    lines = ax.contour(x, y, logs, levels, colors="black", linewidths=0.6, linestyles="solid")
    ax.set(xlim=x[[0, -1]], ylim=y[[0, -1]])
    ax.set(xlabel=literal(surface.table.columns.name), ylabel=literal(surface.table.index.name))
    ax.set_title(textwrap.fill(literal(surface.label), 40), fontsize="medium")
    ax.grid(False)
    if surface.is_log[0]:
        log_axis(ax)
    if surface.is_log[1]:
        log_axis(ax, "y")
    ax.clabel(lines, fmt=lambda level: f"{np.exp(level):.3g}", fontsize="x-small", inline_spacing=2)


def plot_effects(shown: list[Panel | Surface], ax: Panels | None) -> Axes | np.ndarray:
    made = panels(ax, len(shown))
    for panel, content in zip(made, shown, strict=True):
        if isinstance(content, Surface):
            _plot_surface(panel, content)
            continue
        table, is_curve, x_label, y_label, rug, is_log = content
        estimate, lower, upper = table.to_numpy().T
        x = table.index.to_numpy(float) if is_curve else np.arange(len(table))
        if is_curve or len(x) > 10 * _MOST_NAMES:
            panel.plot(x, estimate, color="C0", linewidth=2)
            panel.fill_between(x, lower, upper, color="C0", alpha=0.18, linewidth=0)
        else:
            panel.vlines(x, lower, upper, color="C0", linewidth=1.6 if len(x) <= _MOST_NAMES else 0.7)
            panel.plot(x, estimate, "s", color="C0", markersize=5 if len(x) <= _MOST_NAMES else 2)
        if is_curve:
            _curve_axis(panel, x[0], x[-1], rug, is_log)
        else:
            names = [textwrap.shorten(literal(name), 18, placeholder="…") for name in table.index]
            slant: dict[str, Any] = {"rotation": 35, "ha": "right"} if sum(map(len, names)) > 28 else {}
            if len(x) <= _MOST_NAMES:
                panel.set_xticks(x, names, **slant)
            else:
                panel.set_xticks([], [], **slant)
            panel.set_xlim(-0.6, len(x) - 0.4)
        _ratio_axis(panel, estimate)
        panel.set(xlabel=textwrap.fill(literal(x_label), 36), ylabel=textwrap.fill(literal(y_label), 30))
    return one_or_array(made)


def _curve_axis(ax: Axes, low: float, high: float, rug: np.ndarray | None, is_log: bool) -> None:
    """Mark where the data lie, and say what share of them is off either end."""
    if low < high:
        ax.set_xlim(low, high)
    if is_log:
        log_axis(ax)
    if rug is None:
        return
    marks = np.sort(rug[(rug >= low) & (rug <= high)])
    marks = np.unique(marks[:: 1 + len(marks) // _MOST_MARKS])
    ax.vlines(marks, 0, 0.035, transform=ax.get_xaxis_transform(), color=GREY, linewidth=0.6, alpha=0.7)
    for beyond, text, place, side in ((rug < low, "← {}", 0.01, "left"), (rug > high, "{} →", 1, "right")):
        if share := beyond.mean():
            words = text.format(f"{share:.1%}" if share >= 0.001 else "<0.1%")
            ax.text(place, 0.045, words, transform=ax.transAxes, ha=side, color=GREY, fontsize="x-small")


def _ratio_axis(ax: Axes, estimate: np.ndarray) -> None:
    """A logarithmic one with a line and a tick at 1, which leaves the far ends of wide limits out."""
    ax.axhline(1, color="black", linestyle="--", linewidth=0.8)
    ax.set_yscale("log")
    low, high = ax.get_ylim()
    low, high = min(max(low, estimate.min() / 30), 1), max(min(high, estimate.max() * 30), 1)
    margin = (high / low) ** 0.04
    ax.set_ylim(low / margin**2, high * margin)  # with room for a rug
    log_axis(ax, "y")
    if high > 1000 * low:  # Matplotlib's choice among many decades may skip 1
        step = np.ceil(np.log10(high / low) / 6)
        ax.set_yticks(10 ** (step * np.arange(np.ceil(np.log10(low) / step), np.floor(np.log10(high) / step) + 1)))


def plot_life_stress(
    stress: pd.Series, shares: np.ndarray, bands: np.ndarray, units: pd.DataFrame, words: list[str], ax: Axes | None
) -> Axes:
    """`bands` has the axes (estimate and limits, stresses, shares). `words` name the time, band and fixed values."""
    ax = axes(ax)
    time_name, band_label, assumed = words
    for at, share in enumerate(shares):
        (line,) = ax.plot(stress, bands[0, :, at], linewidth=1.8, label=f"{100 * share:g}% failed")
        if len(bands) > 1:
            ax.fill_between(stress, *bands[1:, :, at], color=line.get_color(), alpha=0.15, linewidth=0)
    for failed, marker, label in ((True, "o", "failed"), (False, "^", "still working")):
        if len(rows := units[units["failed"] == failed]):
            fill = GREY if failed else "none"
            ax.plot(rows["stress"], rows["age"], marker, color=GREY, markerfacecolor=fill, markersize=4, label=label)
    if band_label:
        ax.fill_between([], [], color=GREY, alpha=0.2, linewidth=0, label=band_label)
    ax.set(xlabel=literal(stress.name), ylabel=literal(time_name), yscale="log")
    log_axis(ax, "y")
    set_title(ax, "Life against stress", assumed)
    legend(ax, beside=True)
    return ax
