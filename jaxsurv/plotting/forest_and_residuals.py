"""A forest of coefficients, the plot of Cox-Snell residuals, and the calibration plot."""

import textwrap

import numpy as np
import pandas as pd

from jaxsurv.plotting.style import GREY, Axes, axes, legend, literal, log_axis, set_title


def plot_forest(
    table: pd.DataFrame, curves: dict[str, str], name: str, is_ratio: bool, level: float, ax: Axes | None
) -> Axes:
    """`table` has each row's estimate and limits, and `curves` what to say of the terms that have no one ratio."""
    labels = [textwrap.fill(literal(label), 34) for label in [*table.index, *curves]]
    height = 0.38 + 0.17 * max(max(label.count("\n") for label in labels) - 1, 0)
    ax, (estimate, lower, upper) = axes(ax, max(height * len(labels), 0.8) - 3.1), table.to_numpy().T
    rows = np.arange(len(table))
    ax.hlines(rows, lower, upper, color="C0", linewidth=1.8)
    ax.plot(estimate, rows, "s", color="C0", markersize=6)
    ax.axvline(int(is_ratio), color="black", linestyle="--", linewidth=0.8)
    if is_ratio:
        log_axis(ax)
    ax.set_yticks(range(len(labels)), labels)
    ax.set(xlabel=f"{name}, with {100 * level:g}% limits", ylim=(len(labels) - 0.4, -0.6))
    ax.tick_params(axis="y", length=0)
    ax.spines["left"].set_visible(False)
    texts = ["{:#.3g} ({:#.3g} to {:#.3g})".format(*row).replace(". ", " ").replace(".)", ")") for row in table.values]
    for row, text in enumerate([*texts, *curves.values()]):
        ax.annotate(text, (1, row), (8, 0), xycoords=("axes fraction", "data"), textcoords="offset points", va="center")
    return ax


def plot_cox_snell(
    ends: np.ndarray, cumulative: np.ndarray, envelope: np.ndarray | None, level: float | None, ax: Axes | None
) -> Axes:
    """The residuals' cumulative hazard, rising to `cumulative` within each pair of `ends`, against the diagonal."""
    ax, top = axes(ax), ends.max(initial=0) or 1
    heights = np.column_stack([np.r_[0, cumulative][:-1], cumulative])
    ax.plot(np.r_[0, ends.ravel()], np.r_[0, heights.ravel()], linewidth=2, label="residuals")
    ax.plot([0, top], [0, top], color="black", linestyle="--", linewidth=0.8, label="a right model")
    if envelope is not None and level:
        x, label = ends[:, 1], f"{100 * level:g}% pointwise range, were the model known"
        ax.fill_between(x, np.maximum(x - envelope, 0), x + envelope, color=GREY, alpha=0.2, linewidth=0, label=label)
    ax.set(xlabel="Cox-Snell residual", ylabel="Cumulative hazard of the residuals")
    legend(ax)
    return ax


def plot_calibration(
    groups: np.ndarray,
    curve: np.ndarray | None,
    units: tuple[np.ndarray, np.ndarray],
    level: float | None,
    words: tuple[str, str],
    ax: Axes | None,
) -> Axes:
    """`groups` and `curve` hold the predicted risk, the observed one and its limits; `units` all risks and weights."""
    ax, (what, title) = axes(ax, 1.2), words
    top = min(1.0, 1.1 * max(np.nanmax(groups), 0 if curve is None else curve[:2].max()))
    ax.plot([0, top], [0, top], color="black", linestyle="--", linewidth=0.8, label="perfect calibration")
    if curve is not None:
        ax.plot(*curve[:2], color="C0", linewidth=2, label="smoothed")
        if level:
            label = f"{100 * level:g}% pointwise band"
            ax.fill_between(curve[0], curve[2], curve[3], color="C0", alpha=0.15, linewidth=0, label=label)
    errors = np.abs(groups[2:] - groups[1]) if level else None
    ax.errorbar(groups[0], groups[1], errors, fmt="o", color=GREY, markersize=4, linewidth=0.8, label="groups of units")
    counts, edges = np.histogram(units[0], 60, (0, top), weights=units[1])
    ax.stairs(0.07 * top * (counts / counts.max() - 1), edges, baseline=-0.07 * top, fill=True, color="0.75")
    ax.set(xlabel=f"Predicted {what}", ylabel=f"Observed {what}", xlim=(0, top), ylim=(-0.07 * top, top))
    set_title(ax, title, "")
    legend(ax)
    return ax
