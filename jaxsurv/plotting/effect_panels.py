"""Panels of what each covariate does, and lives against a stress."""

import textwrap
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsurv.plotting.style import GREY, Axes, axes, legend, literal, log_axis, panels, set_title

_MOST_NAMES = 12


class Panel(NamedTuple):
    """Ratios with their two limits, indexed by numbers if they make a curve, and otherwise by names."""

    table: pd.DataFrame
    is_curve: bool
    x_label: str
    y_label: str


def plot_effects(shown: list[Panel], ax: Any) -> Any:
    made = panels(ax, len(shown))
    for panel, (table, is_curve, x_label, y_label) in zip(made, shown, strict=True):
        estimate, lower, upper = table.to_numpy().T
        x = table.index.to_numpy(float) if is_curve else np.arange(len(table))
        if is_curve or len(x) > 10 * _MOST_NAMES:
            panel.plot(x, estimate, color="C0", linewidth=2)
            panel.fill_between(x, lower, upper, color="C0", alpha=0.18, linewidth=0)
        else:
            panel.vlines(x, lower, upper, color="C0", linewidth=1.6 if len(x) <= _MOST_NAMES else 0.7)
            panel.plot(x, estimate, "s", color="C0", markersize=5 if len(x) <= _MOST_NAMES else 2)
        if not is_curve:
            names = [textwrap.shorten(literal(name), 18, placeholder="…") for name in table.index]
            slant: dict[str, Any] = {"rotation": 35, "ha": "right"} if sum(map(len, names)) > 28 else {}
            panel.set_xticks(*((x, names) if len(x) <= _MOST_NAMES else ([], [])), **slant)
            panel.set_xlim(-0.6, len(x) - 0.4)
        panel.axhline(1, color="black", linestyle="--", linewidth=0.8)
        panel.set_yscale("log")
        low, high = panel.get_ylim()
        panel.set_ylim(max(low, estimate.min() / 30), min(high, estimate.max() * 30))
        log_axis(panel, "y")
        panel.set(xlabel=textwrap.fill(literal(x_label), 36), ylabel=textwrap.fill(literal(y_label), 30))
    return made[0] if len(made) == 1 else np.array(made)


def plot_life_stress(
    stress: pd.Series, shares: np.ndarray, bands: np.ndarray, units: pd.DataFrame, words: list[str], ax: Axes | None
) -> Axes:
    """`bands` has the axes (estimate and limits, stresses, shares). `words` name the time, band and fixed values."""
    ax, (time_name, band_label, assumed) = axes(ax), words
    for at, share in enumerate(shares):
        (line,) = ax.plot(stress, bands[0, :, at], linewidth=1.8, label=f"{100 * share:g}% failed")
        if len(bands) > 1:
            ax.fill_between(stress, *bands[1:, :, at], color=line.get_color(), alpha=0.15, linewidth=0)
    for failed, marker, label in ((True, "o", "failed"), (False, "^", "still working")):
        if len(own := units[units["failed"] == failed]):
            fill = GREY if failed else "none"
            ax.plot(own["stress"], own["age"], marker, color=GREY, markerfacecolor=fill, markersize=4, label=label)
    if band_label:
        ax.fill_between([], [], color=GREY, alpha=0.2, linewidth=0, label=band_label)
    ax.set(xlabel=literal(stress.name), ylabel=literal(time_name), yscale="log")
    log_axis(ax, "y")
    set_title(ax, "Life against stress", assumed)
    legend(ax, beside=True)
    return ax
