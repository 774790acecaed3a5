"""Curves with their bands, over the nonparametric estimate where there is one."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxsurv import limits
from jaxsurv.data.frames import column
from jaxsurv.data.response import TIE
from jaxsurv.errors import DataError, DataWarning
from jaxsurv.estimators.turnbull import Unidentified, interval_table, solve
from jaxsurv.fits.fit import Fit
from jaxsurv.fits.predictor import Predictor
from jaxsurv.fits.queries import read_points
from jaxsurv.fits.tables import TableCurves
from jaxsurv.plotting.style import GREY, PlainLog, axes, legend, literal

MOST_ROWS = 50
MOST_STEPS = 1000
OVERLAY_ROWS = 200_000  # beyond this the nonparametric estimate would take longer than the fit

_LABELS = {"loglog": "log(-log survival)", "cumulative_hazard": "Cumulative hazard"}


def plot_curves(
    source: Predictor, what: str, ax: Any, newdata: Any, times: Any, given: Any, level: float | None, simultaneous: bool
) -> Axes:
    fit, quantity = source._fit, "cumulative_hazard" if what == "loglog" else what
    covariates = fit._sample.covariates
    rows = pd.DataFrame(covariates.profiles or None, index=None if covariates.profiles else [0])
    rows = rows if newdata is None else covariates.frame(newdata)
    if not 0 < len(rows) <= (MOST_ROWS if newdata is not None else limits.GROUPS):
        raise DataError(f"A plot takes 1 to {MOST_ROWS} rows of newdata, one for each curve, not {len(rows):,}.")
    start = 0.0 if given is None else limits.require_between("given", given, 0, np.inf, closed=True)
    x = covariates.encode(rows)
    if np.isnan(x).any():
        raise DataError("newdata has a missing value, so one of the curves cannot be drawn.")
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # the prediction below gives them
        curves = fit._curves(fit._estimates, x)
    ends = np.broadcast_to(curves.end(), (1, len(x), 1))[0, :, 0]
    is_step = isinstance(curves, TableCurves) and not curves.tables[0].linear
    times = _ages(fit, curves if is_step else None, start, ends.max(), what) if times is None else times
    ages = np.sort(read_points(times, "times"))

    if level is None or what == "loglog":
        values = [source._predict(source._query(quantity, ages, rows, given))]
    else:
        values = list(source.band(quantity, ages, rows, given=given, level=level, simultaneous=simultaneous))
    has_band, has_range = len(values) == 3, False
    if isinstance(fit, Unidentified) and what == "survival" and fit._sample.bounded.any():
        has_range = True
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            values += fit.unidentified(ages, rows, given=given)
    if what == "loglog":
        values = [np.log(np.where((values[0] > 0) & np.isfinite(values[0]), values[0], np.nan))]
    shown = np.where(ages <= ends[:, None] * (1 + 3 * TIE), np.array(values), np.nan)

    ax, step = axes(ax), "post" if is_step else None
    overlays = fit._has_hazard and what == "survival" and covariates.discrete and len(fit._sample.x) <= OVERLAY_ROWS
    for i, label in enumerate(_labels(rows, covariates.columns)):
        (line,) = ax.plot(ages, shown[0, i], label=label, linewidth=2, drawstyle="steps-post" if is_step else "default")
        colour = line.get_color()
        if has_band:
            ax.fill_between(ages, shown[1, i], shown[2, i], color=colour, alpha=0.15, linewidth=0, step=step)
        if has_range:
            ax.fill_between(
                ages, *shown[-2:, i], facecolor="none", edgecolor=colour, hatch="////", linewidth=0, step=step
            )
        if overlays:
            _overlay(ax, fit, x[i], start, ages[-1], colour)
    _finish(ax, fit, what, ages, shown, start)
    if overlays:
        ax.plot([], [], color=GREY, linewidth=0.9, label="nonparametric estimate")
    if has_band and level:
        kind = "simultaneous" if simultaneous else "pointwise"
        ax.fill_between([], [], color=GREY, alpha=0.2, linewidth=0, label=f"{100 * level:g}% {kind} band")
    if has_range:
        ax.fill_between([], [], facecolor="none", edgecolor=GREY, hatch="////", linewidth=0, label="unidentified range")
    legend(ax)
    return ax


def _ages(fit: Fit, steps: Any, start: float, end: float, what: str) -> np.ndarray:
    """A grid over the data; for step curves, the ages just after their steps."""
    sample = fit._sample
    first, last = max(start, sample.entry.min()), min(sample.last.max(), end)
    last = last if first < last else 2 * first
    if steps is not None:
        times = np.unique(
            np.concatenate([np.r_[t.times[1:][np.diff(t.level[0] + t.fatal[0]) > 0], t.end] for t in steps.tables])
        )
        if isinstance(fit, Unidentified):
            times = np.unique(np.r_[times, sample.last, sample.lower])
        times = times[(times >= first) & (times <= last)] * (1 + 2 * TIE)
        return np.unique(
            np.r_[first, times[:: 1 + len(times) // MOST_STEPS], np.nextafter(first, np.inf) * (1 + 2 * TIE), last]
        )
    if what == "loglog":
        return np.geomspace(max(sample.last.min(), first), last, 200)
    return np.linspace(first, last, 201)[int(what in ("hazard", "density") and first == 0) :]


def _labels(rows: pd.DataFrame, columns: list[str]) -> list[str | None]:
    """Name each curve by the covariates that differ between curves."""
    values = {name: column(rows, name) for name in columns}
    varied = {name: series for name, series in values.items() if series.nunique() > 1} or values
    words = [
        [f"{name} = {v:.4g}" if isinstance(v, float) else f"{name} = {v}" for v in series]
        for name, series in varied.items()
    ]
    return [literal(", ".join(parts)) for parts in zip(*words, strict=True)] or [None] * len(rows)


def _overlay(ax: Axes, fit: Fit, x: np.ndarray, start: float, last: float, colour: Any) -> None:
    """Turnbull's estimate for the rows with these covariates, pinned to the model where it can first start."""
    sample = fit._sample
    rows = np.flatnonzero(np.isclose(sample.x, x, rtol=1e-12, atol=0).all(axis=1))
    if not len(rows):
        return
    ends, jumps, _ = solve(sample, rows)
    entry, end = sample.entry[rows], min(sample.last[rows].max(), last)
    emptied = ends[np.isinf(jumps) & (ends[:, 1] <= entry.max()), 1]
    first = max(start, entry.min(), emptied.max(initial=0))
    times = np.unique(np.clip(np.r_[first, ends[jumps > 0].ravel(), end], first, max(first, end)))[None, None]
    level = fit._curves(fit._estimates, x[None]).survival(np.full((1, 1, 1), start), times[..., :1])
    # Inside an innermost interval the estimate is not determined, and is drawn as a slope.
    before, after = (
        interval_table(ends, jumps[None], end, "right").between(times[..., :1], t)
        for t in (np.maximum(times * (1 - 3 * TIE), first), times)
    )
    is_exact = np.isin(times, ends[ends[:, 0] == ends[:, 1], 1])
    survival = level * np.exp(-np.stack([np.where(is_exact, before, after), after], axis=-1))
    ax.plot(times.repeat(2), survival.ravel(), color=colour, linewidth=0.9, alpha=0.9)


