"""What all figures share."""

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from jaxsurv.errors import DataError

if TYPE_CHECKING:
    from matplotlib.axes import Axes as Axes
else:
    Axes = Any

Panels: TypeAlias = Axes | Sequence[Axes] | np.ndarray  # for a figure that may have several

GREY = "0.45"


def axes(ax: Axes | None, taller: float = 0) -> Axes:
    """The user's axes, or those of a new figure that is `taller` inches above the usual height."""
    return panels(ax, 1, taller)[0]


def panels(given: Panels | None, count: int, taller: float = 0) -> list[Axes]:
    """The user's axes, or a new figure with this many."""
    if given is not None:
        grid = list(np.asarray(given).ravel())
        if len(grid) != count:
            raise DataError(f"This plot has {count} panels, but ax holds {len(grid)}.")
        return grid
    import matplotlib.pyplot as plt

    columns = min(count, 3)
    rows = -(-count // columns)
    figure = plt.figure(figsize=(7, 4.3 + taller) if count == 1 else (3.7 * columns, 3.1 * rows), layout="constrained")
    made = [figure.add_subplot(rows, columns, i + 1) for i in range(count)]
    for ax in made:
        ax.spines[["top", "right"]].set_visible(False)
    return made


def one_or_array(made: list[Axes]) -> Axes | np.ndarray:
    """What a plot of panels returns."""
    return made[0] if len(made) == 1 else np.array(made)


def literal(text: object) -> str:
    """The user's own text, safe from Matplotlib's mathematics and from its rule that hides `_labels`."""
    escaped = str(text).replace("$", r"\$")
    return f" {escaped}" if escaped.startswith("_") else escaped


def set_title(ax: Axes, title: str, assumed: str) -> None:
    """The title, and under it the covariate values that the curves assume."""
    lines = filter(None, [title, assumed and f"at {assumed}"])
    ax.set_title("\n".join(textwrap.fill(literal(line), 60) for line in lines), loc="left", fontsize="medium")


def legend(ax: Axes, beside: bool = False) -> None:
    """`beside` puts it to the right of the axes, where it can cover nothing."""
    entries = list(zip(*ax.get_legend_handles_labels(), strict=True))
    last = {label: handle for handle, label in entries}  # a key that several fits share comes once, after their curves
    entries = [(handle, label) for handle, label in entries if last[label] is handle or not _is_key(handle)]
    if entries:
        handles, labels = map(list, zip(*entries, strict=True))
        labels = [textwrap.fill(label, 22 if beside else 52, break_long_words=False) for label in labels]
        place: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1.01, 1)} if beside else {}
        ax.legend(handles, labels, frameon=False, fontsize="small", **place)


def _is_key(handle: Any) -> bool:
    """Whether an entry of a legend explains a kind of mark. Those are grey, and curves have colours."""
    return not hasattr(handle, "get_xdata") or handle.get_color() == GREY


def keep_ticks(ax: Axes) -> None:
    """Hold the horizontal ticks where they are, and go on at their spacing if the axis grows."""
    from matplotlib.ticker import AutoLocator

    from jaxsurv.plotting.ticks import SteadyLocator

    if type(ax.xaxis.get_major_locator()) is AutoLocator and len(ticks := ax.get_xticks()) > 1:
        ax.xaxis.set_major_locator(SteadyLocator(ticks[1] - ticks[0]))


def log_axis(ax: Axes, which: str = "x") -> None:
    """Make an axis logarithmic, with ticks labelled as 0.2 and 20000."""
    from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter, NullLocator

    set_scale, axis = (ax.set_xscale, ax.xaxis) if which == "x" else (ax.set_yscale, ax.yaxis)
    set_scale("log", nonpositive="mask")
    low, high = axis.get_view_interval()
    if high < 8 * low:  # too narrow for the usual ticks
        ticks = MaxNLocator(7, steps=[1, 2, 5, 10]) if high < 3 * low else LogLocator(subs=(1, 1.5, 2, 3, 5, 7))
        axis.set(major_locator=ticks, minor_locator=NullLocator(), major_formatter="{x:g}")
    else:
        labelled = LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,))
        axis.set(major_locator=labelled, major_formatter="{x:g}", minor_formatter=NullFormatter())
