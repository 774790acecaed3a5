"""The report's pictures. Each is an image of one size: two fit across a page, and one across a phone."""

import base64
import io
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import pandas as pd

from jaxsurv.curves.swing import Swing
from jaxsurv.errors import library_warnings_ignored
from jaxsurv.plotting.curves import Curve
from jaxsurv.plotting.style import GREY, Axes, legend, literal
from jaxsurv.report.page import Figure
from jaxsurv.report.plan import Plan
from jaxsurv.report.study import Study

_STYLE = {"font.size": 9.5, "svg.fonttype": "none", "svg.hashsalt": "jaxsurv", "axes.titlesize": 10.5}
_LINES = {"spline": ("C0", "-"), "Weibull": ("C1", "--"), "mixture": ("C2", "-.")}
_MOST_CORNERS = 1500
MOST_GROUPS = 5  # in one figure


@contextmanager
def picture(figures: list[Figure], caption: str, title: str = "", **labels: str) -> Iterator[Axes]:
    """Axes to draw on. Afterwards they get the title and labels, and join `figures`."""
    import matplotlib.figure
    import matplotlib.style

    quiet = library_warnings_ignored(message="Glyph|constrained_layout")  # the reader's browser brings the fonts
    with quiet, matplotlib.style.context(["default", _STYLE]):
        figure = matplotlib.figure.Figure(figsize=(4.7, 3.4), layout="constrained")
        ax = figure.add_subplot()
        ax.spines[["top", "right"]].set_visible(False)
        yield ax
        ax.set(**{name: literal(text) for name, text in labels.items()})
        ax.set_title(literal(title[:50]), loc="left", fontweight="bold")
        content = io.BytesIO()
        figure.savefig(content, format="svg", metadata={"Date": None, "Creator": None})
    figures.append(Figure(f"data:image/svg+xml;base64,{base64.b64encode(content.getvalue()).decode()}", caption))


def draw_models(ax: Axes, ages: np.ndarray, curves: dict[str, Curve], last_age: float) -> None:
    """The share failed by each model's survival, with the first one's band and nonparametric estimate."""
    (main, first), *_ = curves.items()
    ax.axvspan(last_age, ages[-1], color="0.93", linewidth=0, label="past the records")
    if first.band is not None:
        ax.fill_between(ages, *100 * (1 - first.band), color=_LINES[main][0], alpha=0.15, linewidth=0)
    if first.overlay is not None:
        times, values = (part[:: 1 + len(part) // _MOST_CORNERS] for part in first.overlay)
        ax.plot(times, 100 * (1 - values), color="0.1", linewidth=1, label="the records", zorder=3)
    for name, curve in curves.items():
        ax.plot(ages, 100 * (1 - curve.values), color=_LINES[name][0], linestyle=_LINES[name][1], label=name)
    ax.set(xlim=(0, ages[-1]), ylim=(0, min(102, 130 * (1 - np.nanmin(first.values)))))
    legend(ax)


def draw_rates(ax: Axes, groups: dict[str, tuple[np.ndarray, ...]]) -> None:
    """Each group has some ages, a model's rates at them, and perhaps those of the records."""
    for label, (ages, rates, *seen) in groups.items():
        (line,) = ax.plot(ages, rates, label=literal(label[:40]) if len(groups) > 1 else None)
        for points in seen:
            ax.plot(ages, points, "o", color=line.get_color(), markersize=4)
    ax.set(xlim=(0, None), ylim=(0, None))
    legend(ax)


def draw_periods(ax: Axes, names: list[str], table: pd.DataFrame, plan: Plan, seen: np.ndarray | None = None) -> None:
    """A bar and a range for each row of `expected`, `lower` and `upper`, and a dot for what was seen."""
    from matplotlib.ticker import MaxNLocator

    places = np.arange(len(names))
    ax.bar(places, table["expected"], 0.75, alpha=0.5, label="expected")
    ax.vlines(places, table["lower"], table["upper"], color="0.2", linewidth=1.3, label=f"{plan.percent} range")
    if seen is not None:
        ax.plot(places, seen, "D", color="C3", markersize=6, label="what happened", clip_on=False)
    every = 1 + sum(len(name) + 2 for name in names) // 55
    ax.set_xticks(places[::every], names[::every])
    ax.set_ylim(0, 1.25 * max(1, table.max(axis=None), 0 if seen is None else seen.max()))
    ax.yaxis.set_major_locator(MaxNLocator(6, integer=True))
    ax.legend(frameon=False, fontsize="small", ncols=3, loc="upper left")


def draw_swing(ax: Axes, swing: Swing, plan: Plan) -> None:
    """The failures of each past year, beside the model's."""
    from matplotlib.ticker import MaxNLocator

    places = (plan.last_year or -1) - np.arange(len(swing.observed))
    ax.bar(places, swing.observed, 0.75, color="C3", alpha=0.5, label="what happened")
    ax.plot(places, swing.expected, color="C0", label="the model")
    ax.set_xlabel("Year" if plan.last_year else f"{plan.step_name(swing.step).capitalize()}s from now")
    ax.set_ylim(0, 1.2 * max(swing.observed.max(), swing.expected.max()))
    ax.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    ax.legend(frameon=False, fontsize="small", ncols=2, loc="upper left")


def fleet_pictures(study: Study, plan: Plan) -> list[Figure]:
    """The ages that the records cover, and the ages of the units in service."""
    figures: list[Figure] = []
    rows, age = study.rows, f"Age, {plan.unit}"
    ages, weight = np.linspace(0, study.last_age, 300), rows["weight"]
    entered, left = (np.histogram(ends, ages, weights=weight)[0].cumsum() for ends in (rows["entry"], study.exits))
    caption = "How many units the records follow at each age. Little is known of ages with few."
    with picture(figures, caption, "Units observed", xlabel=age, ylabel="Units") as ax:
        ax.fill_between(ages[1:-1], (entered - left)[:-1], color=GREY, alpha=0.45, linewidth=0)
        ax.margins(x=0)
        ax.set_ylim(bottom=0)
    caption = "The share of the units in service that have each age, and the share of the failures that came at it."
    with picture(figures, caption, "Ages now, and ages at failure", xlabel=age, ylabel="Share, %") as ax:
        is_whole = study.is_whole and study.last_age <= 60
        edges = np.arange(0.5, study.last_age + 1) if is_whole else np.linspace(0, study.last_age, 21)
        if study.is_yearly:  # failures then lie at whole years, and the units in service half a year on
            edges = study.calendar_step * np.arange(-0.25, study.last_age / study.calendar_step + 1).clip(0)
        for label, chosen, colour in (("in service", rows["in_service"], "C0"), ("failures", study.failed, "C3")):
            if chosen.any():
                shares = np.histogram(study.exits[chosen], edges, weights=100 * weight[chosen] / weight[chosen].sum())[
                    0
                ]
                ax.stairs(shares, edges, fill=True, color=colour, alpha=0.55, label=label)
        ax.margins(x=0, y=0.2)
        legend(ax)
    return figures
