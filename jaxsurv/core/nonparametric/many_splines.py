"""The host's twin of `maximize` under `vmap`, for a spline hazard without covariates: a test's thousands of small fits.

The log-likelihood is concave in the coefficients, and all fits share the rows, so a step is a few matrix products.
"""

import numpy as np

from jaxsurv.core.backend import Array, PyTree
from jaxsurv.core.likelihood import Rows, as_points
from jaxsurv.core.nonparametric.stacks import repeat, solve_free
from jaxsurv.core.splines.basis import BSpline
from jaxsurv.core.splines.hazard import SplineHazard

_MOST_STEPS = 200
_SHORTEST = 1e-14  # the least share of a step that is tried


def maximize_stack(spline: BSpline, rows: Rows, weights: Array, start: Array | None) -> tuple[Array, Array]:
    """The coefficients, and the log-likelihood or NaN, for each row of `weights`."""
    point, lower, log_width = as_points(rows.lower, rows.upper, rows.entry)
    reached = spline.integral_table(lower)
    exposures = weights @ (reached if rows.entry is None else reached - spline.integral_table(rows.entry)).T
    exact, bounded = np.flatnonzero(point), np.flatnonzero(np.isfinite(rows.upper) & ~point)
    within = np.maximum(spline.integral_table(rows.upper[bounded]) - reached[:, bounded], 0)
    basis = np.hstack([spline.table(lower[exact]), within])  # its value at a time, or its integral over an interval
    intervals = np.s_[:, len(exact) :]

    def evaluate(params: Array, failing: Array, exposure: Array) -> tuple[Array, Array]:
        """The log-likelihood, and each failure's density or chance, given that it reached its lower end."""
        chance = np.where(failing > 0, params @ basis, 1)
        chance[intervals] = -np.expm1(-chance[intervals])
        return np.vecdot(failing, np.log(chance)) - np.vecdot(exposure, params), chance

    def shorten(carry: PyTree, given: PyTree) -> PyTree:
        fraction, (params, loglik, step, gain, *data) = carry[0] / 2, given
        trial = np.maximum(params + fraction[:, None] * step, 0)
        value, chance = evaluate(trial, *data)
        return fraction, value >= loglik + 1e-4 * fraction * gain - 1e-13 * (1 + np.abs(loglik)), trial, value, chance

    def advance(carry: PyTree, data: PyTree) -> PyTree:
        (params, loglik, chance, *_, steps), (failing, exposure) = carry, data
        slope = 1 / chance
        bend = slope.copy()
        slope[intervals] -= 1
        bend *= slope * failing
        step, gain = _newton_step(params, (failing * slope) @ basis.T - exposure, (basis * bend[:, None]) @ basis.T)
        first: PyTree = (np.full(len(params), 2.0), False, params, loglik, chance)
        given = (params, loglik, step, gain, *data)
        _, is_better, *found = repeat(lambda c: np.logical_not(c[1]) & (c[0] > _SHORTEST), shorten, first, given)
        is_done = gain <= np.clip(1e-11 * np.abs(loglik), 1e-10, 1e-6)
        if not is_better.all():
            found[0][~is_better], found[1][~is_better] = params[~is_better], loglik[~is_better]
        return *found, is_done, is_better & ~is_done, steps + 1

    if start is None:
        start = np.array([[SplineHazard(spline).constant_rate(rows.with_weights(each))] for each in weights])
    params = np.broadcast_to(start, exposures.shape)
    data = weights[:, np.r_[exact, bounded]], exposures
    loglik, chance = evaluate(params, *data)
    first = (params, loglik, chance, False, np.isfinite(loglik), 0)
    params, loglik, _, is_done, *_ = repeat(lambda carry: carry[4] & (carry[5] < _MOST_STEPS), advance, first, data)
    return params, np.where(is_done, loglik + weights @ log_width, np.nan)


def _newton_step(params: Array, gradient: Array, information: Array) -> tuple[Array, Array]:
    """The best step of the quadratic model that leaves no parameter below 0, by an active set; and what it gains."""
    curvature = np.diagonal(information, 0, 1, 2)
    scale = np.maximum(curvature, 1e-30 * curvature.max(axis=1, keepdims=True)) ** -0.5
    scale = np.where(np.isfinite(scale), scale, 1)
    matrix, slope, least = information * scale[:, None] * scale[..., None], gradient * scale, -params / scale
    position = np.arange(params.shape[1])

    def advance(carry: PyTree, given: PyTree) -> PyTree:
        (x, bound, _, count), (matrix, slope, least) = carry, given
        move = solve_free(matrix, slope - np.vecdot(matrix, x[:, None]), ~bound)
        room = np.where(move < 0, np.minimum(least - x, 0) / move, np.inf)
        share = np.minimum(room.min(axis=1, keepdims=True), 1)
        x = x + share * move
        pull = np.where(bound, slope - np.vecdot(matrix, x[:, None]), 0)
        release = (share == 1) & (pull > 0) & (position == pull.argmax(axis=1)[:, None])
        changed = release | ((share < 1) & (room == share))
        return x, bound ^ changed, changed.any(axis=1), count + 1

    start = (np.zeros_like(slope), (params <= 0) & (slope <= 0), True, 0)
    x, bound, *_ = repeat(lambda c: c[2] & (c[3] < 4 * len(position)), advance, start, (matrix, slope, least))
    return np.where(bound, -params, scale * x), np.vecdot(x, slope - np.vecdot(matrix, x[:, None]) / 2)
