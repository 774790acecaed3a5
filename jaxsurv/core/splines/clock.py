"""The default spline, and the clock on which its knots are even and its slope is a random walk."""

from typing import Any, NamedTuple, Self

import numpy as np

from jaxsurv.core.backend import Array, sum_by, xp
from jaxsurv.core.rows import Rows
from jaxsurv.core.special import log_sum_exp, safe_log
from jaxsurv.core.splines.bspline import BSpline
from jaxsurv.core.splines.slope_walk import AgeingHazard

KNOTS = 24  # under a penalty their number matters little
_CELLS = 4096  # of the grid of log ages, on which the events are added up
_LEAD = 0.5  # the clock starts this far before the first event, in log age
_HEAD = 0.25  # before that, knots are graded towards age 0 over this much of a clock
_HEAD_PACE = 0.1  # and the walk all but stops


class Clock(NamedTuple):
    """It runs from 0 to 1: half by the share of events so far, a quarter by age and a quarter by log age.

    Attributes:
        first: The least entry.
        last: The last time seen.
        log_ages: A grid from the start of the clock to `last`.
        readings: The clock on that grid.
        weibull_shape: A rough one, from the early events.
    """

    first: Any
    last: Any
    log_ages: Any
    readings: Any
    weibull_shape: Any

    @classmethod
    def of(cls, rows: Rows) -> Self:
        """An event in an interval counts at its middle."""
        used, entry = rows.weights > 0, rows.seen().lower
        failed = used & xp.isfinite(rows.upper)
        first = xp.where(used, entry, xp.inf).min()
        last = xp.where(failed, rows.upper, xp.where(used, rows.lower, 0)).max()
        events = xp.log(xp.where(failed, (xp.maximum(rows.lower, entry) + rows.upper) / 2, last))
        origin, end, weights = events.min() - _LEAD, xp.log(last), xp.where(failed, rows.weights, 0)
        cells = xp.minimum((events - origin) / (end - origin) * _CELLS, _CELLS - 1).astype(int)
        counts, sums = sum_by(cells, xp.stack([weights, weights * events]), _CELLS)
        # An empty cell repeats the one before it, and the first of all is empty.
        places = xp.maximum.accumulate(xp.where(counts > 0, sums / xp.where(counts > 0, counts, 1), origin))
        shares = xp.maximum.accumulate(xp.where(counts > 0, xp.cumsum(counts) - counts / 2, 0)) / counts.sum()

        log_ages = xp.linspace(xp.log(xp.maximum(first, xp.exp(origin))), end, _CELLS)
        hands = [xp.interp(log_ages, places, shares), xp.exp(log_ages - end), log_ages]
        readings = sum(w * (h - h[0]) / (h[-1] - h[0]) for w, h in zip((0.5, 0.25, 0.25), hands, strict=True))
        early, middle = xp.interp(xp.asarray([0.1, 0.5], shares.dtype), shares, places)
        return cls(first, last, log_ages, readings, xp.clip(float(np.log(5)) / (middle - early), 0.25, 10))

    @property
    def _grading(self) -> Array:
        """Before the clock starts, knots are even in this power of age."""
        return xp.minimum(self.weibull_shape / 3, 0.6)

    def _before_start(self, log_ages: Array) -> Array:
        return _HEAD * xp.expm1(self._grading * xp.minimum(log_ages - self.log_ages[0], 0))

    def knots(self, count: int) -> Array:
        """`count` inner knots, between the least entry and the last time."""
        readings = xp.linspace(self._before_start(safe_log(self.first)), 1, count + 2)[1:-1]
        graded = xp.log1p(xp.minimum(readings, 0) / _HEAD) / self._grading
        return xp.hstack([self.first, xp.exp(xp.interp(readings, self.readings, self.log_ages) + graded), self.last])

    def hazard(self, spline: BSpline, shape: str | None = None, tail: str = "power") -> AgeingHazard:
        """The kernel whose walk goes by this clock."""
        centres = self._centres(spline.breaks, spline.degree)
        middles = (centres[:-1] + centres[1:]) / 2
        walked = xp.interp(middles, self.log_ages, self.readings) + _HEAD_PACE * self._before_start(middles)
        return AgeingHazard(spline, centres, xp.diff(walked), xp.zeros((), walked.dtype), shape, tail)

    def _centres(self, breaks: Array, degree: int) -> Array:
        """The log ages at which the B-splines' coefficients stand.

        A power p of age has, very nearly, the coefficients m^p, with m this power mean of each B-spline's
        inner knots. For the cubic that is exact when p is 0, 1 or 3.
        """
        start = xp.where(breaks[0] > 0, breaks[0], breaks[1] * (breaks[1] / breaks[2] if len(breaks) > 2 else 0.1))
        knots, width = xp.log(xp.pad(xp.hstack([start, breaks[1:]]), max(degree - 1, 0), mode="edge")), degree or 2
        windows = knots[np.arange(len(knots) - width + 1)[:, None] + np.arange(width)]
        order = (degree + 1 - self.weibull_shape) / (degree - 1) if degree > 1 else 1.0
        order = xp.where(xp.abs(order) < 1e-6, 1e-6, order)
        return (log_sum_exp(order * windows) - float(np.log(width))) / order


def default_spline(rows: Rows, knots: Any = KNOTS, degree: int = 3) -> AgeingHazard:
    """The model that `spline_hazard` fits to these rows. `knots` is the number of inner knots, or their ages."""
    clock = Clock.of(rows)
    inner = clock.knots(knots)[1:-1] if isinstance(knots, int) else xp.asarray(knots, rows.lower.dtype)
    return clock.hazard(BSpline(xp.hstack([clock.first, inner, clock.last]), degree))
