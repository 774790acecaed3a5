"""Estimates with their limits, a row for each term. Fits on the same axes share the rows of their common terms."""

import textwrap
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsurv.errors import DataError
from jaxsurv.plotting.overlays import Name, name_curves
from jaxsurv.plotting.style import Axes, axes, legend, literal, log_axis

_DRAWN = "_jaxsurv_forest"  # it is kept on the line of no effect, and so goes when the axes are cleared


class Forest(NamedTuple):
    """`table` has each row's estimate and limits, and `curves` what to say of the terms that have no one ratio."""

    table: pd.DataFrame
    curves: dict[str, str]
    name: Name

    @property
    def terms(self) -> list[str]:
        return [*self.table.index, *self.curves]


class _Drawn(NamedTuple):
    forests: list[Forest]
    measure: str
    artists: list[Any]
    is_ours: bool  # whether the figure may grow


def plot_forest(forest: Forest, name: str, is_ratio: bool, level: float, ax: Axes | None) -> Axes:
    measure = f"{name}, with {100 * level:g}% limits"
    new = _Drawn([], measure, [], ax is None)
    ax = axes(ax)
    earlier: _Drawn = next((getattr(line, _DRAWN) for line in ax.lines if hasattr(line, _DRAWN)), new)
    if earlier.measure != measure:
        raise DataError(f"These axes show {earlier.measure!r}, and this plot {measure!r}. Give it axes of its own.")
    for artist in earlier.artists:
        artist.remove()
    forests = [*earlier.forests, forest]
    terms = pd.Index(list(dict.fromkeys(term for each in forests for term in each.terms)))
    labels = [textwrap.fill(literal(term), 34) for term in terms]
    if earlier.is_ours:
        height = max(0.38 + 0.17 * max(max(label.count("\n") for label in labels) - 1, 0), 0.25 * len(forests))
        ax.figure.set_figheight(max(height * len(labels), 0.8) + 1.2 + 0.3 * (len(forests) - 1))  # type: ignore[union-attr]
    artists = []
    for at, each in enumerate(forests):
        rows = terms.get_indexer(each.terms) + 0.7 * ((at + 0.5) / len(forests) - 0.5)
        artists += _draw(ax, each, rows, f"C{at}", len(forests) == 1)
    neutral = ax.axvline(1 if is_ratio else 0, color="black", linestyle="--", linewidth=0.8)
    setattr(neutral, _DRAWN, earlier._replace(forests=forests, artists=[*artists, neutral]))
    if is_ratio:
        log_axis(ax)
    ax.set_yticks(range(len(labels)), labels)
    room = 0.5 * len(forests) if len(forests) > 1 else 0  # for the legend
    ax.set(xlabel=measure, ylim=(len(labels) - 0.4, -0.6 - room))
    ax.tick_params(axis="y", length=0)
    ax.spines["left"].set_visible(False)
    if len(forests) > 1:
        legend(ax)
    return ax


def _draw(ax: Axes, forest: Forest, rows: np.ndarray, colour: str, is_alone: bool) -> list[Any]:
    table = forest.table.to_numpy()
    estimate, lower, upper = table.T
    bars = ax.hlines(rows[: len(table)], lower, upper, color=colour, linewidth=1.8)
    marks = ax.plot(estimate, rows[: len(table)], "s", color=colour, markersize=6)
    if not is_alone:
        name_curves(ax, marks, [None], forest.name)
    texts = ["{:#.3g} ({:#.3g} to {:#.3g})".format(*row).replace(". ", " ").replace(".)", ")") for row in table]
    style: dict[str, Any] = {"xycoords": ("axes fraction", "data"), "textcoords": "offset points", "va": "center"}
    style |= {} if is_alone else {"color": colour, "fontsize": "small"}
    pairs = zip(rows, [*texts, *forest.curves.values()], strict=True)
    return [bars, *marks, *(ax.annotate(text, (1, row), (8, 0), **style) for row, text in pairs)]
