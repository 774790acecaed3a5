"""Penalized terms. A smooth, a `tv()`, shrinkage and the weak prior on an infinite estimate are all one kind."""

import numpy as np

from jaxsurv.core.regression.kernels import Regression
from jaxsurv.core.regression.predictors import WALK_TERMS, Layout, LinearModel
from jaxsurv.core.splines.ageing import AgeingHazard
from jaxsurv.errors import first_few
from jaxsurv.fit.scaling import Scaling, plain_columns, varying_columns
from jaxsurv.fit.term import NEVER_ZERO, SHRINK, Term
from jaxsurv.fit.variance import inverse, symmetric_eigen
from jaxsurv.formula.cautions import levels_of
from jaxsurv.formula.response import TIE
from jaxsurv.formula.sample import Sample
from jaxsurv.formula.syntax import restore_names
from jaxsurv.runtime.compiling import on_host

WEAK_SD = 3.0  # of the prior that holds an unbounded direction, in log hazard or an AFT model's scales
_NO_CURE, _NO_SCALE = "the cured share", "the scale of the lifetimes"
_UNBOUNDED = 100.0  # a standard error, in the same units


def total_precision(terms: list[Term], unit_weight: float) -> np.ndarray | None:
    return unit_weight * np.sum([term.root.T @ term.root / term.sd**2 for term in terms], axis=0) if terms else None


def coefficient_matrix(scaling: Scaling, layout: Layout, predictor: str | None = None) -> np.ndarray:
    """Maps the parameters to a predictor's coefficient on each column of `x`. By default it is the first."""
    name = predictor or layout.names[0]
    matrix = np.zeros((len(scaling.matrix), layout.size))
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
        walk = walks[np.isin(changing, design.terms[name])]
        if len(walk):
            terms.append(Term(f"tv({name})", walk.reshape(-1, layout.size)))
    plain = np.intersect1d(plain_columns(sample), scaling.kept)
    if shrink and len(plain):
        parts = [(name, np.intersect1d(at, plain)) for name, at in design.terms.items()]
        root = np.vstack([_in_units(sample, name, at) @ coefficients[at] for name, at in parts if len(at)])
        terms.append(Term(SHRINK, root, prior_shape=NEVER_ZERO))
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


def unbounded_directions(
    sample: Sample, scaling: Scaling, model: LinearModel, params: np.ndarray, precision: np.ndarray, predictor: str
) -> tuple[np.ndarray, list[str]]:
    """The combinations of a predictor's parameters that the data do not bound, and their names."""
    rows, names = _unbounded_slopes(sample, scaling, model, params, precision, predictor)
    layout = model.layout
    levels: list[int] = []
    if predictor == "cure":
        levels = [layout.params["cure"].start]
    elif predictor == layout.names[0] and sample.truncation is not None:
        if layout.intercepts:
            levels = [0]
        elif isinstance(model, Regression) and isinstance(model.kernel, AgeingHazard):
            levels = [layout.baseline_of(at).start for at in range(layout.strata)]
    if names and sample.truncation is not None and np.isfinite(sample.truncation).all():
        return rows, [_NO_SCALE]
    if names or not (levels and np.isfinite(precision).all()):
        return rows, names
    wild = np.compress(np.diag(inverse(precision))[levels] * min(1, sample.row_weights.mean()) > _UNBOUNDED**2, levels)
    if len(wild):
        names = [_NO_CURE if predictor == "cure" else _NO_SCALE]
    return np.eye(len(params))[wild], names


def _unbounded_slopes(
    sample: Sample, scaling: Scaling, model: LinearModel, params: np.ndarray, precision: np.ndarray, predictor: str
) -> tuple[np.ndarray, list[str]]:
    """They are orthonormal in each column's usual distance, so a prior on them leaves all others alone."""
    layout = model.layout
    inner = layout.columns[predictor]
    none: tuple[np.ndarray, list[str]] = np.zeros((0, layout.size)), []
    if inner.start == inner.stop or not np.isfinite(precision).all():
        return none
    kept, spread = scaling.kept[inner], scaling.spread[inner]
    effects = coefficient_matrix(scaling, layout, predictor)[kept] * spread[:, None]
    with on_host():
        unit = 1 / model.prior_units(params)[layout.params[predictor].start]
    limit = (_UNBOUNDED * unit) ** 2 / min(1, sample.row_weights.mean())
    covariance = effects @ inverse(precision) @ effects.T
    if np.trace(covariance) < limit or unit < TIE:  # a scale that has collapsed is the estimator's to refuse
        return none
    variances, vectors = symmetric_eigen(covariance)
    # Nearly collinear columns have wild coefficients too, but leave every row's predictor tame.
    moved = (sample.x[:, kept] / spread) @ vectors[:, variances > limit]
    moved -= np.median(moved[sample.failed], axis=0)
    is_wild = np.abs(moved).max(axis=0) ** 2 * variances[variances > limit] > limit
    if not is_wild.any():
        return none
    vectors = vectors[:, variances > limit][:, is_wild]
    moved = np.linalg.norm(moved[:, is_wild], axis=1)
    columns = kept[np.linalg.norm(vectors, axis=1) > 0.05]
    return vectors.T @ effects, _names(sample, columns, moved > 0.05 * moved.max())


def _names(sample: Sample, columns: np.ndarray, rows: np.ndarray) -> list[str]:
    """The categories whose `rows` all run away, or else the columns."""
    names = [name for design in sample.covariates.designs for name in design.names]
    levels = levels_of(sample)
    culprits: list[str] = []
    for term, at in sample.design.terms.items():
        involved = np.intersect1d(at, columns)
        if len(involved):
            whole = [name for name, members in levels.items() if name.startswith(term) and rows[members].all()]
            culprits += whole if 0 < len(whole) <= len(involved) else [names[column] for column in involved]
    return culprits + [names[column] for column in columns if column >= sample.design.width]


def weak_prior_note(names: list[str]) -> str:
    if names == [_NO_CURE]:
        return "The data show no cured share: its estimate would be 0, and only a weak prior holds it. Leave out cure=."
    if names == [_NO_SCALE]:
        return (
            "These truncated data cannot fix the scale of life, for some units or for all: it would be infinite, and "
            "only a weak prior holds it. The early shape is estimated, but lives and shares failed are assumed. "
            "Add the units that have not failed, as censored rows, in place of truncated_at=."
        )
    return (
        f"The estimate for {first_few(names, 8)} would run away to infinity, so a weak normal prior holds it: its size "
        "and its far limit are assumed. The usual cause is a group without events, or a covariate that orders the "
        "failures perfectly. Merge the group with another, or use shrink=True."
    )
