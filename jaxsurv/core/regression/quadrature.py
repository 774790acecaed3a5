"""Adaptive Gauss-Hermite quadrature over the normal effects of many groups at once.

The groups are on the last axis of every array. Each has `width` effects, so its matrices are tiny, and they are
factored here entry by entry: that is quicker than a library's call for each group, and JAX can trace it.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Generic, NamedTuple, TypeVar

import jax
import numpy as np

from jaxsurv.core.backend import Array, SameArray, while_loop, xp

T = TypeVar("T")


@jax.tree_util.register_static
@dataclass(frozen=True)
class Rule:
    """A product of Gauss-Hermite rules.

    Attributes:
        width: The number of a group's effects.
        count: That of the nodes along each.
        degree: That of the polynomials by which a group's scores vary.
    """

    width: int
    count: int
    degree: int

    @property
    def size(self) -> int:
        return int(self.count**self.width)


# By the number of a group's effects. The fine ones are for posteriors that are wide and end in a cliff.
RULES = {1: Rule(1, 15, 6), 2: Rule(2, 6, 3), 3: Rule(3, 4, 2), 4: Rule(4, 4, 2)}
FINE_RULES = {1: Rule(1, 30, 6), 2: Rule(2, 16, 3), 3: Rule(3, 7, 2), 4: Rule(4, 5, 2)}
MOST_EFFECTS = max(RULES)
MOST_MOVES = 15


class Nodes(NamedTuple):
    """Each group's nodes are `centre` plus the lower triangle `root` times the standard ones."""

    centre: Array
    root: Array

    def place(self, rule: Rule) -> tuple[Array, Array]:
        """The effects, shape (width, nodes, groups), and the log of each node's share of the volume."""
        standard, log_weights = _standard_nodes(rule)
        effects = self.centre[:, None] + xp.einsum("bn,abg->ang", standard, self.root)
        return effects, log_weights[:, None] + xp.log(diagonal(self.root)).sum(axis=0)[None]

    def is_far_from(self, other: "Nodes") -> Array:
        """Whether nodes that belong at the `other` would lose precision here. Few nodes must be placed well."""
        inverse = invert(other.root)[0]
        off = xp.sqrt((apply(inverse, self.centre - other.centre) ** 2).sum(axis=0))
        stretch = xp.abs(product(inverse, self.root) - xp.eye(len(inverse))[..., None]).max(axis=(0, 1))
        return ~(off + 2 * stretch < (0.6 if len(inverse) == 1 else 0.2))

    def moved(self, which: Array, other: "Nodes") -> "Nodes":
        return Nodes(
            xp.where(which[None], other.centre, self.centre), xp.where(which[None, None], other.root, self.root)
        )


class Prior(NamedTuple):
    """That of a group's effects.

    Attributes:
        precision: The inverse of their covariance.
        log_volume: Half the log of the covariance's determinant.
        stride: How far the nodes may move at once, if that is more than three of their standard deviations.
    """

    precision: Array
    log_volume: Array | float
    stride: Array | float


class AtNodes(NamedTuple, Generic[T]):
    """The groups' log-likelihoods at their nodes.

    Attributes:
        value: With the shape (nodes, groups).
        slope: Its derivative by each effect.
        curvature: Its second derivatives.
        rows: Whatever else the caller needs of the same evaluation.
    """

    value: Array
    slope: Array
    curvature: Array
    rows: T


class Posterior(NamedTuple, Generic[T]):
    """That of each group's effects, on its nodes.

    Attributes:
        rule: That of the quadrature.
        nodes: Where those are.
        ideal: Where they would best be.
        effects: Their values.
        weights: Their posterior probabilities.
        value: The log of each group's likelihood, with its effects integrated out.
        found: The log-likelihoods at the nodes.
    """

    rule: Rule
    nodes: Nodes
    ideal: Nodes
    effects: Array
    weights: Array
    value: Array
    found: AtNodes[T]

    def mean(self, values: Array) -> Array:
        return xp.einsum("...ng,ng->...g", values, self.weights)

    def contrasts(self, most: int | None = None) -> Array:
        """The weights times their orthonormal polynomials, of which the linear ones come first.

        The squares of such contrasts of a score add up to its posterior variance.
        """
        done = xp.ones_like(self.weights)[None]
        for polynomial in _polynomials(self.rule)[:most]:
            shares = xp.einsum("cng,ng->cg", done, self.weights * polynomial[:, None])
            rest = polynomial[:, None] - xp.einsum("cng,cg->ng", done, shares)
            norm = xp.sqrt(self.mean(rest**2))
            done = xp.concatenate([done, (rest / xp.where(norm > 1e-7, norm, xp.inf)[None])[None]])
        return done[1:] * self.weights[None]


