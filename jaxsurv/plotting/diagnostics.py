"""The plots that check a fit: its coefficients, residuals and calibration, and each estimator's own."""

import textwrap
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxsurv.core import FAMILIES
from jaxsurv.errors import DataError
from jaxsurv.plotting.overlays import Name, drawn_curves, name_curves
from jaxsurv.plotting.style import GREY, Axes, Panels, axes, legend, literal, one_or_array, panels
from jaxsurv.runtime.compiling import in_double

_REFERENCES = {"normal": ("lognormal", "--"), "logistic": ("loglogistic", ":"), "extreme value": ("weibull", "-.")}
_FEW_VALUES, _TREND_POINTS = 8, 60


def plot_error_density(fitted: Callable[[np.ndarray], np.ndarray], ax: Axes | None) -> Axes:
    """`fitted` gives a row of densities for each draw."""
    ax = axes(ax)
    errors = np.linspace(-4.5, 4.5, 361)
    densities = fitted(errors)
    lower, centre, upper = np.quantile(densities, [0.025, 0.5, 0.975], axis=0)
    ax.plot(errors, centre, linewidth=2.2, label="fitted")
    if len(densities) > 1:
        ax.fill_between(errors, lower, upper, alpha=0.2, linewidth=0, label="95% pointwise band")
    for label, (name, style) in _REFERENCES.items():
        family = FAMILIES[name]
        density = family.sd * np.exp(in_double(family.log_density)(family.mean + family.sd * errors))
        ax.plot(errors, density, color=GREY, linestyle=style, linewidth=1.1, label=label)
    ax.set(xlabel="Standardized error of log time", ylabel="Density")
    legend(ax)
    return ax


