"""The columns that a random term's effects multiply. None is built for a group."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxsurv.core import Rows
from jaxsurv.core.regression.effects import term_columns
from jaxsurv.core.regression.quadrature import MOST_EFFECTS
from jaxsurv.errors import DataError
from jaxsurv.fit.problem import Problem
from jaxsurv.fit.scaling import plain_columns
from jaxsurv.formula.groups import RandomTerm
from jaxsurv.runtime.compiling import on_host

_REDUNDANT = 1e-10  # the share of a column's mean square that must be its own
_SPARE_ROWS = 0.05  # for each event, the fewest rows past the number of their group's effects
_MOST_COARSE = 2500  # effects of all terms but the finest, whose covariance is dense
_MOST_COUPLED = 50_000_000  # the finest term's effects, times all else that is estimated


class GroupedColumns(NamedTuple):
    """One random term on the fitted rows.

    Its columns are uncorrelated and have mean square 1, and slopes are centred. So no start, tolerance or prior sees
    their origins or units.

    Attributes:
        group: The number of each row's group.
        groups: The number of groups.
        values: The columns, shape (width, rows).
        basis: As for `GroupEffects`.
        to_user: The same.
    """

    group: np.ndarray
    groups: int
    values: np.ndarray
    basis: np.ndarray
    to_user: np.ndarray

    @property
    def width(self) -> int:
        return len(self.values)

    @property
    def size(self) -> int:
        """The number of effects."""
        return self.groups * self.width

    def matrix(self) -> sparse.csr_array:
        """Gives each row's sum of effects from all effects, group after group."""
        columns = self.group[:, None] * self.width + np.arange(self.width)
        starts = np.arange(len(self.group) + 1) * self.width
        return sparse.csr_array((self.values.T.ravel(), columns.ravel(), starts), (len(self.group), self.size))


def grouped_columns(problem: Problem, rows: Rows) -> list[GroupedColumns]:
    """Those of each random term, with the finest last."""
    assert rows.group is not None
    terms = []
    for at, term in enumerate(problem.sample.covariates.groups):
        basis, to_user = _basis(problem, term)
        values = np.ascontiguousarray(term_columns(rows.inputs, basis).T)
        group = np.ascontiguousarray(rows.group[:, at])
        terms.append(GroupedColumns(group, len(term.labels), values, basis, to_user))
    return terms


def _basis(problem: Problem, term: RandomTerm) -> tuple[np.ndarray, np.ndarray]:
    """It leaves out a column that is constant, or a combination of earlier ones."""
    sample, scaling = problem.sample, problem.scaling
    if term.slopes is None or scaling.slopes is None:
        return np.ones((1, 1)), np.ones((1, 1))
    place = sample.covariates.place(term.slopes)
    x, centre = sample.x[:, place], scaling.centre[place]
    covariance = ((x - centre).T * sample.weights) @ (x - centre) / problem.total
    slopes, level = np.zeros((len(centre), 0)), None
    for at, direction in enumerate(np.eye(len(centre))):
        direction = direction - slopes @ (covariance[at] @ slopes)
        left = direction @ covariance @ direction
        if left > _REDUNDANT * covariance[at, at] + (1e-13 * centre[at]) ** 2:
            slopes = np.column_stack([slopes, direction / np.sqrt(left)])
        elif abs(centre @ direction) > 1e-6 * np.abs(centre) @ np.abs(direction):
            level = direction / (centre @ direction)  # the columns add up to a constant, as one for each category does
    basis = np.vstack([-centre @ slopes, slopes])
    to_user = basis if term.has_level else slopes
    if term.has_level or level is not None:
        basis = np.column_stack([np.eye(len(basis))[0], basis])
        to_user = basis if level is None or term.has_level else basis[1:] + np.outer(level, basis[0])
    if not basis.size:
        raise DataError(f"The columns of {term.name} are 0 in all rows. Remove the term.")
    return np.vstack([basis[:1], scaling.slopes[place].T @ basis[1:]]), to_user


def require_room(terms: list[RandomTerm], columns: list[GroupedColumns], parameters: int) -> None:
    """Refuse at once what would exhaust the memory or take hours."""
    coarse = sum(each.size for each in columns[:-1])
    if columns[-1].width > MOST_EFFECTS:
        raise DataError(
            f"{terms[-1].name} gives each group {columns[-1].width} correlated effects; the limit is {MOST_EFFECTS}. "
            "Use fewer slopes, or for a category nested groups, as in (1 | centre/arm)."
        )
    if coarse > _MOST_COARSE:
        raise DataError(
            f"Besides those of {terms[-1].name}, the random terms have {coarse:,} effects; the limit is "
            f"{_MOST_COARSE:,}. Merge some groups, or keep one grouping and write cluster() for a wider one."
        )
    if columns[-1].size * (parameters + coarse) > _MOST_COUPLED:
        raise DataError(
            f"The {columns[-1].size:,} effects of {terms[-1].name} are too many beside {parameters + coarse:,} other "
            "parameters. Use fewer terms, strata or groups."
        )


def require_spare_rows(problem: Problem, finest: GroupedColumns) -> None:
    """Refuse a term that gives nearly every row an effect of its own, which a baseline of any shape can mimic."""
    sizes = np.bincount(finest.group, problem.sample.counts, finest.groups)
    if (sizes - finest.width).clip(0).sum() < _SPARE_ROWS * problem.sample.counts @ problem.sample.failed:
        term = problem.sample.covariates.groups[-1]
        remedy = f"Write (1 | {term.grouping.name})" if finest.width > 1 else "Remove the term"
        raise DataError(
            f"{term.name} has {finest.size:,} effects for {sizes.sum():,.0f} rows. With about one to a row, their "
            f"spread cannot be told from the shape of the lifetimes. {remedy}, or use "
            "parametric_aft, whose family fixes that shape."
        )


@on_host()
def require_own_effects(problem: Problem, columns: list[GroupedColumns], rows: Rows) -> None:
    """Refuse a term whose effects the strata or the plain terms take up whole, which leaves its variance open."""
    sample, strata = problem.sample, np.asarray(rows.strata)
    sizes = np.maximum(np.bincount(strata), 1)
    plain = [] if problem.shrink else np.intersect1d(plain_columns(sample), problem.scaling.kept).astype(int).tolist()

    def within(values: np.ndarray) -> np.ndarray:
        return values - (np.bincount(strata, values) / sizes)[strata]

    for term, grouped in zip(sample.covariates.groups, columns, strict=True):
        if grouped.groups > len(sizes) + len(plain):
            continue
        fixed = np.column_stack([np.ones(len(strata)), *(within(x) / x.std() for x in sample.x[:, plain].T)])
        for at, values in enumerate(grouped.values):
            effects = values * np.random.default_rng(0).normal(size=grouped.groups)[grouped.group]
            left = within(effects) - fixed @ np.linalg.lstsq(fixed, within(effects))[0]
            if left @ left < _REDUNDANT * effects @ effects:
                remedy = "Remove one or the other"
                if term.slopes and term.has_level and at == 0:
                    remedy = f"Write (0 + {' + '.join(term.slopes.columns)} | {term.grouping.name}) for slopes alone"
                raise DataError(
                    f"The strata or the other terms already give each group of {term.grouping.name} its own effect, "
                    f"so nothing is left for {term.name} to estimate. {remedy}."
                )
