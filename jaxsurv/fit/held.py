"""The sandwich of what a weak prior holds, such as the effect of a group without events.

The scores of such a group are all but 0, so they say nothing of the events that it might have had.
"""

import numpy as np

from jaxsurv.fit.problem import Linear, Optimum, Solver
from jaxsurv.fit.term import WEAK
from jaxsurv.fit.variance import inverse, shortfall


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
    sds = np.sqrt(_pushing_weights(solver, optimum, changes * np.sign(held @ optimum.estimate)[:, None]))
    modelled = changes @ optimum.information @ changes.T * np.outer(sds, sds)
    back = np.linalg.pinv(changes @ held.T, 1e-10, hermitian=True) @ held
    return optimum._replace(meat=optimum.meat + back.T @ shortfall(changes @ optimum.meat @ changes.T, modelled) @ back)


def _pushing_weights(solver: Solver, optimum: Optimum, changes: np.ndarray) -> np.ndarray:
    """For each change, the typical weight of the censored units that gain by it; or the mean weight, if more."""
    sample, sums = solver.problem.sample, np.zeros((2, len(changes)))
    censored = sample.weights * ~sample.exact
    for rows, scores in solver.scores(optimum.model, optimum.estimate):
        gains = (scores @ changes[:, : scores.shape[1]].T).clip(0)
        sums += np.stack([censored[rows] * sample.weights[rows] / sample.counts[rows], censored[rows]]) @ gains
    return np.maximum(sums[0] / np.maximum(sums[1], 1e-300), optimum.unit_weight)


def design_effects(optimum: Optimum, changes: np.ndarray) -> np.ndarray:
    """The factor, at least 1, by which the likelihood overstates the evidence against each of some changes."""
    if optimum.meat is None:
        return np.ones(len(changes))
    size = changes.shape[1]
    seen, modelled = (
        ((changes @ each[:size, :size]) * changes).sum(axis=1) for each in (optimum.meat, optimum.information)
    )
    return np.maximum(seen / np.where(modelled > 0, optimum.unit_weight * modelled, np.inf), 1)
