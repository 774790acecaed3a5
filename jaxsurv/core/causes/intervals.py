"""A cause's incidence within an interval: its quadrature, and its derivatives when all hazards are splines.

On a panel where the causes' hazards are proportional, the failures divide as the cumulative hazards do. That rule
is extrapolated over three widths of panel, as Romberg did the trapezoid. It evaluates no hazard, so one that is
infinite at age 0 does no harm, and the causes' incidences add up to the chance of any failure.

`cumulative` has the axes (causes, panels, ...), and holds each cause's cumulative hazard over each panel. The number of
panels is a multiple of 4.

With splines, a panel's cumulative hazard is a risk times a linear function of the coefficients. Autodiff is left with
each row's few panels, and matrix products do the rest.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jax.sharding import Mesh

from jaxsurv.core.backend import Array
from jaxsurv.core.likelihood import Prepared, sum_chunks
from jaxsurv.core.models import Model
from jaxsurv.core.newton import Derivatives
from jaxsurv.core.regression.kernels import Regression
from jaxsurv.core.splines.hazard import SplineKernel
from jaxsurv.core.states.graph import ROMBERG, least_chance, mean_survival, panel_edges

_KEPT_CELLS = 1 << 23  # larger bases are not kept, but rebuilt chunk by chunk
_CHUNK = 128


def log_shares(cumulative: Array) -> Array:
    """The log-probability of each cause, given a failure within the panels. Its axes are (causes, ...)."""
    tiny = least_chance(cumulative.dtype)

    def incidence(width: int) -> Array:
        wide = cumulative.reshape(len(cumulative), -1, width, *cumulative.shape[2:]).sum(axis=2)
        total = wide.sum(axis=0)
        before = jnp.cumsum(jnp.concatenate([jnp.zeros_like(total[:1]), total[:-1]]), axis=0)
        return (wide * (jnp.exp(-before) * mean_survival(total))[None]).sum(axis=1)

    logs = sum(weight * jnp.log(incidence(width) + tiny) for width, weight in ROMBERG.items())
    return logs - jnp.log(jnp.exp(logs).sum(axis=0, keepdims=True))


def log_incidence(cumulative: Array, cause: Array) -> Array:
    """The log-probability of failing within the panels of the cause with this number; if it is negative, of any."""
    is_cause = cause[None] == jnp.arange(len(cumulative)).reshape(-1, *[1] * cause.ndim)
    log_share = jnp.where(is_cause, log_shares(cumulative), 0).sum(axis=0)
    return jnp.log(-jnp.expm1(-cumulative.sum(axis=(0, 1)))) + log_share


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
    if not isinstance(model, Regression):
        return isinstance(model, SplineKernel)
    layout = model.layout
    return isinstance(model.kernel, SplineKernel) and not (layout.strata > 1 or layout.has_offset or layout.varying)


def _kernel(model: Model) -> SplineKernel:
    """That of a model which `is_spline`."""
    kernel = model.kernel if isinstance(model, Regression) else model
    assert isinstance(kernel, SplineKernel)
    return kernel


def prepare_splines(models: Sequence[Model], units: Array, panels: int, rows: Intervals, mesh: Mesh | None) -> Prepared:
    kernels = list(map(_kernel, models))
    if mesh is None:  # rows without weight go last, where whole chunks of them are skipped
        order = jnp.argsort(rows.weights == 0)
        rows = jax.tree.map(lambda values: values[order], rows)
    if len(rows.lower) * panels * sum(kernel.spline.size for kernel in kernels) <= _KEPT_CELLS:
        rows = rows._replace(bases=_bases(kernels, units, panels, rows))
    return Prepared(rows, mesh)


def spline_derivatives(causes: list[tuple[Model, Array]], units: Array, panels: int, data: Prepared) -> Derivatives:
    """Those of the weighted sum of `log_incidence`, by the parameters of all `causes`."""
    kernels = [_kernel(model) for model, _ in causes]
    widths = [x.shape[1] for x in data.rows.x]

    def linear(model: Model, width: int, at: Array) -> Array:
        return jnp.concatenate([at[:width], _kernel(model).coefficients(at)])

    flat = [linear(model, width, params) for (model, params), width in zip(causes, widths, strict=True)]

    def work(rows: Intervals) -> Derivatives:
        return _by_coefficients(flat, rows.bases or _bases(kernels, units, panels, rows), rows)

    def chunk(rows: Intervals) -> Derivatives:
        joined = jnp.concatenate(flat)
        nothing = Derivatives(jnp.zeros_like(joined[0]), jnp.zeros_like(joined), jnp.diag(jnp.zeros_like(joined)))
        return jax.lax.cond(rows.weights.any(), work, lambda _: nothing, rows)

    value, gradient, hessian = sum_chunks(chunk, data.rows, _CHUNK, data.mesh)
    jacobians, bends, start = [], [], 0
    for (model, params), width, values in zip(causes, widths, flat, strict=True):
        slope = gradient[start : start + len(values)]
        start += len(values)
        jacobians.append(jax.jacfwd(linear, 2)(model, width, params))
        bends.append(jnp.tensordot(slope, jax.jacfwd(jax.jacfwd(linear, 2), 2)(model, width, params), 1))
    jacobian = block_diag(*jacobians)
    return Derivatives(value, gradient @ jacobian, jacobian.T @ hessian @ jacobian + block_diag(*bends))


def _bases(kernels: Sequence[SplineKernel], units: Array, panels: int, rows: Intervals) -> list[Array]:
    edges = panel_edges(rows.lower, rows.upper, panels).T
    return [
        jnp.diff(kernel.spline.integral(edges / unit, jnp.eye(kernel.spline.size, dtype=edges.dtype)), axis=1).clip(0)
        for kernel, unit in zip(kernels, units, strict=True)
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