def integrate(
    evaluate: Callable[[Array], AtNodes[T]], rule: Rule, nodes: Nodes, prior: Prior, moves: Array | int
) -> Posterior[T]:
    """The nodes stay put until a group's posterior leaves them, so Newton's last steps see one smooth function."""

    def at(nodes: Nodes) -> Posterior[T]:
        effects, logs = nodes.place(rule)
        found = evaluate(effects)
        pull = xp.einsum("ab,bng->ang", prior.precision, effects)
        logs = logs + found.value - (pull * effects).sum(axis=0) / 2 - prior.log_volume
        top = logs.max(axis=0)
        weights = xp.exp(logs - top[None])
        total = weights.sum(axis=0)
        posterior = Posterior(rule, nodes, nodes, effects, weights / total[None], top + xp.log(total), found)
        return posterior._replace(ideal=_ideal(posterior, prior))

    def is_misplaced(carry: tuple[Posterior[T], Array]) -> Array:
        posterior, count = carry
        is_finite = xp.isfinite(posterior.value).all()  # or else the solver will reject this step
        return (count < moves) & is_finite & posterior.nodes.is_far_from(posterior.ideal).any()

    def move(carry: tuple[Posterior[T], Array]) -> tuple[Posterior[T], Array]:
        posterior, count = carry
        return at(posterior.nodes.moved(posterior.nodes.is_far_from(posterior.ideal), posterior.ideal)), count + 1

    return while_loop(is_misplaced, move, (at(nodes), xp.zeros((), int)))[0]


def _ideal(posterior: Posterior, prior: Prior) -> Nodes:
    """A Newton step from the mean: none if the nodes suit the posterior, and the whole way if they miss it."""
    slope, curvature = posterior.mean(posterior.found.slope), posterior.mean(posterior.found.curvature)
    mean = posterior.mean(posterior.effects)
    deviations = posterior.effects - mean[:, None]
    seen = xp.einsum("ang,bng->abg", deviations * posterior.weights[None], deviations)
    curved = covariance_of(prior.precision[..., None] - curvature, prior.precision)
    step = apply(curved, slope - prior.precision @ mean)
    stride = xp.maximum(prior.stride, 3 * xp.sqrt(diagonal(seen).sum(axis=0)))
    step = step / xp.maximum(xp.sqrt((step**2).sum(axis=0)) / stride, 1)[None]
    ideal = Nodes(mean + step, cholesky((curved + seen) / 2))
    # The derivatives at a far node may have overflowed.
    return ideal.moved(~xp.isfinite(step).all(axis=0), Nodes(mean, posterior.nodes.root / 2))


@cache
def _standard_nodes(rule: Rule) -> tuple[np.ndarray, np.ndarray]:
    """With the shape (width, nodes); and their log weights, over the kernel of the standard normal density."""
    points, weights = np.polynomial.hermite_e.hermegauss(rule.count)
    picks = np.indices([rule.count] * rule.width).reshape(rule.width, -1)
    return points[picks], (np.log(weights / weights.sum()) + points**2 / 2)[picks].sum(axis=0)


@cache
def _polynomials(rule: Rule) -> np.ndarray:
    """Hermite's at the standard nodes, by rising degree and without the constant.

    The linear ones are in the order of the effects, so their covariance with those is a triangle that `invert` takes.
    """
    width, degree = rule.width, rule.degree
    tables = np.polynomial.hermite_e.hermevander(_standard_nodes(rule)[0], degree)
    orders = sorted(
        (each for each in itertools.product(range(degree, -1, -1), repeat=width) if sum(each) <= degree), key=sum
    )
    return np.array([tables[np.arange(width), :, order].prod(axis=0) for order in orders[1:]])


def diagonal(matrices: Array) -> Array:
    return xp.einsum("aag->ag", matrices)


def apply(matrices: SameArray, vectors: Array) -> SameArray:
    return xp.einsum("abg,bg->ag", matrices, vectors)


def product(left: Array, right: Array) -> Array:
    return (left[:, :, None] * right[None]).sum(axis=1)


def cholesky(matrices: SameArray, least: Array | None = None) -> SameArray:
    """The lower factors. Pivots are raised to the `least`, which makes a positive definite stand-in for any matrix."""
    position = np.arange(len(matrices))[:, None]
    columns = []
    for at in range(len(matrices)):
        pivot = xp.sqrt(xp.maximum(matrices[at, at], 1e-300 if least is None else least[at]))[None]
        column = xp.where(position > at, matrices[:, at] / pivot, xp.where(position == at, pivot, 0))
        matrices = xp.subtract(matrices, column[:, None] * column[None])
        columns.append(column)
    return xp.stack(columns, axis=1)


def invert(matrices: SameArray) -> tuple[SameArray, SameArray]:
    """The inverses of triangular or positive definite matrices, and their determinants."""
    if len(matrices) == 1:
        return xp.reciprocal(matrices), xp.asarray(matrices[0, 0])
    identity = xp.eye(len(matrices))[..., None]
    inverse, determinant = identity, xp.ones_like(matrices[0, 0])
    for at in range(len(matrices)):
        determinant = determinant * matrices[at, at]
        factors = ((matrices[:, at] - identity[at]) / matrices[at, at][None])[:, None]
        matrices, inverse = (xp.subtract(each, factors * each[at][None]) for each in (matrices, inverse))
    return inverse, determinant


def covariance_of(precisions: SameArray, prior: Array) -> SameArray:
    """Their inverses. Where the likelihood curves the wrong way, a variance is at most ten times the `prior`'s."""
    least = diagonal(cholesky(prior[..., None]))[:, 0] ** 2 / 10
    inverse = invert(cholesky(precisions, least))[0]
    return xp.einsum("cag,cbg->abg", inverse, inverse)
