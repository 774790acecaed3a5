"""Predictors that are sums of terms: the names of their parameters, random effects, and their prior."""

from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np

from jaxsurv.core.backend import Array, add_arrays, is_on_host, xp
from jaxsurv.core.likelihood import Inputs, Lifetime, Rows
from jaxsurv.core.models import Model
from jaxsurv.core.newton import Derivatives, quadratic
from jaxsurv.core.regression.effects import GroupEffects, triangle
from jaxsurv.core.special import log1mexp, log_sum_exp, safe_log

WALK_TERMS = 10  # the parameters by which one column's effect changes with time

# A new group's effect is averaged by the trapezoid rule, which beats Gauss's on the steep curves of a large spread.
NODES = np.linspace(-6, 6, 41)
LOG_WEIGHTS = -(NODES**2) / 2 - np.log(np.exp(-(NODES**2) / 2).sum())


def dot(x: Array, coef: Array) -> Array:
    """`x @ coef`; or for many draws, with `coef` of shape (draws, 1, 1, columns) and `x` of (1, rows, 1, columns)."""
    return x @ coef if coef.ndim == 1 else (coef[:, 0, 0] @ x[0, :, 0].T)[..., None]


def _named_slices(lengths: dict[str, int]) -> dict[str, slice]:
    """The places of parts of these lengths, side by side."""
    ends = pairwise(accumulate(lengths.values(), initial=0))
    return {name: slice(*pair) for name, pair in zip(lengths, ends, strict=True)}


@jax.tree_util.register_static
@dataclass(frozen=True)
class Layout:
    """What a regression is made of.

    Attributes:
        predictors: The name of each linear predictor, and its number of columns. The first holds the formula's terms.
        intercepts: Whether each has an intercept, as its first parameter.
        baseline: The number of the kernel's own parameters: a mixture's shape, or a spline.
        strata: How many sets of those there are.
        has_offset: Whether the rows have an offset, which is added to the first predictor.
        varying: The number of columns whose effect changes with time.
        has_groups: Whether the rows are in the groups of random terms.
    """

    predictors: tuple[tuple[str, int], ...]
    intercepts: bool
    baseline: int = 0
    strata: int = 1
    has_offset: bool = False
    varying: int = 0
    has_groups: bool = False

    @cached_property
    def names(self) -> list[str]:
        return [name for name, _ in self.predictors]

    @cached_property
    def params(self) -> dict[str, slice]:
        """The predictors' coefficients, then "baseline" and "varying"."""
        coefficients = {name: int(self.intercepts) + width for name, width in self.predictors}
        return _named_slices(
            coefficients | {"baseline": self.strata * self.baseline, "varying": self.varying * WALK_TERMS}
        )

    @cached_property
    def columns(self) -> dict[str, slice]:
        """The predictors' columns of `x`, then "varying". Any may be empty."""
        return _named_slices(dict(self.predictors) | {"varying": self.varying})

    @property
    def size(self) -> int:
        """The number of parameters that the solver moves. After them come those of any `GroupEffects`."""
        return self.params["varying"].stop

    @property
    def coefficients(self) -> slice:
        """Those of all predictors."""
        return slice(0, self.params["baseline"].start)

    def slopes(self, predictor: str) -> slice:
        """A predictor's parameters without its intercept."""
        return slice(self.params[predictor].start + int(self.intercepts), self.params[predictor].stop)

    def baseline_of(self, stratum: int) -> slice:
        start = self.params["baseline"].start + stratum * self.baseline
        return slice(start, start + self.baseline)


class MixedLifetime(NamedTuple):
    """The average of lifetimes whose last axis runs over the `NODES`."""

    nodes: Lifetime

    def _log_mean(self, logs: Array) -> Array:
        return log_sum_exp(logs + xp.asarray(LOG_WEIGHTS, logs.dtype).reshape(*[1] * (logs.ndim - 1), -1))

    def log_tails(self, time: Array) -> tuple[Array, Array]:
        below, above = (self._log_mean(tail) for tail in self.nodes.log_tails(xp.asarray(time)[..., None]))
        is_early = below < above  # each is precise only while it is the smaller
        other = log1mexp(xp.where(is_early, below, above))
        return xp.where(is_early, below, other), xp.where(is_early, other, above)

    def log_density(self, time: Array) -> Array:
        return self._log_mean(self.nodes.log_density(xp.asarray(time)[..., None]))

    def hazard(self, time: Array) -> Array:
        time = xp.asarray(time)[..., None]
        log_survival = self.nodes.log_tails(time)[1]
        log_survival = log_survival - log_survival.max(axis=-1, keepdims=True)
        return xp.exp(self._log_mean(log_survival + safe_log(self.nodes.hazard(time))) - self._log_mean(log_survival))


