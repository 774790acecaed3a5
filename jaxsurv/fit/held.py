"""The sandwich of what a weak prior holds, such as the effect of a group without events.

The scores of such a group are all but 0, so they say nothing of the events that it might have had.
"""

import numpy as np

from jaxsurv.fit.problem import Linear, Optimum, Solver
from jaxsurv.fit.term import WEAK
from jaxsurv.fit.terms import coefficient_matrix
from jaxsurv.fit.variance import covariance_root, inverse, repeats, shortfall

_MOVES = 0.2  # of the most that a held effect moves any row, from which a row is of its group


def held_functions(optimum: Optimum) -> np.ndarray:
    """Rows that map a regression's parameters to what a weak prior holds."""
    roots = [term.root for term in optimum.terms if term.name == WEAK]
    return np.vstack([np.zeros((0, optimum.model.layout.size)), *roots])


def with_unseen_events(solver: Solver, optimum: Optimum[Linear]) -> Optimum[Linear]:
    """With at least the model's own variance for what is held, at the weight of the units that push it away."""
    held = held_functions(optimum)
    if optimum.meat is None or optimum.components or not len(held):
        return optimum
    changes = held @ inverse(optimum.precision)
    weights = _pushing_weights(solver, optimum, changes * np.sign(held @ optimum.estimate)[:, None])
    sds = np.sqrt(np.maximum(weights * held_repeats(solver, optimum)[1:], optimum.unit_weight))
    modelled = changes @ optimum.information @ changes.T * np.outer(sds, sds)
    back = np.linalg.pinv(changes @ held.T, 1e-10, hermitian=True) @ held
    return optimum._replace(meat=optimum.meat + back.T @ shortfall(changes @ optimum.meat @ changes.T, modelled) @ back)


def _pushing_weights(solver: Solver, optimum: Optimum, changes: np.ndarray) -> np.ndarray:
    """For each change, the typical weight of the censored units that gain by it."""
    sample, sums = solver.problem.sample, np.zeros((2, len(changes)))
    censored = sample.weights * ~sample.exact
    for rows, scores in solver.scores(optimum.model, optimum.estimate):
        gains = (scores @ changes[:, : scores.shape[1]].T).clip(0)
        sums += np.stack([censored[rows] * sample.weights[rows] / sample.counts[rows], censored[rows]]) @ gains
    return sums[0] / np.maximum(sums[1], 1e-300)


def held_repeats(solver: Solver, optimum: Optimum) -> np.ndarray:
    """The `repeats` among the other units, and then among those of each held group, which are taken to be as alike."""
    sample, layout, held = solver.problem.sample, optimum.model.layout, held_functions(optimum)
    if sample.clusters is None or not len(held):
        return np.ones(1 + len(held))
    root = covariance_root(optimum.precision)
    effects = sum(coefficient_matrix(optimum.scaling, layout, name) for name in layout.names if name != "log_scale")
    moved = sample.x @ (effects @ root @ (held @ root).T)
    moved = np.abs(moved - np.median(moved[sample.failed], axis=0))
    members = (moved >= _MOVES * moved.max(axis=0)) & ~sample.failed[:, None]
    totals, lengths = np.zeros((sample.clusters.max() + 1, len(root))), np.zeros(len(moved))
    is_other = ~members.any(axis=1)
    for rows, scores in solver.scores(optimum.model, optimum.estimate):
        scores = scores @ root[: scores.shape[1]]
        lengths[rows] = np.linalg.norm(scores, axis=1)
        np.add.at(totals, sample.clusters[rows], scores * (sample.weights[rows] * is_other[rows])[:, None])
    return np.array([repeats(sample, lengths * each, totals, lengths * is_other) for each in (is_other, *members.T)])


def design_effects(optimum: Optimum, changes: np.ndarray) -> np.ndarray:
    """The factor, at least 1, by which the likelihood overstates the evidence against each of some changes."""
    if optimum.meat is None:
        return np.ones(len(changes))
    size = changes.shape[1]
    seen, modelled = (
        ((changes @ each[:size, :size]) * changes).sum(axis=1) for each in (optimum.meat, optimum.information)
    )
    return np.maximum(seen / np.where(modelled > 0, optimum.unit_weight * modelled, np.inf), 1)
