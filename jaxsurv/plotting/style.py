"""What all figures share."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxsurv.errors import DataError

if TYPE_CHECKING:
    from matplotlib.axes import Axes as Axes
else:
    Axes = Any

GREY = "0.45"


def axes(ax: Axes | None) -> Axes:
    return panels(ax, 1)[0]


def panels(given: Any, count: int) -> list[Axes]:
    """The user's axes, or a new figure with this many."""
    if given is not None:
        found = list(np.ravel(given))
        if len(found) != count:
            raise DataError(f"This plot has {count} panels, but ax holds {len(found)}.")
        return found
    import matplotlib.pyplot as plt

    columns = min(count, 3)
    rows = -(-count // columns)
    figure = plt.figure(figsize=(7, 4.3) if count == 1 else (3.7 * columns, 3.1 * rows), layout="constrained")
    made = [figure.add_subplot(rows, columns, i + 1) for i in range(count)]
    for ax in made:
        ax.spines[["top", "right"]].set_visible(False)
    return made


def literal(text: object) -> str:
    """The user's own text, safe from Matplotlib's mathematics and from its rule that hides `_labels`."""
    escaped = str(text).replace("$", r"\$")
    return f" {escaped}" if escaped.startswith("_") else escaped


def legend(ax: Axes) -> None:
    if ax.get_legend_handles_labels()[0]:
        ax.legend(frameon=False, fontsize="small")


def log_time_axis(ax: Axes) -> None:
    """Label the ticks that a log axis would, but as 0.2 and 20000."""
    from matplotlib.ticker import LogFormatter

    class Plain(LogFormatter):
        def __call__(self, x: float, pos: int | None = None) -> str:
            return super().__call__(x, pos) and f"{x:g}"

    ax.set_xscale("log", nonpositive="mask")
    ax.xaxis.set(major_formatter=Plain(), minor_formatter=Plain())
