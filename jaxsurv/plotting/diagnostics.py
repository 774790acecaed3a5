"""The plots that belong to one estimator."""

import textwrap
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsurv.core import FAMILIES
from jaxsurv.errors import DataError
from jaxsurv.plotting.style import GREY, Axes, axes, legend, literal, panels
from jaxsurv.runtime.compiling import in_double

_REFERENCES = {"normal": ("lognormal", "--"), "logistic": ("loglogistic", ":"), "extreme value": ("weibull", "-.")}


def plot_error_density(fitted: Callable[[np.ndarray], np.ndarray], ax: Axes | None) -> Axes:
    """`fitted` gives a row of densities for each draw."""
    ax, errors = axes(ax), np.linspace(-4.5, 4.5, 361)
    lower, centre, upper = np.quantile(densities := fitted(errors), [0.025, 0.5, 0.975], axis=0)
    ax.plot(errors, centre, linewidth=2.2, label="fitted")
    if len(densities) > 1:
        ax.fill_between(errors, lower, upper, alpha=0.2, linewidth=0, label="95% pointwise band")
    for label, (name, style) in _REFERENCES.items():
        family = FAMILIES[name]
        density = family.sd * np.exp(in_double(family.log_density)(family.mean + family.sd * errors))  # type: ignore[arg-type]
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
    """One panel of residuals, and the level that the model expects of them."""

    x: np.ndarray
    y: np.ndarray
    weights: np.ndarray
    expected: float
    x_label: str
    y_label: str


def plot_residuals(scatters: list[Scatter], ax: Any, shows_trend: bool = False) -> Any:
    if not scatters:
        raise DataError("A model without covariates has no residual plots.")
    made = panels(ax, len(scatters))
    for panel, scatter in zip(made, scatters, strict=True):
        _scatter(panel, scatter.x, scatter.y, scatter.weights, scatter.expected, shows_trend)
        panel.set(
            xlabel=textwrap.fill(literal(scatter.x_label), 36), ylabel=textwrap.fill(literal(scatter.y_label), 30)
        )
    return made[0] if len(made) == 1 else np.array(made)


def _scatter(ax: Axes, x: np.ndarray, y: np.ndarray, weights: np.ndarray, reference: float, shows_trend: bool) -> None:
    """Points, a line at what the model expects, and a running mean over neighbouring ranks with its 95% band."""
    distinct, position = np.unique(x, return_inverse=True)
    totals, sums = np.bincount(position, weights), np.bincount(position, weights * y)
    rank = (np.cumsum(totals) - totals / 2) / totals.sum()
    shown = np.unique(np.linspace(0, len(distinct) - 1, 60).round().astype(int))
    kernel = np.exp(-(((rank[shown, None] - rank) / (0.12 if len(distinct) > 8 else 1e-6)) ** 2) / 2)
    every = slice(None, None, 1 + len(x) // 20_000)
    ax.scatter(x[every], y[every], s=8, color=GREY, alpha=0.4, linewidths=0)
    ax.axhline(reference, color="black", linestyle="--", linewidth=0.8)
    mean = kernel @ sums / (kernel @ totals)
    variance = np.average((y - np.interp(x, distinct[shown], mean)) ** 2, weights=weights)
    margin = 1.96 * np.sqrt(variance * (kernel**2 @ totals)) / (kernel @ totals)
    (line,) = ax.plot(distinct[shown], mean, linewidth=2)
    ax.fill_between(distinct[shown], mean - margin, mean + margin, color=line.get_color(), alpha=0.2, linewidth=0)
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
