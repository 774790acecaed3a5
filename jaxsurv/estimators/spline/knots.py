"""From a sample to a spline hazard's knots and its `core.Model`."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from jaxsurv import caps
from jaxsurv.core import BSpline, SplineHazard
from jaxsurv.core.splines.clock import KNOTS, Clock
from jaxsurv.core.splines.slope_walk import AgeingHazard
from jaxsurv.data.sample import Sample
from jaxsurv.engine.problem import Problem
from jaxsurv.engine.row_scores import inner_rows
from jaxsurv.engine.scaling import Scaling
from jaxsurv.errors import DataError, require_choice
from jaxsurv.runtime.compiling import on_host


@on_host()
def spline_model(
    problem: Problem,
    has_penalty: bool,
    *,
    knots: Any = None,
    spacing: str | None = None,
    degree: int = 3,
    shape: str | None = None,
    tail: str | None = None,
) -> AgeingHazard | SplineHazard:
    """The model on the problem's inner scale. The options are `spline_hazard`'s."""
    require_choice("shape", shape, (None, "increasing", "decreasing"))
    require_choice("spacing", spacing, (None, "events", "equal", "quantile"))
    require_choice("tail", tail, (None, "power", "constant"))
    degree = caps.require_count("degree", degree, 0, 5)
    if tail == "power" and not has_penalty:
        raise DataError("tail='power' needs a penalty: without one the slope at the last knot is noise.")
    sample, unit = problem.sample, problem.scaling.unit
    spacing = spacing or ("events" if has_penalty else "equal")
    count = KNOTS if has_penalty else paper_knots(problem.units)
    breaks = place_knots(sample, count if knots is None else knots, spacing)
    if knots is None and spacing == "events":
        breaks = _thin(breaks, 1.5 * _rounding(sample))
    inner: Any = breaks / unit
    spline = BSpline(inner, degree)
    if not has_penalty or spline.size == 1:  # one coefficient has no slope
        return SplineHazard(spline, has_penalty, shape)
    return _clock(sample, unit).hazard(spline, shape, tail or "power")


def _clock(sample: Sample, unit: float) -> Clock:
    no_columns = Scaling(unit, np.zeros(0), np.zeros((0, 0)), np.zeros(0))
    return Clock.of(inner_rows(replace(sample, x=sample.x[:, :0]), no_columns))


def paper_knots(units: float) -> int:
    """The paper's number of inner knots."""
    return min(math.ceil(units ** (1 / 3) - 1e-9), caps.KNOTS)


@on_host()
def place_knots(sample: Sample, knots: Any, spacing: str) -> np.ndarray:
    """The inner knots, between the least entry and the last time seen."""
    ends = sample.last if sample.rounding is None else sample.last + sample.rounding
    first, last = sample.entry.min(), ends.max()
    if np.ndim(knots):
        inner = np.unique(caps.require_numbers(knots, "knots"))
        caps.require_count("The number of knots", len(inner), 0, caps.KNOTS)
        if ((inner < first) | (inner > last)).any():
            raise DataError(f"knots must lie between the least entry, {first:.6g}, and the last time, {last:.6g}.")
        return np.unique(np.r_[first, inner, last])
    count = caps.require_count("knots", knots, 0, caps.KNOTS)
    if spacing == "events":
        return np.asarray(_clock(sample, 1.0).knots(count))
    shares = np.linspace(0, 1, count + 2)
    if spacing == "equal":
        return np.r_[first + (last - first) * shares[:-1], last]
    times = np.unique(np.r_[first, sample.lower, sample.upper[sample.bounded]])
    return np.interp(shares * (len(times) - 1), np.arange(len(times)), times)


def _rounding(sample: Sample) -> float:
    """The step to which exact times are rounded, if most events come one such step after another; else 0."""
    events = sample.lower[sample.exact]
    times = np.unique(np.r_[0, events])
    if len(times) < 4:
        return 0.0
    gaps = np.diff(times)
    is_next = gaps[np.searchsorted(times, events) - 1] < 1.2 * gaps.min()  # months differ in length
    return float(gaps.min()) if sample.weights[sample.exact] @ (is_next - 0.501) > 0 else 0.0


def _thin(breaks: np.ndarray, least_gap: float) -> np.ndarray:
    """Knots closer than the times' rounding would give the hazard a spike at each tie."""
    kept = [breaks[0]]
    for knot in breaks[1:-1]:
        if min(knot - kept[-1], breaks[-1] - knot) >= least_gap:
            kept.append(knot)
    return np.r_[kept, breaks[-1]]
