"""The incidences of competing causes, side by side or stacked."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxsurv.plotting.curve_bands import Chart, plot_curves
from jaxsurv.plotting.style import GREY, literal, panels, set_title


def plot_incidences(charts: dict[str, Chart], title: str, ax: Any) -> Any:
    """Each cause's curves with their bands, in one panel."""
    curves = [
        curve._replace(label=f"{cause}, {curve.label}" if curve.label and len(chart.curves) > 1 else cause)
        for cause, chart in charts.items()
        for curve in chart.curves
    ]
    return plot_curves(replace(next(iter(charts.values())), title=title, curves=curves), ax)


def plot_stacked(charts: dict[str, Chart], title: str, ax: Any) -> Any:
    """A panel for each curve, in which the causes pile up and leave the survival above them."""
    first = next(iter(charts.values()))
    grid = panels(ax, len(first.curves))
    step: Any = "post" if first.is_step else None
    for row, panel in enumerate(grid):
        top = np.zeros(len(first.ages))
        for cause, chart in charts.items():
            bottom, top = top, top + chart.curves[row].values
            panel.fill_between(first.ages, bottom, top, step=step, alpha=0.8, linewidth=0, label=literal(cause))
        panel.fill_between(first.ages, top, 1, step=step, color=GREY, alpha=0.15, linewidth=0, label="none yet")
        condition = f", given age {first.given:.4g}" if first.given else ""
        panel.set(xlabel=literal(first.time_name), ylabel=f"Share of units{condition}", ylim=(0, 1))
        panel.margins(x=0)
        set_title(panel, first.curves[row].label or title, first.assumed)
    grid[0].legend(frameon=False, fontsize="small", loc="upper left", reverse=True)
    return grid[0] if len(grid) == 1 else np.array(grid)