def _finish(ax: Axes, fit: Fit, what: str, ages: np.ndarray, shown: np.ndarray, start: float) -> None:
    start = max(start, fit._sample.entry.min() if fit._starts_at_entry else 0)
    condition = f", given age {start:.4g}" if start and what != "hazard" else ""
    ax.set(xlabel="Time", ylabel=_LABELS.get(what, what.capitalize()) + condition)
    ax.set_title(fit._title, loc="left")
    if what == "loglog":
        ax.set_xscale("log", nonpositive="mask")
        ax.xaxis.set(major_formatter=PlainLog(), minor_formatter=PlainLog())
        # A sliver of a unit, as a kernel's tail gives, should not set the scale.
        bottom, top = ax.get_ylim()
        if bottom < (least := np.log(0.2 / fit._sample.counts.sum())) < top:
            ax.set_ylim(least, np.nanmax(shown) + 0.3)
    elif what == "survival":
        ax.set_ylim(-0.02, 1.02)
    elif 0 < (top := 2.5 * shown[0][np.isfinite(shown[0])].max(initial=0)) < ax.get_ylim()[1]:
        ax.set_ylim(0, top)  # a band that flares at one end should not flatten the curve
    if fit._has_hazard and ages[-1] >= (last := fit._sample.last.max()):
        ax.axvline(last, color=GREY, linestyle=":", linewidth=1, label="end of the data")
