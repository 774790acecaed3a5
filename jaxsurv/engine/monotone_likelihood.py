"""A likelihood that rises for ever as some coefficients grow: the solver stopped only because its slope vanished."""

from typing import Any

import numpy as np

from jaxsurv.core.splines.slope_walk import AgeingHazard
from jaxsurv.data.cautions import levels_of
from jaxsurv.data.response import TIE
from jaxsurv.data.sample import Sample
from jaxsurv.engine.matrices import inverse, symmetric_eigen
from jaxsurv.engine.penalized_terms import coefficient_matrix
from jaxsurv.engine.scaling import Scaling
from jaxsurv.errors import first_few
from jaxsurv.runtime.compiling import on_host

WEAK_SD = 3.0  # of the prior that holds such a direction, in log hazard or an AFT model's scales
NO_CURE, NO_SCALE = "the cured share", "the scale of the lifetimes"
_UNBOUNDED = 100.0  # a standard error, in the same units


def unbounded_directions(
    sample: Sample, scaling: Scaling, model: Any, params: np.ndarray, precision: np.ndarray, predictor: str
) -> tuple[np.ndarray, list[str]]:
    """The combinations of a predictor's parameters that the data do not bound, and their names."""
    rows, names = _unbounded_slopes(sample, scaling, model, params, precision, predictor)
    layout, levels = model.layout, list[int]()
    if predictor == "cure":
        levels = [layout.params["cure"].start]
    elif predictor == layout.names[0] and sample.truncation is not None:
        has_level = isinstance(model.kernel, AgeingHazard)
        levels = [0] if layout.intercepts else [layout.baseline_of(at).start for at in range(layout.strata * has_level)]
    if names and sample.truncation is not None and np.isfinite(sample.truncation).all():
        return rows, [NO_SCALE]
    if names or not (levels and np.isfinite(precision).all()):
        return rows, names
    wild = np.compress(np.diag(inverse(precision))[levels] * min(1, sample.row_weights.mean()) > _UNBOUNDED**2, levels)
    return np.eye(len(params))[wild], [NO_CURE if predictor == "cure" else NO_SCALE] * bool(len(wild))


def _unbounded_slopes(
    sample: Sample, scaling: Scaling, model: Any, params: np.ndarray, precision: np.ndarray, predictor: str
) -> tuple[np.ndarray, list[str]]:
    """They are orthonormal in each column's usual distance, so a prior on them leaves all others alone."""
    layout = model.layout
    inner, none = layout.columns[predictor], (np.zeros((0, layout.size)), list[str]())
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
    vectors, moved = vectors[:, variances > limit][:, is_wild], np.linalg.norm(moved[:, is_wild], axis=1)
    columns = kept[np.linalg.norm(vectors, axis=1) > 0.05]
    return vectors.T @ effects, _names(sample, columns, moved > 0.05 * moved.max())


def _names(sample: Sample, columns: np.ndarray, rows: np.ndarray) -> list[str]:
    """The categories whose `rows` all run away, or else the columns."""
    names = [name for design in sample.covariates.designs for name in design.names]
    levels, culprits = levels_of(sample), list[str]()
    for term, at in sample.design.terms.items():
        if len(own := np.intersect1d(at, columns)):
            whole = [name for name, members in levels.items() if name.startswith(term) and rows[members].all()]
            culprits += whole if 0 < len(whole) <= len(own) else [names[column] for column in own]
    return culprits + [names[column] for column in columns if column >= sample.design.width]


def weak_prior_note(names: list[str]) -> str:
    if names == [NO_CURE]:
        return "The data show no cured share: its estimate would be 0, and only a weak prior holds it. Leave out cure=."
    if names == [NO_SCALE]:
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
