"""The penalized Gaussian-mixture AFT model of Komárek, Lesaffre and Hilton, and its table for many rows.

A sampler asks for the likelihood a million times. The error's log survival and log density are computed exactly on a
fine grid, and each row interpolates between two nodes, where the exact likelihood would visit every component. A row's
term is then off by less than 1e-5.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import ndtr

from jaxsurv.core.aft.families import (
    AcceleratedLifetime,
    CureAFT,
    LogTimes,
    Span,
    log_time_moments,
    without_cure,
)
from jaxsurv.core.aft.normals import GaussianMixture, Tilt, tilt
from jaxsurv.core.aft.spans import chances
from jaxsurv.core.backend import Array, PyTree, xp
from jaxsurv.core.likelihood import Rows
from jaxsurv.core.models import DIFFERENCES_PRIOR, Model, PenaltyPrior
from jaxsurv.core.newton import Derivatives, Newton, quadratic
from jaxsurv.core.regression.derivatives import Levels, RowDerivatives
from jaxsurv.core.regression.excess import ExcessTimes
from jaxsurv.core.regression.kernels import BINS, Block, Kernel, PreparedRows, Regression

DEFAULT_GRID = np.arange(2.0, -10, -1)  # of log(λ/n)

_NODES_PER_SD = 5
_MARGIN = 10  # of the grid beyond the outermost components, in their standard deviations
_LEAST_ROWS = 512  # with fewer, making the table costs as much as it saves


@jax.tree_util.register_static
@dataclass(frozen=True)
class MixtureAFT(Kernel):
    """An AFT model whose error is a mixture of fixed normal densities, with mean 0 and variance 1.

    The parameters are the location's intercept and coefficients, the log scale,
    and the shape: the third differences of the log-weights. Shape 0 is the normal error.

    Attributes:
        knots: The number of equally spaced components.
        span: The first and the last component's mean.
        basis_sd: Each component's standard deviation.
        order: The differences of the log-weights that are penalized: 2 or 3.
    """

    knots: int = 41
    span: tuple[float, float] = (-6.0, 6.0)
    basis_sd: float = 0.2
    order: int = 3

    predictors = ("location", "log_scale")
    is_quicker_on_host = True
    has_bins = True

    @property
    def chunk(self) -> int:
        return 4096

    @property
    def shape_size(self) -> int:
        return self.knots - 3

    @property
    def baseline_size(self) -> int:
        return self.shape_size

    @cached_property
    def means(self) -> np.ndarray:
        return np.linspace(*self.span, self.knots)

    @cached_property
    def shape_basis(self) -> np.ndarray:
        """Turns a shape into the log-weights' departure from the normal error's.

        Three running sums undo the third differences, exactly: a pseudoinverse's last bits would depend on
        BLAS's threads. Taking off the normal-weighted quadratic fit leaves little for the tilt to do.
        """
        inverse = np.eye(self.knots, self.shape_size, -3).cumsum(axis=0).cumsum(axis=0).cumsum(axis=0)
        powers, root = np.vander(self.means, 3), np.exp(-(self.means**2) / 4)[:, None]
        return inverse - powers @ np.linalg.lstsq(root * powers, root * inverse)[0]

    def tilted(self, shape: Array) -> Tilt:
        """The log-weights of shapes, with a column for each, and how they follow them."""
        return tilt(self._departure(shape), self.means, 1 - self.basis_sd**2)

    def _departure(self, shape: Array) -> Array:
        return xp.asarray(self.shape_basis, shape.dtype) @ shape.reshape(-1, self.shape_size).T

    def error(self, shape: Array) -> GaussianMixture:
        """The error distribution of a shape."""
        return GaussianMixture(self.log_weights(shape), xp.asarray(self.means, shape.dtype), self.basis_sd)

    def log_weights(self, params: Array) -> Array:
        """The components' log-weights."""
        return self.tilted(params[..., -self.shape_size :]).log_weights.T.reshape(*params.shape[:-1], self.knots)

    def lifetime_at(self, baseline: Array, predictors: Sequence[Array]) -> AcceleratedLifetime:
        return AcceleratedLifetime(self.error(baseline), *predictors)

    def start_at(self, rows: Rows) -> tuple[Sequence[Array], Array]:
        return log_time_moments(rows), xp.zeros(self.shape_size, rows.lower.dtype)

    def displace(self, params: Array, change: Array) -> Array:
        """The outer log-weights are almost free, and a normal step in them would swamp those that the data do fix.

        Through asinh a large step grows a weight linearly, not exponentially. The last difference moves only the
        outermost weight, and keeps its normal step.
        """
        size = self.shape_size
        moved = self.tilted(params[..., -size:]).project(self._departure(change[..., -size:]))
        steps = xp.diff(xp.arcsinh(moved), 3, axis=0).T.reshape(*change.shape[:-1], size)
        return params + xp.concatenate([change[..., :-size], steps[..., :-1], change[..., -1:]], axis=-1)

    def roughness(self, params: Array) -> Derivatives:
        shape, size = params[-self.shape_size :], len(params)
        if self.order == 3:
            rough = quadratic(xp.eye(len(shape), dtype=shape.dtype), shape)
        else:
            tilted, differences = self.tilted(shape), xp.diff(xp.eye(self.knots, dtype=shape.dtype), 2, axis=0)
            value, gradient, hessian = quadratic(differences.T @ differences, tilted.log_weights[:, 0])
            inner, bend = tilted.project(xp.asarray(self.shape_basis, shape.dtype)), xp.diag(tilted.curvature(gradient))
            rough = Derivatives(value, gradient @ inner, inner.T @ (hessian + bend) @ inner)
        return rough.placed(slice(size - len(shape), size), size)

    def penalty_prior(self) -> PenaltyPrior:
        """The roughness as a prior. No error with variance 1 has second differences of 0."""
        least = Newton(self.roughness).run(xp.zeros(self.shape_size)).derivatives.value if self.order == 2 else 0.0
        return PenaltyPrior(self.shape_size, DIFFERENCES_PRIOR, least, has_saddles=True)

    def penalties(self, rows: Rows) -> Array:
        """The usual ones to choose from."""
        return rows.weights.sum() * xp.exp(xp.asarray(DEFAULT_GRID, rows.weights.dtype))

    def prepare_times(self, rows: Rows) -> LogTimes:
        return LogTimes.of(rows)

    def levels(self, baseline: Array) -> Levels:
        tilted = self.tilted(baseline)
        weights, inner = xp.exp(tilted.log_weights[:, 0]), tilted.project(xp.asarray(self.shape_basis, baseline.dtype))

        def curvature(gradient: Array) -> Array:
            by_logs = gradient * weights
            return inner.T @ ((by_logs + tilted.curvature(by_logs))[:, None] * inner)

        return Levels(weights, weights[:, None] * inner, curvature)

    def log_spread(self, baseline: Array) -> Derivatives:
        """By the integral of the squared density, which unlike the variance ignores a little weight far out."""
        c, jacobian, curvature = self.levels(baseline)
        sd = self.basis_sd
        overlaps = xp.asarray(np.exp(-(np.subtract.outer(self.means, self.means) ** 2) / (4 * sd**2)) / sd, c.dtype)
        square = c @ overlaps @ c
        slope = 2 * overlaps @ c / square
        hessian = jacobian.T @ (xp.outer(slope, slope) - 2 * overlaps / square) @ jacobian - curvature(slope)
        return Derivatives(-xp.log(square), -slope @ jacobian, hessian)

    def bins(self, predictors: Sequence[Array], times: LogTimes) -> np.ndarray:
        """By the cells in which a span starts and ends. The last two numbers mark an absent end and a point."""
        span, (first, last) = Span.of(predictors[0][None], predictors[1][None], times), self.span
        side = math.isqrt(BINS)
        width = max(self.basis_sd / 3, (last - first) / (side - 20))

        def cell(z: Array, is_present: Array) -> np.ndarray:
            return np.where(is_present, np.clip((z - first) / width + 8, 0, side - 3), side - 2).astype(np.intp)

        ends = np.where(span.point, side - 1, cell(span.a if span.b is None else span.b, span.has_b))
        return (cell(span.a, span.has_a) * side + ends)[0]

    def row_derivatives(self, levels: Array, predictors: Sequence[Array], times: LogTimes) -> RowDerivatives:
        """The chance of a span is linear in the weights, so a few products with each component's give everything."""
        span = Span.of(predictors[0], predictors[1], times)
        found = chances(span, levels, self.means, self.basis_sd)
        inverse, places = 1 / found.mixture, [span.a] if span.b is None else [span.a, span.b]
        ends = [(z, one * inverse, two * inverse) for z, (one, two) in zip(places, found.ends, strict=True)]
        rows = span.derivatives(xp.log(found.mixture) - found.shift, ends)
        by_location, by_scale = rows.slopes
        minus = -inverse
        factors = [
            (inverse, by_location * minus, (by_scale + span.point.astype(inverse.dtype)) * minus),
            *((None, span.precision * minus, z * minus) for z in places),
        ]
        return rows._replace(tables=[found.components, *found.slopes], factors=factors, bend=inverse * minus)


