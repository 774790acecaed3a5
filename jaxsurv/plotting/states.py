"""The shares seen in each state against those that a fit expects."""

from collections.abc import Sequence

import numpy as np

from jaxsurv.plotting.style import Axes, Panels, legend, literal, one_or_array, panels, set_title


def plot_prevalence(
    shares: Sequence[tuple[str, np.ndarray, np.ndarray, np.ndarray, np.ndarray]], time_name: str, ax: Panels | None
) -> Axes | np.ndarray:
    """A panel for each name: the ages and the expected shares, then the ages and the shares seen with their limits."""
    grid = panels(ax, len(shares))
    for panel, (name, ages, expected, seen_at, (seen, lower, upper)) in zip(grid, shares, strict=True):
        panel.plot(ages, expected, linewidth=2, label="expected")
        bars = np.stack([seen - lower, upper - seen])
        panel.errorbar(
            seen_at, seen, bars, fmt="o", color="black", markersize=3.5, linewidth=0.9, label="seen, with 95% limits"
        )
        panel.set(xlabel=literal(time_name), ylabel="Share", ylim=(0, min(1.02, 1.1 * panel.get_ylim()[1])))
        set_title(panel, name, "")
    legend(grid[0])
    return one_or_array(grid)
