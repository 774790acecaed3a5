"""Penalized terms. A smooth, an effect that changes with time and shrinkage are all columns with a normal prior."""

from typing import NamedTuple

import numpy as np

from jaxsurv.core.regression.layout import WALK_TERMS, Layout
from jaxsurv.data.expressions import restore_names
from jaxsurv.data.sample import Sample
from jaxsurv.engine.scaling import Scaling, plain_columns, varying_columns

SHRINK, WEAK = "shrink", "weak prior"
FIRST_SD = 0.1


class Term(NamedTuple):
    """The prior that the entries of `root @ params` are independent and normal around 0.

    Attributes:
        name: The term as written, `SHRINK` or `WEAK`. A smooth has one for each of its curves.
        root: It has independent rows.
        sd: Their standard deviation: in log hazard, or in an AFT model's scales.
    """

    name: str
    root: np.ndarray
    sd: float = FIRST_SD

    @property
    def is_chosen(self) -> bool:
        """Whether the data choose the standard deviation."""
        return self.name != WEAK

    @property
    def prior_shape(self) -> tuple[float, float]:
        """The shape and the rate of the gamma prior on the standard deviation."""
        return (2.0, 2.0) if self.name == SHRINK else (1.0, 0.5)


def total_precision(terms: list[Term], unit_weight: float) -> np.ndarray | None:
    return unit_weight * np.sum([term.root.T @ term.root / term.sd**2 for term in terms], axis=0) if terms else None


def coefficient_matrix(scaling: Scaling, layout: Layout, predictor: str | None = None) -> np.ndarray:
    """Maps the parameters to a predictor's coefficient on each column of `x`. By default it is the first."""
    name, matrix = predictor or layout.names[0], np.zeros((len(scaling.matrix), layout.size))
    matrix[:, layout.slopes(name)] = scaling.matrix[:, layout.columns[name]]
    return matrix


def penalized_terms(sample: Sample, scaling: Scaling, layout: Layout, shrink: bool) -> list[Term]:
    """All that the formula and `shrink` ask for, before their standard deviations are chosen."""
    design = sample.design
    if not (shrink or layout.varying or design.smooths):
        return []
    coefficients = coefficient_matrix(scaling, layout)
    terms = [Term(name, coefficients[curve[1:]]) for name, curves in design.smooths.items() for curve in curves]
    changing = [at for at in varying_columns(sample) if at in scaling.kept]
    walks = np.eye(layout.size)[layout.params["varying"]].reshape(len(changing), WALK_TERMS, layout.size)
    for name in sample.covariates.varying:
        if len(own := walks[np.isin(changing, design.terms[name])]):
            terms.append(Term(f"tv({name})", own.reshape(-1, layout.size)))
    if shrink and len(plain := np.intersect1d(plain_columns(sample), scaling.kept)):
        parts = [(name, np.intersect1d(at, plain)) for name, at in design.terms.items()]
        terms.append(
            Term(SHRINK, np.vstack([_in_units(sample, name, at) @ coefficients[at] for name, at in parts if len(at)]))
        )
    return terms


def _in_units(sample: Sample, term: str, columns: np.ndarray) -> np.ndarray:
    """What of a plain term's coefficients is shrunk.

    A number counts in its standard deviations. A category's levels are drawn towards their mean, as if each had a
    column, so that the reference level is like any other.
    """
    x, weights = sample.x[:, columns], sample.weights
    factors = [restore_names(factor) for factor in sample.design.levels]
    if term in factors:
        levels = np.unique(x, axis=0)
        return np.linalg.qr(levels - levels.mean(axis=0)).R
    if set(term.split(":")) <= set(factors):
        return np.eye(len(columns))
    return np.diag(np.sqrt(np.average((x - np.average(x, axis=0, weights=weights)) ** 2, axis=0, weights=weights)))