def suits_table(model: Model, data: PyTree) -> bool:
    """Whether the table is both quicker and precise. Narrow components leave troughs too sharp for it."""
    if not isinstance(model, Regression):
        return False
    kernel = without_cure(model.kernel)
    if not isinstance(kernel, MixtureAFT):
        return False
    if any(isinstance(block.rows.times, ExcessTimes) for block in data.strata[0]):
        return False
    times = [_log_times(model, block.rows) for block in data.strata[0]]
    is_wide = kernel.basis_sd > 0.6 * (kernel.means[1] - kernel.means[0])
    return all(each.upper is None for each in times) and len(times[0].lower) > _LEAST_ROWS and bool(is_wide)


def tabulated_log_likelihood(model: Regression, params: Array, data: PreparedRows) -> Array:
    """The weighted log-likelihood of rows that `suits_table`."""
    kernel = without_cure(model.kernel)
    assert isinstance(kernel, MixtureAFT)
    grid, components = _components(kernel)
    cells, step = len(grid) - 1, kernel.basis_sd / _NODES_PER_SD
    weights = jnp.exp(kernel.log_weights(model.baselines(params)[0]))
    cubics = _cubics(jnp.asarray(components, params.dtype) @ weights, step)

    def read(block: Block) -> Array:
        end, is_density, _, constant = _log_times(model, block)
        location, log_scale, *cure = model.block_predictors(params, block)
        is_seen = jnp.isfinite(end)
        position = ((jnp.where(is_seen, end, 0) - location) * jnp.exp(-log_scale) - float(grid[0])) / step
        cell = jnp.clip(jnp.floor(position), 0, cells - 1)
        a, b, c, d = (
            cubics.at[(cell + jnp.where(is_density, cells, 0.0)).astype(jnp.int32)].get(mode="promise_in_bounds").T
        )
        t = jnp.where(position < 0, 0, jnp.where(position > cells, 1, position - cell))
        # Past the grid only the outermost component is left, and the logarithms go on as its parabola.
        past = position - cell - t
        bend = jnp.where(is_density | (past > 0), 0.5 / _NODES_PER_SD**2, 0)
        terms = jnp.where(is_seen, a + t * (b + t * (c + t * d)) + past * (b + t * (2 * c + 3 * d) - past * bend), 0)
        if cure:
            terms = jnp.where(is_density, terms, jnp.logaddexp(cure[0], terms)) - jnp.logaddexp(cure[0], 0)
        return block.weights @ (terms + constant - jnp.where(is_density, log_scale, 0))

    return jnp.stack([read(block.rows) for block in data.strata[0]]).sum()


