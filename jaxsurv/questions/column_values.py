"""The data's own values of a numeric column, read back from the fitted rows, which keep only its terms."""

import numpy as np
from scipy.spatial import KDTree

from jaxsurv.data.expressions import parse, restore_names, source
from jaxsurv.data.sample import Sample
from jaxsurv.errors import DataError, unheard
from jaxsurv.questions.effects import columns_by_term, typical_row

_GRID = 2001


def column_values(sample: Sample, column: str) -> np.ndarray | None:
    """Those of the distinct rows; None if no term tells them apart, as one that cuts the column into classes."""
    covariates = sample.covariates
    if column not in covariates.ranges or not (own := _own_columns(sample, column)):
        return None
    low, high = covariates.ranges[column]
    grid = np.linspace(low, high, _GRID)
    if low > 0 and high > 10 * low:
        grid = np.union1d(grid, np.geomspace(low, high, _GRID))
    try:
        with unheard():
            encoded = covariates.encode(typical_row(covariates).iloc[np.zeros(len(grid), int)].assign(**{column: grid}))
    except DataError:  # values between the data's have no meaning, as for the codes of categories
        return None
    curve, rows = (np.column_stack([x[:, at].sum(axis=1) for at in own]) for x in (encoded, sample.x))
    for along, values in zip(curve.T, rows.T, strict=True):
        for sign in (1, -1):
            if (sign * np.diff(along) > 0).all():
                return np.interp(sign * values, sign * along, grid)
    # A basis has no column that follows the values throughout, but its columns together make a path.
    tree = KDTree(curve[::2])
    if (np.abs(2 * tree.query(curve)[1] - np.arange(len(grid))) > 4).any():
        return None
    nearest = KDTree(curve).query(rows)[1]
    tangent = np.gradient(curve, grid, axis=0)[nearest]
    beyond = ((rows - curve[nearest]) * tangent).sum(axis=1) / np.maximum((tangent**2).sum(axis=1), 1e-300)
    return (grid[nearest] + beyond).clip(low, high)


def against_terms(sample: Sample, names: list[str], bases: dict[str, list[str]]) -> dict[str, np.ndarray]:
    """What to plot the distinct rows against: the columns of `x` with these `names`, and each smooth's argument.

    The columns of one of the `bases` give way to the data's column behind them.
    """
    design, by_term = sample.design, columns_by_term(sample.covariates)
    against = {name: sample.x[:, design.names.index(name)] for name in names}
    for term, own in bases.items():
        if (values := column_values(sample, column := by_term[term][0])) is not None:
            against = {name: each for name, each in against.items() if name not in own} | {column: values}
    for call, state in design.state.items():
        if (curves := design.smooths.get(restore_names(call))) is not None:
            argument = next(iter(getattr(tree := parse(call), "args", [])), tree)
            against[source(argument)] = sample.x[:, curves[:, 0]].sum(axis=1) + state["centre"]
    return against


def _own_columns(sample: Sample, column: str) -> list[np.ndarray]:
    """Sets of columns of `x` whose sums depend on this column alone. The curves of `s(x, by=g)` add up to one."""
    own, smooths = [], sample.design.smooths
    for term, read in columns_by_term(sample.covariates).items():
        if term in smooths and read[0] == column and len(read) == 1 + (len(smooths[term]) > 1):
            own.append(smooths[term][:, 0])
        elif read == [column]:
            own += [np.array([at]) for at in sample.design.terms[term]]
    return own
