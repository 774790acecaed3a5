"""Regressions with about as many columns as events, or more, whose likelihood may have no maximum."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from jaxsurv.errors import ConvergenceError
from jaxsurv.fit.problem import Problem
from jaxsurv.fit.scaling import plain_columns, ridges

R = TypeVar("R")

FEW_COLUMNS = 3  # with no more, it is not their number that is at fault


def unshrunk_columns(problem: Problem) -> int:
    """The number of plain columns that are fitted without a prior."""
    sample = problem.sample
    terms = [term for members in ridges(sample, problem.shrink).values() for term in members]
    shrunk = [at for term in terms for at in sample.design.terms[term]]
    return int(np.isin(np.setdiff1d(plain_columns(sample), shrunk), problem.scaling.kept).sum())


def is_crowded(problem: Problem) -> bool:
    columns = unshrunk_columns(problem)
    return columns > FEW_COLUMNS and problem.sample.failed.sum() < 2 * columns


def fit_or_shrink(problem: Problem, maximize: Callable[[Problem], R]) -> tuple[Problem, R, list[str]]:
    """The maximum; or if so many columns leave none, that under shrinkage, with a note. The problem is the one solved.

    A weak prior would not do: an AFT model would still pass through all the failures, with hardly any spread.
    """
    try:
        return problem, maximize(problem), []
    except ConvergenceError:
        if not is_crowded(problem):
            raise
    sample = problem.sample
    shrunk = Problem.of(sample, problem.mesh, "A regression", shrink=True)
    note = (
        f"With {unshrunk_columns(problem)} columns for {sample.counts @ sample.failed:.3g} events the likelihood has "
        "no maximum, so a normal prior holds the coefficients, as under shrink=True. To spare a term, put the others "
        "in ridge()."
    )
    return shrunk, maximize(shrunk), [note]