def plot_path(path: pd.DataFrame, chosen: float, name: str, ax: Axes | None) -> Axes:
    if np.isinf(chosen):
        raise DataError("This fit has no penalty, so there is no path to plot.")
    ax = axes(ax)
    shown, label = ("weight", "Weight by marginal likelihood") if "weight" in path else ("aic", "AIC")
    ax.plot(path.index, path[shown], marker="o", markersize=4)
    labelled = path["edf"].dropna().iloc[:: 1 + len(path) // 16]
    top = ax.secondary_xaxis("top", xlabel="Effective degrees of freedom")
    top.set_xticks(labelled.index, [f"{edf:.1f}" for edf in labelled], fontsize="small")
    ax.axvline(chosen, color=GREY, linestyle=":", label="chosen")
    if len(failed := path.index[~path["converged"]]):
        ax.plot(failed, np.full(len(failed), path[shown].max()), "x", color="C3", label="failed")
    ax.set(xlabel=f"Penalty, {name}: smoother to the right", ylabel=label)
    ax.margins(y=0.1)
    legend(ax)
    return ax


class Scatter(NamedTuple):
    """One panel of residuals, and the level that the model expects of them. `counts` are the units behind `weights`."""

    x: np.ndarray
    y: np.ndarray
    weights: np.ndarray
    counts: np.ndarray
    expected: float
    x_label: str
    y_label: str


def plot_residuals(scatters: list[Scatter], ax: Panels | None, shows_trend: bool = False) -> Axes | np.ndarray:
    if not scatters:
        raise DataError("A model without covariates has no residual plots.")
    made = panels(ax, len(scatters))
    for panel, scatter in zip(made, scatters, strict=True):
        _scatter(panel, scatter, shows_trend)
        panel.set(
            xlabel=textwrap.fill(literal(scatter.x_label), 36), ylabel=textwrap.fill(literal(scatter.y_label), 30)
        )
    return one_or_array(made)


def _trend(scatter: Scatter) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Some values of x, with the residuals' mean there and its standard error.

    The mean is a local straight line through the nearest points, as in loess, so it follows them into a sparse tail.
    Where x has few values, it is that of each.
    """
    x, y, weights, counts, *_ = scatter
    distinct, position = np.unique(x, return_inverse=True)
    totals, sums, squares = (np.bincount(position, each) for each in (weights, weights * y, weights**2 / counts))
    at, means, noise = distinct, sums / totals, squares / totals**2
    if len(distinct) > _FEW_VALUES:
        by_rank = np.quantile(distinct, np.linspace(0, 1, _TREND_POINTS), method="nearest")
        at = np.union1d(by_rank, np.linspace(distinct[0], distinct[-1], _TREND_POINTS))
        share = min(1.5 * counts.sum() ** -0.2, 1)
        lines = (_local_line(distinct - centre, totals, share) for centre in at)
        means, noise = np.transpose([(line @ sums, line**2 @ squares) for line in lines])
    return at, means, np.sqrt(noise * np.average((y - np.interp(x, at, means)) ** 2, weights=weights))


def _local_line(gaps: np.ndarray, totals: np.ndarray, share: float) -> np.ndarray:
    """What each unit of weight adds to the height at gap 0 of a line through the nearest `share` of the `totals`."""
    order = np.argsort(np.abs(gaps), kind="stable")
    last = np.searchsorted(np.cumsum(totals[order]), share * totals.sum()).clip(4, len(gaps) - 1)
    gaps = gaps / (1.001 * abs(gaps[order[last]]))
    kernel = np.maximum(1 - np.abs(gaps) ** 3, 0) ** 3
    mass = kernel @ totals
    centre = (kernel * gaps) @ totals / mass
    spread = (kernel * (gaps - centre) ** 2) @ totals + 1e-6 * mass  # a lone point sets no slope
    return kernel * (1 / mass - centre * (gaps - centre) / spread)


def _scatter(ax: Axes, scatter: Scatter, shows_trend: bool) -> None:
    """Points, a line at what the model expects, and their trend with its 95% band."""
    at, mean, error = _trend(scatter)
    margin, reference = 1.96 * error, scatter.expected
    every = slice(None, None, 1 + len(scatter.x) // 20_000)
    ax.scatter(scatter.x[every], scatter.y[every], s=8, color=GREY, alpha=0.4, linewidths=0)
    ax.axhline(reference, color="black", linestyle="--", linewidth=0.8)
    (line,) = ax.plot(at, mean, linewidth=2)
    ax.fill_between(at, mean - margin, mean + margin, color=line.get_color(), alpha=0.2, linewidth=0)
    if shows_trend:  # single residuals scatter so far that the trend would look flat
        low, high = min((mean - margin).min(), reference, 0), max((mean + margin).max(), reference, 0)
        ax.set_ylim(low - (high - low) / 3, high + (high - low) / 3 + 1e-12)


def plot_departure(times: np.ndarray, departure: pd.Series, curves: list[list[np.ndarray]], ax: Axes | None) -> Axes:
    """The two extreme NBU curves close in on the raw one just when that is NBU.

    `curves` are the estimate and the raw, lower and upper curves, each for every group.
    """
    ax = axes(ax)
    for name, gap, estimate, raw, lower, upper in zip(departure.index, departure, *curves, strict=True):
        (line,) = ax.plot(times, estimate, linewidth=2, label=f"{literal(name)}: departure {gap:.3f}")
        ax.step(times, raw, where="post", color=line.get_color(), linewidth=0.9)
        ax.fill_between(times, lower, upper, color=line.get_color(), alpha=0.15, linewidth=0)
    ax.plot([], [], color=GREY, linewidth=0.9, label="raw: exp(-Nelson-Aalen)")
    ax.fill_between([], [], color=GREY, alpha=0.2, linewidth=0, label="between the lower and upper estimates")
    ax.set(xlabel="Time", ylabel="Survival", ylim=(-0.02, 1.02))
    legend(ax)
    return ax


def plot_cox_snell(
    ends: np.ndarray, cumulative: np.ndarray, envelope: np.ndarray | None, level: float | None, ax: Axes | None
) -> Axes:
    """The residuals' cumulative hazard, rising to `cumulative` within each pair of `ends`, against the diagonal."""
    ax = axes(ax)
    top = ends.max(initial=0) or 1
    heights = np.column_stack([np.r_[0, cumulative][:-1], cumulative])
    ax.plot(np.r_[0, ends.ravel()], np.r_[0, heights.ravel()], linewidth=2, label="residuals")
    ax.plot([0, top], [0, top], color="black", linestyle="--", linewidth=0.8, label="a right model")
    if envelope is not None and level:
        x = ends[:, 1]
        label = f"{100 * level:g}% pointwise range, were the model known"
        ax.fill_between(x, np.maximum(x - envelope, 0), x + envelope, color=GREY, alpha=0.2, linewidth=0, label=label)
    ax.set(xlabel="Cox-Snell residual", ylabel="Cumulative hazard of the residuals")
    legend(ax)
    return ax


def plot_calibration(
    groups: np.ndarray,
    curve: np.ndarray | None,
    units: tuple[np.ndarray, np.ndarray],
    level: float | None,
    what: str,
    name: Name,
    ax: Axes | None,
) -> Axes:
    """`groups` and `curve` hold the predicted risk, the observed one and its limits; `units` all risks and weights."""
    ax = axes(ax, 1.2)
    count = len(drawn_curves(ax))
    colour = f"C{count}"
    top = min(1.0, 1.1 * max(np.nanmax(groups), 0 if curve is None else curve[:2].max()))
    if count:
        top = max(top, ax.get_xlim()[1])
    else:
        ax.plot([0, 1], [0, 1], color="black", linestyle="--", linewidth=0.8, label="perfect calibration")
    if curve is not None:
        ax.plot(*curve[:2], color=colour, linewidth=2)
    bars = np.abs(groups[2:] - groups[1]) if level else None
    marks = ax.errorbar(groups[0], groups[1], bars, fmt="o", color=colour, markersize=4, linewidth=0.8).lines[0]
    name_curves(ax, [marks], [what], name)
    ax.plot([], [], "o", color=GREY, markersize=4, label="groups of units")
    if curve is not None:
        ax.plot([], [], color=GREY, linewidth=2, label="smoothed")
        if level:
            ax.fill_between(curve[0], curve[2], curve[3], color=colour, alpha=0.15, linewidth=0)
            ax.fill_between([], [], color=GREY, alpha=0.2, linewidth=0, label=f"{100 * level:g}% pointwise band")
    counts, edges = np.histogram(units[0], 60, (0, top), weights=units[1])
    ax.stairs(
        0.065 * counts / counts.max(), edges, fill=True, color=colour, alpha=0.35, transform=ax.get_xaxis_transform()
    )
    if count and ax.get_xlabel() != f"Predicted {what}":
        what = "risk"
    ax.set(xlabel=f"Predicted {what}", ylabel=f"Observed {what}", xlim=(0, top), ylim=(-0.07 * top, top))
    legend(ax)
    return ax
