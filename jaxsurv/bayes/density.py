"""The posterior density of a likelihood fit: the fit's own likelihood, with its penalties as priors.

The baseline has a normal prior of precision λ P + R, each penalized term one of its own, and the user's priors lie on
some linear combinations. The parameters are sampled in coordinates z that would be standard normal, whatever the
penalties, if the likelihood were its quadratic approximation at the fit. That preconditions NUTS and removes the
funnel between a penalty and what it holds.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.linalg import solve_triangular
from jax.typing import ArrayLike

from jaxsurv.bayes.bounds import Bounds
from jaxsurv.bayes.groups import RandomTerms
from jaxsurv.core import Model, Rows
from jaxsurv.core.aft.mixture import suits_table, tabulated_log_likelihood
from jaxsurv.core.backend import Array, PyTree
from jaxsurv.core.regression.kernels import Block, PreparedRows, Regression
from jaxsurv.core.splines.hazard import SplineKernel
from jaxsurv.limits.rising import Rises
from jaxsurv.runtime.user_models import UserModel

SOFTNESS = 0.25  # a monotone spline's increments are this times softplus(free value / this)
_LEAST_SD = 1e-5  # or a precision could not be factored

Point = dict[str, Array]
"""`z`; `log_lambda` if that is sampled; `log_sd` for the penalized terms, and then for the random ones; and `tilt`
for the correlations of random slopes."""

_PENALTIES = ("log_lambda", "log_sd")


class Geometry(NamedTuple):
    """Along the `axes` the approximate precision is diag(`fixed` + λ `rough`), plus `terms` times 1 / sd² - 1."""

    axes: Array
    fixed: Array
    rough: Array
    pull: Array  # the precision times the mean
    terms: Sequence[Array] = ()

    def place(self, z: Array, log_lambda: Array, sds: Array) -> tuple[Array, Array]:
        """The free parameters at z, and the log of the map's Jacobian."""
        diagonal = self.fixed + jnp.exp(log_lambda) * self.rough
        if not self.terms:
            return self.axes @ (self.pull / diagonal + z * jax.lax.rsqrt(diagonal)), -jnp.log(diagonal).sum() / 2
        precision = jnp.diag(diagonal) + sum((sd**-2 - 1) * term for sd, term in zip(sds, self.terms, strict=False))
        factor = jnp.linalg.cholesky(precision)
        place = solve_triangular(factor.T, solve_triangular(factor, self.pull, lower=True) + z)
        return self.axes @ place, -jnp.log(jnp.diag(factor)).sum()


class Smoothing(NamedTuple):
    """The normal prior of precision λ P + R: the entries of `root @ free` are independent, with 1 + λ `spectrum`."""

    root: Array
    spectrum: Array

    def sds(self, log_lambda: Array) -> Array:
        return jax.lax.rsqrt(1 + jnp.exp(log_lambda) * self.spectrum)


class Ceiling(NamedTuple):
    """Past `heights` far above their estimates, a spline's coefficients grow linearly in the free parameters.

    Before the first failure they are all but free below, and exponential growth would be a wall for NUTS to hit.
    """

    to_levels: Array
    from_levels: Array
    heights: Array

    def lowered(self, params: Array) -> Array:
        excess = jnp.maximum(self.to_levels @ params - self.heights, 0)
        return params + self.from_levels @ (jnp.log1p(excess) - excess)


