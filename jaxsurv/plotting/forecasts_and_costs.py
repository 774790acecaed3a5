"""Forecasts of failures, and the cost of replacing at each age."""

import numpy as np
import pandas as pd

from jaxsurv.plotting.style import GREY, Axes, axes, legend, literal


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
    ax, edges = axes(ax), np.r_[0, periods.index]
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
        (line,) = ax.plot(ages, rate, linewidth=2, label=f"{literal(name)}: {verdict}" if len(best) > 1 else verdict)
        ax.fill_between(ages, lower, upper, color=line.get_color(), alpha=0.15, linewidth=0)
        ax.plot(row["age"], row["cost_rate"], "o", color=line.get_color())
    if data_end < ages[-1]:
        ax.axvline(data_end, color=GREY, linestyle=":", linewidth=1, label="end of the data")
    top = max(2.2 * best["cost_rate"].max(), 1.25 * np.nanmax(bands[0, :, -1]))
    ax.set(xlabel="Age at replacement", ylabel="Cost per unit of time", xlim=(0, ages[-1]), ylim=(0, top))
    legend(ax)
    return ax
