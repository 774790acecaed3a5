"""Penalized terms. A smooth, a `tv()`, a ridge and the weak prior on an infinite estimate are all one kind."""

import numpy as np
import pandas as pd

from jaxsurv.core.regression.kernels import Regression
from jaxsurv.core.regression.predictors import WALK_TERMS, Layout, LinearModel
from jaxsurv.core.splines.ageing import AgeingHazard
from jaxsurv.errors import first_few
from jaxsurv.fit.problem import Optimum
from jaxsurv.fit.scaling import Scaling, is_product, ridges
from jaxsurv.fit.term import NEVER_ZERO, WEAK, Term
from jaxsurv.fit.variance import inverse, symmetric_eigen
from jaxsurv.formula.cautions import levels_of
from jaxsurv.formula.design import Design
from jaxsurv.formula.response import TIE
from jaxsurv.formula.sample import Sample
from jaxsurv.formula.syntax import restore_names
from jaxsurv.runtime.compiling import on_host

WEAK_SD = 3.0  # of the prior that holds an unbounded direction, in log hazard or an AFT model's scales
_NO_CURE, _NO_SCALE = "the cured share", "the scale of the lifetimes"
NO_START = "the start of life"
_OF_CURE = "logit(cured): "  # how a summary names the cured share's coefficients
_UNBOUNDED = 100.0  # a standard error, in the same units
_VAST_SCALE = 2.0  # a log scale, at which lifetimes spread over ten powers of ten


def total_precision(terms: list[Term], unit_weight: float) -> np.ndarray | None:
    return unit_weight * np.sum([term.root.T @ term.root / term.sd**2 for term in terms], axis=0) if terms else None


@on_host()
@np.errstate(all="ignore")  # a fit that failed may have any scale
def log_prior_volumes(model: LinearModel, estimates: np.ndarray) -> np.ndarray:
    """What normalizes the terms' priors at each of some estimates, since an AFT model's widen with its scale."""
    if model.precision is None or "log_scale" not in model.layout.names:
        return np.zeros(len(estimates))
    location = model.layout.params["location"]
    rank = np.linalg.matrix_rank(np.asarray(model.precision)[location, location], hermitian=True)
    units = [model.prior_units(params[: model.layout.size])[0] for params in estimates]
    return -rank * np.nan_to_num(np.log(units), posinf=0, neginf=0)


def coefficient_matrix(scaling: Scaling, layout: Layout, predictor: str | None = None) -> np.ndarray:
    """Maps the parameters to a predictor's coefficient on each column of `x`. By default it is the first."""
    name = predictor or layout.names[0]
    matrix = scaling.mean_changes(layout.size)
    matrix[:, layout.slopes(name)] = scaling.matrix[:, layout.columns[name]]
    return matrix


def penalized_terms(sample: Sample, scaling: Scaling, layout: Layout, shrink: bool) -> list[Term]:
    """All that the formula and `shrink` ask for, before their standard deviations are chosen."""
    design = sample.design
    if not (shrink or layout.varying or design.smooths or design.ridges):
        return []
    coefficients = coefficient_matrix(scaling, layout)
    terms = [Term(name, coefficients[columns]) for name, columns in design.bends]
    for name in sample.covariates.varying:
        inner = np.isin(scaling.varying, design.terms[name])
        if inner.any():
            columns = scaling.varying[inner]
            units = _in_units(sample, name, columns) @ scaling.matrix[columns, len(scaling.spread) :]
            walks = np.eye(layout.size)[layout.params["varying"]]
            terms.append(Term(f"tv({name})", np.kron(units, np.eye(WALK_TERMS)) @ walks))
    for name, members in ridges(sample, shrink).items():
        kept = {term: np.intersect1d(design.terms[term], scaling.kept) for term in members}
        roots = [_shrunk(sample, term, columns, coefficients) for term, columns in kept.items() if len(columns)]
        if roots:
            terms.append(
                Term(name, _independent(np.vstack(roots), sum(map(len, kept.values()))), prior_shape=NEVER_ZERO)
            )
    return terms


