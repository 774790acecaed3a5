"""A second fit with a finer basis, where a smooth has flattened a peak or a step that the data show clearly."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import replace
from typing import TypeVar

import numpy as np

from jaxsurv.core.likelihood import chunks_of
from jaxsurv.errors import ConvergenceError, heard, warn
from jaxsurv.fit.problem import Optimum
from jaxsurv.fit.scaling import inner_rows
from jaxsurv.fit.sharp import Evidence, features_tried, looser_prior, shows_feature
from jaxsurv.fit.terms import coefficient_matrix
from jaxsurv.formula.sample import Sample
from jaxsurv.formula.smooths import KNOTS, State, knots_on_axis, natural_spline, subdivided, usual_bends, with_prior
from jaxsurv.formula.syntax import restore_names
from jaxsurv.limits.likelihood import Likelihood
from jaxsurv.results.fit import Fit
from jaxsurv.runtime.compiling import on_host
from jaxsurv.runtime.process import one_blas_thread

F = TypeVar("F", bound=Fit)
RowSlopes = tuple[np.ndarray, np.ndarray]
"""The weighted score and information of each distinct row, for its first predictor."""

_GAPS = 55  # between the finer knots, at least
_MORE_BENDS = 16

_stand_in = ContextVar("stand_in", default=False)


@contextmanager
def rows_standing_in(whether: bool) -> Iterator[None]:
    """Rows that only start a joint fit have features of their own, as where causes are more often unknown."""
    token = _stand_in.set(whether)
    try:
        yield
    finally:
        _stand_in.reset(token)


def likelihood_slopes(fit: Fit) -> RowSlopes:
    """Those of a model with a kernel. Random effects are held at their estimates."""
    likelihood = _likelihood(fit)
    model, params = likelihood.optimum.model, likelihood.optimum.estimate
    rows = inner_rows(likelihood.sample, likelihood.optimum.scaling)
    if model.effects is not None:
        shift = model.known_shift(params, rows.inputs)
        rows = replace(rows, offset=shift if rows.offset is None else rows.offset + shift)
    params, found = likelihood.solved, []
    for some in chunks_of(rows, model.kernel.chunk):
        sums = np.zeros((2, len(some.weights)))
        for stratum, blocks in enumerate(model.prepare(some).strata):
            for block in (prepared.rows for prepared in blocks):
                each = model.row_derivatives(params, model.levels(params, stratum), block)
                sums[0, block.source] += np.ravel(block.weights * each.slopes[0])
                sums[1, block.source] -= np.ravel(block.weights * each.curvatures[0][0])
        found.append(sums)
    slopes, curvatures = np.hstack(found)
    return slopes, curvatures


def _likelihood(fit: Fit) -> Likelihood:
    record = fit.__jaxsurv_record__()
    return Likelihood(record.sample, record.optimum)


def with_sharp_features(
    sample: Sample, fit_to: Callable[[Sample], F], slopes_of: Callable[[F], RowSlopes] = likelihood_slopes
) -> F:
    """The fit; or if its smooths miss a feature, one with bases that have room for it, and only its warnings."""
    if _stand_in.get() or not _curves(sample):
        return fit_to(sample)
    said: list[str] = []
    try:
        with heard() as said:
            fit = fit_to(sample)
        likelihood, finer = _likelihood(fit), sample
        with on_host(), one_blas_thread(sample.x.shape[1]):
            slopes = slopes_of(fit)
            for call in _curves(sample):
                if state := _finer_state(likelihood.sample, likelihood.optimum, call, slopes):
                    finer = _with_smooth(finer, call, state)
        if finer is not sample:
            with suppress(ConvergenceError), heard() as again:
                fit, said = fit_to(finer), again
        return fit
    finally:
        for message in said:
            warn(message)


def _curves(sample: Sample) -> list[str]:
    """The calls of s() on one column. Fewer knots than usual ask for a stiff curve, or are all of its values."""
    states = sample.design.state.items()
    return [call for call, each in states if "bends" in each and "second" not in each and len(each["knots"]) >= KNOTS]


def _in_curves(sample: Sample, call: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The columns of each of a smooth's curves, the rows of each, and the rows' places on the axis."""
    state = sample.design.state[call]
    columns = np.reshape(sample.design.terms[restore_names(call)], (len(state["levels"]) or 1, -1))
    members = (sample.x[:, columns[:, 0]] != 0) | (sample.x[:, columns[:, 1]] != 0)
    return columns, members.T, sample.x[:, columns[:, 0]].sum(axis=1) + state["centre"]


def _finer_state(sample: Sample, optimum: Optimum, call: str, slopes: RowSlopes) -> State | None:
    state, layout = sample.design.state[call], optimum.model.layout
    coarse = knots_on_axis(state)
    knots = subdivided(coarse, -(-_GAPS // (len(coarse) - 1)))
    bends = natural_spline(coarse, state["bends"], knots)
    params = optimum.estimate[: layout.size]
    unit = 1 / optimum.model.prior_units(params)[0]
    coefficients = coefficient_matrix(optimum.scaling, layout) @ params / unit
    columns, members, places = _in_curves(sample, call)
    position = np.interp(places, knots, np.arange(len(knots)))
    evidence = []
    for at, rows in zip(columns, members, strict=True):
        fitted = np.column_stack([knots - state["centre"], bends]) @ coefficients[at]
        evidence.append(Evidence.of(sample, position, fitted, rows * slopes[0] * unit, rows * slopes[1] * unit**2))
    if not any(shows_feature(each, knots, bends) for each in evidence):
        return None
    usual = usual_bends(knots, subdivided(knots, 3))
    heights = np.hstack([looser_prior(each, knots, usual) for each in evidence])
    finer = with_prior(state, knots, heights, min(len(coarse) + _MORE_BENDS, len(knots)) - 2)
    return finer | {"tried": len(evidence) * features_tried(knots)}


def _with_smooth(sample: Sample, call: str, state: State) -> Sample:
    """The same rows, with a wider basis for one smooth."""
    design, term = sample.design, restore_names(call)
    columns, members, places = _in_curves(sample, call)
    one = np.column_stack([places - state["centre"], natural_spline(knots_on_axis(state), state["bends"], places)])
    basis = np.hstack([one * rows[:, None] for rows in members])
    start, stop = int(columns.min()), int(columns.max()) + 1
    more = basis.shape[1] - columns.size
    terms = {name: [at + more if at >= stop else at for at in own] for name, own in design.terms.items()}
    terms[term] = list(range(start, stop + more))
    names = [*design.names[:start], *(f"{term}[{at + 1}]" for at in range(basis.shape[1])), *design.names[stop:]]
    parts = {name: np.insert(matrix, [stop] * more, 0, axis=1) for name, matrix in design.components.items()}
    design = replace(design, state=design.state | {call: state}, names=names, terms=terms, components=parts)
    covariates = replace(sample.covariates, designs=[design, *sample.covariates.designs[1:]])
    return replace(sample, x=np.hstack([sample.x[:, :start], basis, sample.x[:, stop:]]), covariates=covariates)