class Specification(NamedTuple):
    """All that the density needs, as arrays, so that one compilation serves many data sets."""

    model: Model
    data: PyTree  # the model's prepared rows, or None if another density holds the likelihood
    geometry: Geometry
    smoothing: Smoothing
    priors: list[tuple[dist.Distribution, np.ndarray]]  # each with the matrix that gives its arguments
    log_lambda: dist.Distribution  # or a fixed value in its place, if `first` has none
    first: Point  # the penalties at the fit
    roots: Sequence[Array] = ()  # of the penalized terms
    sd: dist.Distribution = None  # the prior of their standard deviations and the random terms', if there are any
    random: RandomTerms | None = None
    survivors: Rows | None = None  # imagined rows that act as a prior
    penalty: float | None = None  # the fixed weight of a user's own roughness
    ceiling: Ceiling | None = None
    bounds: Bounds | None = None
    rises: Rises | None = None  # of a user's cumulative hazard, which is none where they fall

    @property
    def regression(self) -> Regression:
        """The model, where it has penalized or random terms."""
        assert isinstance(self.model, Regression)
        return self.model

    def penalties(self, point: Point) -> tuple[Array, Array]:
        """log λ, and the standard deviations."""
        return point.get("log_lambda", self.log_lambda), _LEAST_SD + jnp.exp(point.get("log_sd", jnp.zeros(0)))

    def normal_priors(self, point: Point, free: Array) -> list[tuple[Array, Array]]:
        """The penalties as priors: matrices that take the free parameters to independent normals, and their spread."""
        log_lambda, sds = self.penalties(point)
        terms: list[tuple[Array, Array]] = []
        if self.roots:
            units = self.regression.prior_units(free)
            terms = [(root * units[None], jnp.full(len(root), sd)) for root, sd in zip(self.roots, sds, strict=False)]
        return [(self.smoothing.root, self.smoothing.sds(log_lambda)), *terms]

    def _covariances(self, point: Point) -> tuple[Array, Array]:
        """The standard deviations and the tilts of the random terms."""
        return self.penalties(point)[1][len(self.roots) :], point.get("tilt", jnp.zeros(0))

    def unfold(self, point: Point) -> "Unfolded":
        size = len(self.geometry.pull)
        free, total = self.geometry.place(point["z"][:size], *self.penalties(point))
        if self.bounds is not None:
            free, log_jacobian = self.bounds.inside(free)
            total += log_jacobian
        params = _constrain(self.model, free)
        if self.ceiling is not None:
            params = self.ceiling.lowered(params)
        outer: Array = jnp.zeros(())
        for matrix, sds in self.normal_priors(point, free):
            total -= (jnp.log(sds) + (matrix @ free / sds) ** 2 / 2).sum()
        for root in self.roots:  # which counts in an AFT model's scales
            total += len(root) * jnp.log(self.regression.prior_units(free)[jnp.abs(root[0]).argmax()])
        for prior, matrix in self.priors:
            outer += jnp.where(prior.support(matrix @ free), prior.log_prob(matrix @ free), -jnp.inf).sum()
        if self.survivors is not None:
            outer += log_likelihood(params, self.model, self.model.prepare(self.survivors))
        if self.penalty is not None:
            assert isinstance(self.model, UserModel)
            outer -= self.penalty * self.model.roughness(params)
        if self.rises is not None:
            outer += jnp.where(self.rises.fall(self.model, params), -jnp.inf, 0)
        if self.random is None:
            return Unfolded(params, params, None, total, outer)
        placed = self.random.place(self.regression, params, *self._covariances(point), point["z"][size:])
        estimate = self.random.estimate(self.regression, params, placed)
        return Unfolded(params, estimate, self.random.shifts(placed), total + placed.log_density, outer)

    def log_hyperprior(self, point: Point) -> Array:
        total = self.log_lambda.log_prob(point["log_lambda"]) if "log_lambda" in point else jnp.zeros(())
        if "tilt" in point:
            total += tilt_prior().log_prob(point["tilt"]).sum()
        return total + (self.sd.log_prob(point["log_sd"]).sum() if "log_sd" in point else 0)

    def log_likelihood(self, at: "Unfolded") -> Array:
        if self.data is None:
            return jnp.zeros(())
        return log_likelihood(at.params, self.model, self.data, at.shifts)

    def potential(self, point: Point) -> Array:
        """Minus the log posterior. It uses none of NumPyro's handlers, whose one stack all threads share."""
        at = self.unfold(point)
        return -(at.inner_prior + at.outer_prior + self.log_hyperprior(point) + self.log_likelihood(at))

    def record(self, point: Point) -> dict[str, Array]:
        """What is kept of a draw."""
        at = self.unfold(point)
        penalties = {name: jnp.atleast_1d(point.get(name, jnp.zeros(0))) for name in _PENALTIES}
        return {"params": at.estimate, "log_prior": at.outer_prior + self.log_hyperprior(point), **penalties}

    def from_prior(self, key: jax.Array, point: Point) -> Array:
        """A z drawn from the prior under the point's penalties. Priors that the data called for are left out."""
        size = len(self.geometry.pull)
        keys = jax.random.split(key, len(self.priors) + 1)
        free: Array = jnp.zeros(size)
        normal = jax.random.normal(keys[-1], (len(self.first["z"]),))
        drawn = [
            prior.expand((len(m),)).sample(k) if prior.batch_shape != (len(m),) else prior.sample(k)
            for (prior, m), k in zip(self.priors, keys, strict=False)
        ]
        for _ in range(2):  # the terms' priors depend on the scale
            matrices, sds = (list(each) for each in zip(*self.normal_priors(point, free), strict=True))
            values = jnp.concatenate([jnp.concatenate(sds) * normal[: sum(map(len, sds))], *drawn])
            free = jnp.linalg.solve(jnp.vstack([*matrices, *(m for _, m in self.priors)])[:size], values[:size])
        if self.bounds is not None:
            free = self.bounds.unbounded(free)
        centre, slope = jax.linearize(lambda z: self.geometry.place(z, *self.penalties(point))[0], jnp.zeros(size))
        z = jnp.linalg.solve(jax.vmap(slope, out_axes=1)(jnp.eye(size)), free - centre)
        if self.random is None:
            return z
        params = _constrain(self.model, free)
        return jnp.concatenate(
            [z, self.random.from_prior(self.regression, params, *self._covariances(point), normal[size:])]
        )