def _log_times(model: Regression, block: Block) -> LogTimes:
    return block.times[0] if isinstance(model.kernel, CureAFT) else block.times


@cache
def _components(model: MixtureAFT) -> tuple[np.ndarray, np.ndarray]:
    """The grid, and on it each component's survival, density and density's slope: shape (3, nodes, knots)."""
    sd = model.basis_sd
    first, last = model.span
    nodes = math.ceil(((last - first) / sd + 2 * _MARGIN) * _NODES_PER_SD) + 1
    grid = first - _MARGIN * sd + np.arange(nodes) * sd / _NODES_PER_SD
    u = (grid[:, None] - model.means) / sd
    density = np.exp(-(u**2) / 2) / (sd * math.sqrt(2 * math.pi))
    return grid, np.stack([ndtr(-u), density, -u * density / sd])


def _cubics(table: Array, step: float) -> jax.Array:
    """Hermite's cubic in each cell: first those of the log survival, then those of the log density."""
    values = jnp.maximum(table[:2], math.sqrt(jnp.finfo(table.dtype).tiny))
    logs, slopes = jnp.log(values), jnp.stack([-table[1], table[2]]) * step / values
    rise, start, stop = jnp.diff(logs), slopes[:, :-1], slopes[:, 1:]
    return jnp.stack([logs[:, :-1], start, 3 * rise - 2 * start - stop, start + stop - 2 * rise], -1).reshape(-1, 4)
