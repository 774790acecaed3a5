"""What of the coefficients is shrunk where terms are products or powers, so that no origin or reference level matters.

The effect of `year` beside `arm:year` is that in the reference arm, and the effect of `arm` is that in the year 0.
Shrinking those would see the coding. So each factor is written as its mean plus standardized parts, and each column as
a sum of products of such parts. The coefficients of these products, the *components*, are the same in any coding.
"""

import ast
from collections import Counter
from functools import reduce
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd
from formulaic import ModelSpec

from jaxsurv.formula.evaluation import Value
from jaxsurv.formula.syntax import restore_names

_Key = tuple[tuple[str, int], ...]  # a product of parts, each by its factor and number. The constant has none

_MOST_PRODUCTS = 20_000  # of parts, in one term


class _Parts(NamedTuple):
    """A factor's columns as sums of standardized parts: `weights` has a row for each of the `keys`."""

    keys: list[_Key]
    weights: np.ndarray

    @classmethod
    def around(cls, name: str, means: np.ndarray, spread: np.ndarray) -> "_Parts":
        return cls([(), *(((name, at),) for at in range(len(spread)))], np.vstack([means, spread]))

    def times(self, other: "_Parts") -> "_Parts":
        """This one's columns change fastest, as in the design."""
        keys = [tuple(sorted(theirs + ours)) for theirs, ours in product(other.keys, self.keys)]
        return _Parts(keys, np.kron(other.weights, self.weights))


def powers_in(tree: ast.expr) -> Counter[str]:
    """The power of each column in a product such as `I(x**2 * z)`. Any other expression has none."""
    match tree:
        case ast.Name(name):
            return Counter([name])
        case ast.Call(ast.Name("I"), [inner], []):
            return powers_in(inner)
        case ast.BinOp(left, ast.Mult(), right) if powers_in(left) and powers_in(right):
            return powers_in(left) + powers_in(right)
        case ast.BinOp(base, ast.Pow(), ast.Constant(int(power))) if power > 0:
            return Counter({name: count * power for name, count in powers_in(base).items()})
    return Counter()


def _numeric_parts(
    factors: dict[str, Value], trees: dict[str, ast.expr], weights: np.ndarray | None
) -> dict[str, _Parts]:
    """A power's own part is what the lower powers in the formula leave of it."""
    powers = {name: powers_in(trees[name]) for name in factors}
    standard: dict[str, np.ndarray] = {}
    parts = {}
    for name in sorted(factors, key=lambda name: powers[name].total()):
        x = np.asarray(factors[name].values, float).reshape(len(factors[name].values), -1)
        shares = np.full(len(x), 1 / len(x)) if weights is None else weights / weights.sum()
        means = shares @ x
        own = x - means
        lower = [other for other in standard if powers[other] < powers[name]]
        slopes = np.zeros((0, x.shape[1]))
        if lower:
            basis = np.hstack([standard[other] for other in lower])
            slopes = np.linalg.lstsq((basis.T * shares) @ basis, (basis.T * shares) @ own)[0]
            own = own - basis @ slopes
        sds = np.sqrt(shares @ own**2)
        sds = np.where(sds > 1e-13 * np.abs(x).max(axis=0), sds, np.maximum(np.abs(means), 1))  # any serves a constant
        if powers[name]:
            standard[name] = own / sds
        keys, rows = _Parts.around(name, means, np.diag(sds))
        parts[name] = _Parts([*keys, *(((other, 0),) for other in lower)], np.vstack([rows, slopes]))
    return parts


def _category_parts(name: str, coding: np.ndarray) -> _Parts:
    """All levels count alike. `coding` has a row for each."""
    contrasts = np.linalg.qr(np.eye(len(coding)) - 1 / len(coding)).Q[:, :-1]
    return _Parts.around(name, coding.mean(axis=0), contrasts.T @ coding)


def _constant_within(strata: np.ndarray, factors: dict[str, Value]) -> set[str]:
    """The factors that have one value in each stratum."""
    counts = {name: pd.DataFrame(factor.values).groupby(strata).nunique() for name, factor in factors.items()}
    return {name for name, count in counts.items() if (count == 1).all(axis=None)}


def components(
    spec: ModelSpec,
    factors: dict[str, Value],
    trees: dict[str, ast.expr],
    weights: np.ndarray | None,
    strata: np.ndarray | None = None,
) -> dict[str, np.ndarray]:
    """For each term, the matrix from all coefficients to the components that no earlier term has.

    There are none for a design whose columns are not the plain products of its factors'. The baselines of the rows'
    `strata` count as earlier terms: beside `strata(arm)`, the arms' levels are no part of `arm:year`.
    """
    numeric = {name: factor for name, factor in factors.items() if not factor.is_categorical}
    numeric_parts = _numeric_parts(numeric, trees, weights)
    codings = {factor.expr: contrasts for factor, contrasts in spec.factor_contrasts.items()}
    if factors.keys() - numeric.keys() - codings.keys():
        return {}
    width = len(spec.column_names)
    constant = set() if strata is None else _constant_within(strata, factors)
    rows: dict[_Key, np.ndarray] = {}
    owners: dict[_Key, str] = {}
    for term, pieces, columns in spec.structure or ():
        blocks = []
        for piece in pieces:
            parts = [
                _category_parts(name, np.asarray(codings[name].get_coding_matrix(reduced_rank=scoped.reduced), float))
                if (name := scoped.factor.expr) in codings
                else numeric_parts[name]
                for scoped in piece.factors
            ]
            if np.prod([len(each.keys) for each in parts], dtype=float) > _MOST_PRODUCTS:
                return {}
            blocks.append(reduce(_Parts.times, parts, _Parts([()], np.ones((1, 1)))))
        widths = [block.weights.shape[1] for block in blocks]
        if sum(widths) != len(columns):
            return {}
        places = np.split(np.array(spec.term_indices[term], int), np.cumsum(widths)[:-1])
        names = [factor.expr for factor in term.factors]
        for block, place in zip(blocks, places, strict=False):
            for key, row in zip(*block, strict=True):
                rows.setdefault(key, np.zeros(width))[place] += row
                if key and constant.issuperset(name for name, _ in key) and not constant.issuperset(names):
                    continue
                if all(name in names for name, _ in key):  # the part of a lower power is that factor's
                    owners.setdefault(key, restore_names(":".join(names)))
    owned: dict[str, list[np.ndarray]] = {}
    for key, owner in owners.items():
        owned.setdefault(owner, []).append(rows[key])
    return {term: np.array(each) for term, each in owned.items()}
