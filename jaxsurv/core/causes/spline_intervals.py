"""The derivatives of the intervals' part of the competing likelihood, when every cause's hazard is a spline.

A panel's cumulative hazard is then a risk times a linear function of the coefficients. Autodiff is left with each
row's few panels, and matrix products do the rest.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import block_diag
from jax.sharding import Mesh

from jaxsurv.core.causes.quadrature import log_incidence, panel_edges
from jaxsurv.core.fitting.model import Model
from jaxsurv.core.fitting.newton import Derivatives
from jaxsurv.core.regression.layout import Layout
from jaxsurv.core.rows import Prepared, sum_chunks
from jaxsurv.core.splines.spline_model import SplineKernel

_KEPT_CELLS = 1 << 23  # larger bases are not kept, but rebuilt chunk by chunk
_CHUNK = 128


class Intervals(NamedTuple):
    """Rows with finite ends, none past the last knot of a hazard with a power tail.

    Each cause has its own `x`, and its own `bases`: the B-splines' integrals, shape (n, panels, coefficients).
    """

    lower: Array
    upper: Array
    x: list[Array]
    cause: Array
    weights: Array
    bases: list[Array] | None = None


def is_spline(model: Model) -> bool:
    """Whether its parameters are plain log hazard ratios and then one spline's."""
    layout = getattr(model, "layout", None)
    if isinstance(layout, Layout) and (layout.strata > 1 or layout.has_offset or layout.varying):
        return False
    return isinstance(_kernel(model), SplineKernel)


def _kernel(model: Any) -> Any:
    return getattr(model, "kernel", model)


def prepare(models: Sequence[Any], units: Array, panels: int, rows: Intervals, mesh: Mesh | None) -> Prepared:
    models = list(map(_kernel, models))
    if mesh is None:  # rows without weight go last, where whole chunks of them are skipped
        order = jnp.argsort(rows.weights == 0)
        rows = jax.tree.map(lambda values: values[order], rows)
    if len(rows.lower) * panels * sum(model.spline.size for model in models) <= _KEPT_CELLS:
        rows = rows._replace(bases=_bases(models, units, panels, rows))
    return Prepared(rows, mesh)


def derivatives(causes: list[tuple[Any, Array]], units: Array, panels: int, data: Prepared) -> Derivatives:
    """Those of the weighted sum of `log_incidence`, by the parameters of all `causes`."""
    models, widths = [_kernel(model) for model, _ in causes], [x.shape[1] for x in data.rows.x]

    def linear(model: Any, width: int, params: Array) -> Array:
        return jnp.concatenate([params[:width], _kernel(model).coefficients(params)])

    flat = [linear(model, width, own) for (model, own), width in zip(causes, widths, strict=True)]

    def work(rows: Intervals) -> Derivatives:
        return _by_coefficients(flat, rows.bases or _bases(models, units, panels, rows), rows)

    def chunk(rows: Intervals) -> Derivatives:
        joined = jnp.concatenate(flat)
        nothing = Derivatives(jnp.zeros_like(joined[0]), jnp.zeros_like(joined), jnp.diag(jnp.zeros_like(joined)))
        return jax.lax.cond(rows.weights.any(), work, lambda _: nothing, rows)

    value, gradient, hessian = sum_chunks(chunk, data.rows, _CHUNK, data.mesh)
    jacobians, bends, start = [], [], 0
    for (model, own), width, values in zip(causes, widths, flat, strict=True):
        slope, start = gradient[start : start + len(values)], start + len(values)
        jacobians.append(jax.jacfwd(linear, 2)(model, width, own))
        bends.append(jnp.tensordot(slope, jax.jacfwd(jax.jacfwd(linear, 2), 2)(model, width, own), 1))
    jacobian = block_diag(*jacobians)
    return Derivatives(value, gradient @ jacobian, jacobian.T @ hessian @ jacobian + block_diag(*bends))


def _bases(models: Sequence[Any], units: Array, panels: int, rows: Intervals) -> list[Array]:
    edges = panel_edges(rows.lower, rows.upper, panels).T
    return [
        jnp.diff(model.spline.integral(edges / unit, jnp.eye(model.spline.size, dtype=edges.dtype)), axis=1).clip(0)
        for model, unit in zip(models, units, strict=True)
    ]


def _by_coefficients(flat: list[Array], bases: list[Array], rows: Intervals) -> Derivatives:
    """`flat` holds each cause's log hazard ratios and then its coefficients."""
    cumulative, jacobians = [], []
    for values, basis, x in zip(flat, bases, rows.x, strict=True):
        scaled = jnp.exp(x @ values[: x.shape[1]])[:, None, None] * basis
        cumulative.append(scaled @ values[x.shape[1] :])
        jacobians.append(jnp.concatenate([cumulative[-1][..., None] * x[:, None], scaled], axis=2))
    at = jnp.where(rows.weights[None, None] > 0, jnp.stack(cumulative).swapaxes(1, 2), 1)

    def total(panels: Array) -> Array:
        return rows.weights @ log_incidence(panels, rows.cause)

    # Each row depends on its own panels only, so one direction for each panel gives all rows' Hessians.
    (value, slopes), linearized = jax.linearize(jax.value_and_grad(total), at)
    directions = jnp.eye(at[..., 0].size, dtype=at.dtype).reshape(-1, *at.shape[:2], 1)
    bends = jax.vmap(lambda direction: linearized(jnp.broadcast_to(direction, at.shape))[1])(directions)
    bends = bends.reshape(*at.shape[:2], *at.shape)

    gradient, blocks = [], {}
    for k, (jacobian, x) in enumerate(zip(jacobians, rows.x, strict=True)):
        for j, other in enumerate(jacobians[: k + 1]):
            bent = jnp.einsum("abn,nbq->naq", bends[k, :, j], other)
            blocks[k, j] = jacobian.reshape(-1, jacobian.shape[2]).T @ bent.reshape(-1, other.shape[2])
            blocks[j, k] = blocks[k, j].T
        scores, width = (slopes[k].T[..., None] * jacobian).sum(axis=1), x.shape[1]
        cross = x.T @ scores  # the risk's own curvature
        blocks[k, k] = blocks[k, k].at[:width].add(cross).at[width:, :width].add(cross[:, width:].T)
        gradient.append(scores.sum(axis=0))
    hessian = jnp.block([[blocks[k, j] for j in range(len(flat))] for k in range(len(flat))])
    return Derivatives(value, jnp.concatenate(gradient), hessian)
