"""One transition's hazard along one leg of some spans: its integral over each panel, and at a dated end its value.

Derivatives are by the model's coefficients and levels, as a kernel's are. The last axis runs over the spans.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxsurv.core.likelihood import Inputs, Rows, take
from jaxsurv.core.regression.derivatives import Levels
from jaxsurv.core.regression.kernels import Regression
from jaxsurv.core.splines.hazard import SplineKernel


class Hazards(NamedTuple):
    """The `values` of a leg, with the axes (panels and any end, spans).

    Attributes:
        values: The cumulative hazards, and then the hazard at the end.
        jacobian: Gives their derivatives, along a new first axis.
        curvature: Gives the sum of their second derivatives under some weights, from those and the jacobian.
    """

    values: np.ndarray
    jacobian: Callable[[], np.ndarray]
    curvature: Callable[[np.ndarray, np.ndarray], np.ndarray]


Leg = Callable[[np.ndarray, Levels | None], Hazards]
"""A function of the model's parameters and levels."""


def prepare_leg(model: Regression, inputs: Inputs, edges: np.ndarray, is_dated: bool, unit: float) -> Leg:
    """`edges` are the ages around the panels, and `unit` is the model's unit of time in theirs."""
    is_linear = isinstance(model.kernel, SplineKernel) and not model.layout.varying
    return (_of_spline if is_linear else _of_any_kernel)(model, inputs, edges / unit, is_dated, unit)


def _of_spline(model: Regression, inputs: Inputs, edges: np.ndarray, is_dated: bool, unit: float) -> Leg:
    """Each value is a risk times a linear function of the levels."""
    assert isinstance(model.kernel, SplineKernel)
    spline, x = model.kernel.spline, np.ascontiguousarray(inputs.x.T)
    table = np.diff(spline.integral_table(edges), axis=1).clip(0)
    if is_dated:
        table = np.concatenate([table, spline.table(edges[-1:]) / unit], axis=1)
    width = len(x)

    def hazards(params: np.ndarray, levels: Levels | None) -> Hazards:
        assert levels is not None
        risk = np.exp(params[:width] @ x + (0 if inputs.offset is None else inputs.offset))
        values = risk * np.tensordot(levels.values, table, 1)

        def jacobian() -> np.ndarray:
            both = np.empty((width + len(table), *values.shape))
            np.multiply(x[:, None], values, out=both[:width])
            np.multiply(table, risk, out=both[width:])
            return both

        def curvature(weights: np.ndarray, jacobian: np.ndarray) -> np.ndarray:
            total = np.zeros((len(jacobian),) * 2)
            if width:
                total[:width] = x @ np.einsum("pjn,jn->np", jacobian, weights)
                total[width:, :width] = total[:width, width:].T
            return total

        return Hazards(values, jacobian, curvature)

    return hazards


def _of_any_kernel(model: Regression, inputs: Inputs, edges: np.ndarray, is_dated: bool, unit: float) -> Leg:
    """The kernel's log-likelihood of a unit censored at each edge is minus the cumulative hazard there.

    That of a unit that fails at the end adds the log of the hazard.
    """
    count, length = edges.shape
    lower = np.concatenate([edges, edges[-1:]]) if is_dated else edges
    upper = np.where(np.arange(len(lower))[:, None] < count, np.inf, lower)
    repeated = take(inputs, np.tile(np.arange(length), len(lower)))._asdict()
    rows = Rows(lower.ravel(), upper.ravel(), weights=np.ones(lower.size), intervals=False, **repeated)
    block = model.block(rows, rows.weights)
    assert block is not None

    def hazards(params: np.ndarray, levels: Levels | None) -> Hazards:
        each = model.row_derivatives(params, levels, block)
        values = -np.diff(each.value.reshape(lower.shape), axis=0)
        if is_dated:
            values[-1] = np.exp(-values[-1]) / unit

        def jacobian() -> np.ndarray:
            scores = each.scores(model.designs(block), block.weights[None]).reshape(-1, *lower.shape)
            changes = scores[:, :-1] - scores[:, 1:]
            if is_dated:
                changes[:, -1] *= -values[-1]
            return np.asarray(changes)

        def curvature(weights: np.ndarray, jacobian: np.ndarray) -> np.ndarray:
            signed = np.concatenate([weights[:-1], -values[-1:] * weights[-1:]]) if is_dated else weights
            at_edges = np.diff(signed, axis=0, prepend=0, append=0)
            total = model.total(each, levels, block, at_edges.reshape(1, -1)).hessian
            if is_dated:  # the hazard is the exponential of what the kernel gives
                total = total + (jacobian[:, -1] * (weights[-1] / values[-1].clip(1e-300))) @ jacobian[:, -1].T
            return np.asarray(total)

        return Hazards(values.clip(0), jacobian, curvature)

    return hazards