class Unfolded(NamedTuple):
    """What a point stands for.

    Attributes:
        params: The parameters that the likelihood takes.
        estimate: Those, and the random terms'.
        shifts: The effects of each row's groups, or None.
        inner_prior: The log density of z under the penalties.
        outer_prior: That of the other priors.
    """

    params: Array
    estimate: Array
    shifts: Array | None
    inner_prior: Array
    outer_prior: Array


class LogGamma(dist.TransformedDistribution):
    """The logarithm of a gamma variable."""

    def __init__(self, shape: ArrayLike, rate: ArrayLike) -> None:
        super().__init__(dist.Gamma(shape, rate), dist.transforms.ExpTransform().inv)


def tilt_prior() -> dist.Distribution:
    """Under it the correlation of two effects is uniform."""
    return dist.StudentT(2.0, 0.0, 0.5**0.5)


def log_likelihood(params: Array, model: Model, data: PyTree, shifts: Array | None = None) -> Array:
    """That of prepared rows, by the quickest way to its gradient. `shifts` are added to their first predictor."""
    if isinstance(model, Regression) and suits_table(model, data):
        return tabulated_log_likelihood(model, params, _shifted(data, shifts))
    return _log_likelihood(params, shifts, model, data)


def _shifted(data: PreparedRows, shifts: Array | None) -> PreparedRows:
    if shifts is None:
        return data

    def moved(block: Block) -> Block:
        return block._replace(offset=shifts[block.source] + (0 if block.offset is None else block.offset))

    return replace(data, strata=[[replace(each, rows=moved(each.rows)) for each in blocks] for blocks in data.strata])


@jax.custom_jvp
def _log_likelihood(params: Array, shifts: Array | None, model: Model, data: PyTree) -> Array:
    return model.derivatives(params, _shifted(data, shifts)).value


@_log_likelihood.defjvp
def _(primals: tuple[PyTree, ...], tangents: tuple[PyTree, ...]) -> tuple[Array, Array]:
    """The model's own gradient is far cheaper than autodiff's, and the compiler drops the unused Hessian."""
    params, shifts, model, data = primals
    data = _shifted(data, shifts)
    value, gradient, _ = model.derivatives(params, data)
    change = gradient @ tangents[0]
    if shifts is None:
        return value, change
    for stratum, blocks in enumerate(data.strata):
        for block in (each.rows for each in blocks):
            slopes = model.row_derivatives(params, model.levels(params, stratum), block).slopes[0][0]
            change += (block.weights * slopes) @ tangents[1][block.source]
    return value, change


def increments(model: Model, size: int) -> np.ndarray:
    """Which parameters are a monotone spline's increments, or its slopes."""
    is_increment = np.zeros(size, bool)
    if isinstance(model, Regression) and isinstance(model.kernel, SplineKernel) and model.kernel.shape:
        is_increment[model.baselines(np.arange(size))[:, 1:]] = True
    return is_increment


def _constrain(model: Model, free: Array) -> Array:
    return jnp.where(increments(model, len(free)), SOFTNESS * jax.nn.softplus(free / SOFTNESS), free)