class LinearModel(Model):
    """Its subclasses are dataclasses with these three fields, which `Regression` describes."""

    __dataclass_fields__: ClassVar[dict[str, Any]]  # so that a type checker lets `replace` take one
    layout: Layout
    precision: Array | None
    effects: tuple[GroupEffects, ...] | None

    def predictors(self, params: Array, inputs: Inputs) -> list[Array]:
        """Many draws go in as `params` of shape (draws, 1, 1, size), with `x` of shape (1, rows, 1, columns)."""
        layout = self.layout
        values = []
        for name in layout.names:
            value = dot(inputs.x[..., layout.columns[name]], params[..., layout.slopes(name)])
            values.append(value + params[..., layout.params[name].start] if layout.intercepts else value)
        return values if inputs.offset is None else [values[0] + inputs.offset, *values[1:]]

    def against_offset(self, rows: Rows) -> Array:
        """The first predictor's slopes that undo as much of any offset as its columns span, by least squares."""
        x = rows.x[:, self.layout.columns[self.layout.names[0]]]
        if rows.offset is None or not x.shape[1]:
            return xp.zeros(x.shape[1], x.dtype)
        shares = rows.weights / rows.weights.sum()
        centred = x - (shares @ x)[None]
        weighted = centred.T * shares[None]
        squares = shares @ x**2
        ridge = xp.where(squares > 0, 100 * xp.finfo(x.dtype).eps * squares, 1)  # for collinear and constant columns
        return -xp.linalg.solve(weighted @ centred + xp.diag(ridge), weighted @ rows.offset)

    def roots(self, params: Array) -> list[Array]:
        """For each random term the symmetric root of its covariance, along two last axes."""
        roots, start = [], self.layout.size
        for term in self.effects or ():
            roots.append(params[..., start + triangle(term.width)])
            start += term.width * (term.width + 1) // 2
        return roots

    def known_shift(self, params: Array, inputs: Inputs) -> Array:
        """What the effects of each row's known groups add to its first predictor."""
        assert self.effects is not None and inputs.group is not None
        shifts = []
        for at, term in enumerate(self.effects):
            group = inputs.group[..., at]
            matrix, offset = term.linear(xp.maximum(group, 0), term.columns(inputs))
            shifts.append(xp.where(group >= 0, dot(matrix, params[..., : matrix.shape[-1]]) + offset, 0))
        return add_arrays(shifts)

    def new_spread(self, params: Array, inputs: Inputs) -> Array | None:
        """The standard deviation of what its new groups add. On the host that is None if no row has any."""
        assert self.effects is not None and inputs.group is not None
        if is_on_host() and (inputs.group >= 0).all():
            return None
        variances = []
        for at, (term, root) in enumerate(zip(self.effects, self.roots(params), strict=True)):
            variance = (xp.einsum("...ab,...b->...a", root, term.columns(inputs)) ** 2).sum(axis=-1)
            variances.append(xp.where(inputs.group[..., at] >= 0, 0, variance))
        variance = add_arrays(variances)
        return xp.where(variance > 0, xp.sqrt(xp.where(variance > 0, variance, 1)), 0)  # a root has no slope at 0

    def prior(self, params: Array) -> Derivatives | None:
        """A prior on the location of an AFT model counts in units of its scale.

        Otherwise many columns could pass through all the failures, while the scale fell to 0.
        """
        if self.precision is None:
            return None
        size = len(params)
        params = params[: self.layout.size]
        unit = self.log_unit(params)
        if unit is None:
            return quadratic(self.precision, params).placed(slice(0, len(params)), size)
        units = self._units(unit)
        value, gradient, hessian = quadratic(self.precision * xp.outer(units, units), params)
        pull = xp.where(xp.arange(len(params)) < self.layout.params["log_scale"].start, gradient, 0)
        square = pull @ params
        cross = xp.outer(2 * pull - square * unit.gradient, unit.gradient)
        whole = Derivatives(value, gradient - square * unit.gradient, hessian - cross - cross.T - square * unit.hessian)
        return whole.placed(slice(0, len(params)), size)

    def log_unit(self, params: Array) -> Derivatives | None:
        """The log of an AFT model's scale at mean covariates."""
        return None

    def prior_units(self, params: Array) -> Array:
        """What each parameter is multiplied by before the `precision` applies to it."""
        unit = self.log_unit(params)
        return xp.ones_like(params) if unit is None else self._units(unit)

    def _units(self, unit: Derivatives) -> Array:
        return xp.where(xp.arange(len(unit.gradient)) < self.layout.params["log_scale"].start, xp.exp(-unit.value), 1)