def _shrunk(sample: Sample, term: str, columns: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """Maps the parameters to what is shrunk of a plain term, of which these `columns` are fitted."""
    design = sample.design
    if term in design.components:
        return design.components[term] @ coefficients[: design.width]
    return _in_units(sample, term, columns) @ coefficients[columns]


def _independent(root: np.ndarray, columns: int) -> np.ndarray:
    """The same prior by independent rows. A product without its main effects has more components than `columns`."""
    if len(root) <= columns:
        return root
    _, sizes, directions = np.linalg.svd(root, full_matrices=False)
    return (sizes[:, None] * directions)[sizes > 1e-12 * sizes[0]]


def _in_units(sample: Sample, term: str, columns: np.ndarray) -> np.ndarray:
    """Maps a term's coefficients to numbers that no unit or reference level changes.

    A number counts in its standard deviations. A category's levels count from their mean, as if each had a column.
    """
    x, weights = sample.x[:, columns], sample.weights
    if term in map(restore_names, sample.design.levels):
        levels = np.unique(x, axis=0)
        return np.linalg.qr(levels - levels.mean(axis=0)).R
    return np.diag(np.sqrt(np.average((x - np.average(x, axis=0, weights=weights)) ** 2, axis=0, weights=weights)))


def start_prior(sample: Sample, optimum: Optimum, has_failed: bool) -> Term | None:
    """One on the AFT parameter that runs away if, after late entries, the hazard falls like 1/t or faster.

    The likelihood is far from flat then. It rises towards a power law, which most families reach as their scale grows
    without end, and the log-logistic as its location falls. Many rows outweigh a prior, so each further one is tighter.
    """
    layout, params = optimum.model.layout, optimum.estimate
    if "log_scale" not in layout.names or not sample.entry.any() or not np.isfinite(optimum.precision).all():
        return None
    log_scale = layout.params["log_scale"].start
    errors = np.sqrt(np.diag(inverse(optimum.precision)) * min(1, sample.row_weights.mean()))
    is_wild = errors[:log_scale] * np.exp(-max(params[log_scale], 0)) > _UNBOUNDED
    if not has_failed and is_wild[0] and not is_wild[1:].any() and params[0] < 0 and errors[log_scale] < 1:
        root = np.eye(layout.size)[:1]
    elif (has_failed or is_wild[0]) and params[log_scale] > _VAST_SCALE:
        root = np.eye(layout.size)[[log_scale]]
    else:
        return None
    earlier = sum(np.array_equal(term.root, root) for term in optimum.terms)
    return Term(WEAK, root, WEAK_SD / 3**earlier)


def unbounded_directions(
    sample: Sample, scaling: Scaling, model: LinearModel, params: np.ndarray, precision: np.ndarray, predictor: str
) -> tuple[np.ndarray, list[str]]:
    """The combinations of a predictor's parameters that the data do not bound, and their names."""
    rows, names = _unbounded_slopes(sample, scaling, model, params, precision, predictor)
    layout = model.layout
    levels: list[int] = []
    if predictor == "cure":
        names = [_OF_CURE + name for name in names]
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
    """They are orthonormal in the units of `_usual_distances`, so a prior on them leaves all others alone."""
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
    is_tame = np.trace(covariance) < limit / 10  # by a margin, since this sum depends on the coding
    if is_tame or unit < TIE:  # a scale that has collapsed is the estimator's to refuse
        return none
    units = _usual_distances(sample, kept, spread)
    variances, vectors = symmetric_eigen(units @ covariance @ units.T)
    directions = np.linalg.solve(units, vectors[:, variances > limit])
    # Nearly collinear columns have wild coefficients too, but leave every row's predictor tame.
    moved = (sample.x[:, kept] / spread) @ directions
    stratum = sample.covariates.stratum(sample.x)  # a baseline takes up what all its rows share
    usual = pd.DataFrame(moved[sample.failed]).groupby(stratum[sample.failed]).median()
    moved = np.nan_to_num(moved - usual.reindex(stratum).to_numpy())
    is_wild = np.abs(moved).max(axis=0) ** 2 * variances[variances > limit] > limit
    if not is_wild.any():
        return none
    vectors = vectors[:, variances > limit][:, is_wild]
    moved = np.linalg.norm(moved[:, is_wild], axis=1)
    columns = kept[np.linalg.norm(directions[:, is_wild], axis=1) > 0.05]
    return vectors.T @ units @ effects, _names(sample, columns, moved > 0.05 * moved.max())


def _usual_distances(sample: Sample, kept: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """Maps the effects of these columns, each over its `spread`, to numbers that no origin or reference level changes.

    One level of a category then counts against the mean of its others.
    """
    units = np.eye(len(kept))
    for design in sample.covariates.designs:
        start = sample.covariates.place(design).start
        for term in set(design.terms) & set(map(restore_names, design.levels)):
            at = np.flatnonzero(np.isin(kept, start + np.asarray(design.terms[term])))
            x = sample.x[:, kept[at]]
            levels = x[np.unique(x @ np.sqrt(2 + np.arange(len(at))), return_index=True)[1]] / spread[at]
            if len(levels) > len(at) > 1:
                units[np.ix_(at, at)] = np.linalg.qr(levels - levels.mean(axis=0)).R / np.sqrt(1 - 1 / len(levels))
        own = np.flatnonzero((kept >= start) & (kept < start + design.width))
        if design.components and len(own):
            block = np.ix_(own, own)
            units[block] = _across_products(design, kept[own] - start, units[block] * spread[own]) / spread[own]
    return units


def _across_products(design: Design, kept: np.ndarray, units: np.ndarray) -> np.ndarray:
    """The `units` of a design's coefficients, with its components in place of products, powers and their factors.

    A factor keeps the size of its unit, and a product has the product of its factors'.
    """
    columns = {term: np.isin(kept, at) for term, at in design.terms.items()}
    parts = {term: rows[:, kept] for term, rows in design.components.items() if columns[term].any()}
    margins = {term: rows for term, rows in parts.items() if rows[:, ~columns[term]].any()}
    higher = {
        term
        for term in parts
        if is_product(design, term) or any(rows[:, columns[term]].any() for at, rows in margins.items() if at != term)
    }
    sizes = {
        term: float(np.linalg.norm(units[columns[term]]) / np.linalg.norm(parts[term][:, columns[term]]))
        for term in margins.keys() - higher
    }
    mixed = [term for term in parts if term in margins or term in higher]
    rows = [parts[term] * np.prod([sizes.get(factor, 1.0) for factor in term.split(":")]) for term in mixed]
    others = ~np.any([np.zeros(len(kept), bool), *(columns[term] for term in mixed)], axis=0)
    return np.linalg.qr(np.vstack([units[others], *rows])).R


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
    if names == [NO_START]:
        return (
            "After the late entries the hazard falls like 1/t, about as fast as this family allows, so a weak prior "
            "holds the start of life. The hazard, its ratios and predictions with given= are estimated, but the "
            "coefficients and curves from age 0 are assumed. The hazard of spline_hazard can fall faster."
        )
    if names == [_NO_SCALE]:
        return (
            "These truncated data cannot fix the scale of life, for some units or for all: it would be infinite, and "
            "only a weak prior holds it. The early shape is estimated, but lives and shares failed are assumed. "
            "Add the units that have not failed, as censored rows, in place of truncated_at=."
        )
    causes = []
    if not all(name.startswith(_OF_CURE) or name == _NO_CURE for name in names):
        causes.append(
            "The usual cause is a group without events, or a covariate that orders the failures perfectly. "
            "Merge the group with another, or use shrink=True."
        )
    if any(name.startswith(_OF_CURE) for name in names):
        causes.append(
            "A cured share runs away in a group in which nobody seems to be cured, or nobody fails. "
            "Merge the group with another, or take the term out of cure=."
        )
    return (
        f"The estimate for {first_few(names, 8)} would run away to infinity, so a weak normal prior holds it: its size "
        f"and its far limit are assumed. {' '.join(causes)}"
    )
