"""A regression restated on a round scale and on round knots, with the parameters that give the same curves there."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxsurv import core
from jaxsurv.core import Model
from jaxsurv.core.aft.families import CureAFT
from jaxsurv.core.aft.known_shape import KnownShape
from jaxsurv.core.aft.shaped import ShapedAFT
from jaxsurv.core.likelihood import Inputs, take
from jaxsurv.core.regression.effects import GroupEffects
from jaxsurv.core.regression.kernels import Kernel, Regression
from jaxsurv.core.regression.predictors import WALK_TERMS, Layout
from jaxsurv.core.splines.ageing import AgeingHazard
from jaxsurv.core.splines.hazard import SplineKernel
from jaxsurv.curves.smooth import ModelCurves
from jaxsurv.errors import DataError
from jaxsurv.estimators.without_rows.rounding import Held, near, round_knots, to_digits
from jaxsurv.fit.problem import Optimum
from jaxsurv.fit.scaling import Scaling
from jaxsurv.fit.term import Term
from jaxsurv.fit.variance import square_root
from jaxsurv.formula.sample import Sample
from jaxsurv.runtime.compiling import on_host
from jaxsurv.saving.schema import BY_TYPE

# The kernels whose fields are options, and nothing that was learnt from the rows.
_OPTIONS: dict[type, set[str]] = {
    core.ParametricAFT: {"family"},
    KnownShape: {"shape"},
    ShapedAFT: {"family"},
    core.MixtureAFT: {"knots", "span", "basis_sd", "order"},
}
_RIDGE = 1e-3
_STEP = 1e-5
_PAST_THE_DATA = np.geomspace(1, 20, 25)[1:]


class Restated(NamedTuple):
    """A regression as a file holds it. Of the random terms, only the covariances are left.

    Attributes:
        optimum: With the new scaling, model and estimate.
        jacobian: That of the new parameters by the leading ones of the fit.
        log_risk: The fit's first predictor at each stratum's new centre, where its baseline now stands.
        log_risk_slopes: Their derivatives by those parameters, a row for each stratum.
    """

    optimum: Optimum
    jacobian: np.ndarray
    log_risk: np.ndarray
    log_risk_slopes: np.ndarray


def restate(sample: Sample, optimum: Optimum, estimate: np.ndarray, change: np.ndarray) -> Restated:
    """`change` gives a row's fitted encoding from its new one."""
    old, model, layout = optimum.scaling, optimum.model, optimum.model.layout
    intercepts = [sample.covariates.place(design).start for design in sample.covariates.designs]
    scaling = _round_scaling(sample, old, change, intercepts)
    centres = scaling.centres(layout.strata)
    centres[:, intercepts] = 1
    at_centres = old.apply(centres @ change)
    slopes = change @ old.matrix
    slopes[intercepts] = 0

    def mixing(columns: slice) -> np.ndarray:
        """Gives some of the fit's inner columns from the new ones."""
        rows = scaling.matrix[:, columns].any(axis=1)
        return np.linalg.solve(scaling.matrix[rows, columns], slopes[rows, columns])

    size = layout.size + sum(term.width * (term.width + 1) // 2 for term in model.effects or ())
    estimate = estimate[:size]
    jacobian = np.eye(size)
    for name in layout.names:
        entries, columns = layout.slopes(name), layout.columns[name]
        jacobian[entries, entries] = mixing(columns)
        if layout.intercepts:
            jacobian[layout.params[name].start, entries] = at_centres.x[0, columns]
    entries, columns = layout.params["varying"], layout.columns["varying"]
    jacobian[entries, entries] = np.kron(mixing(columns), np.eye(WALK_TERMS))
    new = jacobian @ estimate
    offsets = np.zeros(len(centres)) if at_centres.offset is None else at_centres.offset
    if layout.intercepts:
        new[0] += offsets[0] + np.log(old.unit / scaling.unit)
    risk_slopes = np.zeros((len(centres), size))
    risk_slopes[:, layout.slopes(layout.names[0])] = at_centres.x[:, layout.columns[layout.names[0]]]

    blank = None
    if layout.has_groups:
        pairs = zip(model.effects, model.roots(estimate), strict=True)
        blank, roots = zip(*(_without_groups(term, root, old, scaling) for term, root in pairs), strict=True)
        new[layout.size :] = np.concatenate([root[np.tril_indices(len(root))] for root in roots])
    if not isinstance(model, Regression):
        shared = type(model)(model.ties, layout, None, blank)
    elif isinstance(model.kernel, SplineKernel):
        kernel = _on_round_knots(model.kernel, sample, old.unit, scaling.unit)
        shared = Regression(kernel, layout, None, blank)
        for stratum in range(layout.strata):
            entries = layout.baseline_of(stratum)
            new[entries], jacobian[entries] = _baseline(
                optimum, estimate, take(at_centres, slice(stratum, stratum + 1)), stratum, kernel, scaling.unit
            )
    else:
        shared = Regression(_only_options(model.kernel), layout, None, blank)
    restated = bare_optimum(optimum, shared, scaling, new)._replace(
        terms=tuple(Term(term.name, np.zeros((0, size))) for term in optimum.terms),
        components=tuple(each._replace(edf=np.nan) for each in optimum.components),
        drift=optimum.drift and optimum.drift._replace(edge=float(to_digits(np.array(optimum.drift.edge), 2))),
    )
    return Restated(restated, jacobian, risk_slopes @ estimate + offsets, risk_slopes)


def _without_groups(
    term: GroupEffects, root: np.ndarray, old: Scaling, new: Scaling
) -> tuple[GroupEffects, np.ndarray]:
    """A random term on round columns around the new centre, and the root that gives the same covariance there."""
    basis, change = term.basis, np.eye(term.width)
    if len(basis) > 1:
        centre = new.centre @ new.slopes
        slopes, level = to_digits(basis[1:], 2), np.round(basis[0] + old.centre @ old.slopes @ basis[1:])
        change = np.linalg.lstsq(np.vstack([level, slopes]), np.vstack([basis[0] + centre @ basis[1:], basis[1:]]))[0]
        basis = np.vstack([level - centre @ slopes, slopes])
    none = np.zeros((1, term.width))
    blank = GroupEffects(basis, term.to_user @ np.linalg.inv(change), none, none[..., None], np.zeros(1))
    return blank, square_root(change @ root @ root @ change.T)


def bare_optimum(optimum: Optimum, model: Model, scaling: Scaling, estimate: np.ndarray) -> Optimum:
    """One with only what predictions read."""
    none = np.zeros((0, 0))
    return Optimum(
        model=model,
        scaling=scaling,
        estimate=estimate,
        loglik=np.nan,
        penalized_loglik=np.nan,
        edf=np.nan,
        penalty=0.0,
        free=np.zeros(0, bool),
        precision=none,
        information=none,
        meat=None,
        total=optimum.total,
        units=optimum.units,
        is_partial=False,
    )


def _round_scaling(sample: Sample, old: Scaling, change: np.ndarray, intercepts: list[int]) -> Scaling:
    """An exact mean or variance would give away the one odd value of a column that has few."""
    centre = np.zeros(len(old.centre))
    spreads = sample.x.std(axis=0)
    for at in np.flatnonzero(old.centre):
        centre[at] = near(old.centre[at], spreads[at] / 20, Held.of(sample, sample.x[:, at]).rare)
    centre[intercepts] = 0
    aliases = None
    if old.aliases is not None:
        size = np.abs(old.aliases).max(axis=0)
        aliases = old.aliases / size * to_digits(size, 1)
        aliases[intercepts] = 0
        moved = centre - old.centre
        moved[intercepts] = 0
        is_same = np.abs(change @ aliases - aliases).max(axis=0) < 1e-9 * size
        aliases[0] = moved @ aliases  # the intercept, which is not centred, makes up for the rounding
        aliases = aliases[:, is_same]
    unit = 1.0 if old.unit == 1 else near(old.unit, old.unit / 50, Held.times_of(sample).rare)
    is_last = np.cumsum(old.matrix[::-1] != 0, axis=0)[::-1] == 1  # each inner column's own, without the whitening
    matrix = to_digits(np.where(is_last, old.matrix, 0), 2)
    means = None if old.walk_means is None else old.walk_means.round(5)
    marks = old.stratum, old.group, old.offset
    shifts = _round_shifts(sample, old, centre)
    return Scaling(unit, centre, matrix, np.ones(len(old.spread)), aliases, *marks, means, old.slopes, shifts)


def _round_shifts(sample: Sample, old: Scaling, centre: np.ndarray) -> np.ndarray | None:
    """A stratum's centre need only lie among its rows, so it tells the mean to no better than a standard deviation."""
    if old.shifts is None:
        return None
    means, shifts = old.centre + old.shifts[0], np.zeros_like(old.shifts)
    within, overall = old.centred(sample.x).std(axis=0), sample.x.std(axis=0)
    reach = np.where(within > 1e-6 * overall, within, overall)
    for at in np.flatnonzero(old.shifts[0].any(axis=0) & (reach > 0)):
        rare = Held.of(sample, sample.x[:, at]).rare
        for stratum in np.flatnonzero(np.abs(means[:, at] - centre[at]) > reach[at]):
            shifts[0, stratum, at] = near(means[stratum, at], reach[at], rare) - centre[at]
    return shifts


def _only_options(kernel: Kernel) -> Kernel:
    fields = BY_TYPE[type(kernel)].fields(kernel)
    if isinstance(kernel, CureAFT) and fields.keys() == {"base"}:
        return CureAFT(_only_options(kernel.base))
    if fields.keys() != _OPTIONS.get(type(kernel)):
        raise DataError(f"It is not known what a {type(kernel).__name__} has of its rows, so it takes no rows=False.")
    return kernel


def _on_round_knots(kernel: SplineKernel, sample: Sample, old_unit: float, unit: float) -> SplineKernel:
    times = Held.times_of(sample)
    old = np.asarray(kernel.spline.breaks) * old_unit
    knots = round_knots(old, times.common, times.rare)
    spline = core.BSpline(knots / unit, kernel.spline.degree)
    if not isinstance(kernel, AgeingHazard):
        return core.SplineHazard(spline, kernel.logarithmic, kernel.shape)
    # Only the distances between the coefficients' log ages matter.
    ages = np.asarray(kernel.log_ages) + np.log(old_unit)
    is_positive = knots > 0
    moves = np.interp(ages, np.log(old[is_positive]), np.log(knots[is_positive] / old[is_positive]))
    log_ages = np.r_[0, np.cumsum(to_digits(np.diff(ages + moves), 2))]
    return AgeingHazard(spline, log_ages, np.ones_like(kernel.steps), 0.0, kernel.shape, kernel.tail)


def _baseline(
    optimum: Optimum, estimate: np.ndarray, row: Inputs, stratum: int, kernel: SplineKernel, unit: float
) -> tuple[np.ndarray, np.ndarray]:
    """The new kernel's parameters whose cumulative hazard is nearest to one stratum's, and their Jacobian."""
    layout, old_unit = optimum.model.layout, optimum.scaling.unit
    old_knots = np.asarray(optimum.model.kernel.spline.breaks) * old_unit
    knots = np.asarray(kernel.spline.breaks) * unit
    marks = np.r_[old_knots[:-1], min(knots[-1], old_knots[-1])]
    within = np.interp(np.linspace(0, len(marks) - 1, 8 * len(marks) + 40), np.arange(len(marks)), marks)[1:]
    ages = np.r_[within, knots[-1] * _PAST_THE_DATA]
    weights = np.where(ages > knots[-1], 0.1, 1)
    bare = Inputs(np.zeros((1, 0)))
    plain = Regression(kernel, Layout((("log_hazard", 0),), False, layout.baseline))

    def curves(model: Model, params: np.ndarray, x: Inputs, time_unit: float) -> np.ndarray:
        return ModelCurves(model, params, x, time_unit).between(np.zeros((1, 1, 1)), ages[None, None])[:, 0]

    entries = layout.baseline_of(stratum)
    start = estimate[entries]
    read = np.r_[layout.coefficients, entries, layout.params["varying"]]
    fitted = replace(optimum.model, effects=None)
    goal = curves(fitted, estimate[None], row, old_unit)[0]
    first = curves(plain, start[None], bare, unit)[0]
    middle = goal[len(within) // 2]
    if middle == 0:
        middle = goal[len(within) - 1]
    # Errors count relative to the hazard, down to a floor. That is higher if the new curve starts earlier.
    floor = max(1e-4 * middle, 1e-12, 30 * first[0] if knots[0] < old_knots[0] else 0)

    def shape(hazards: np.ndarray) -> np.ndarray:
        rises = np.log(np.diff(hazards).clip(0) + floor + middle / len(within) / 10)
        return np.hstack([weights * np.log(hazards.clip(0) + floor), weights[1:] * rises / 30])

    def slopes(model: Model, params: np.ndarray, moved: np.ndarray, x: Inputs, time_unit: float) -> np.ndarray:
        steps = _STEP * np.eye(len(params))[moved]
        up, down = np.split(shape(curves(model, np.vstack([params + steps, params - steps]), x, time_unit)), 2)
        return (up - down).T / (2 * _STEP)

    def residuals(params: np.ndarray) -> np.ndarray:
        return np.r_[(shape(curves(plain, params[None], bare, unit)) - shape(goal[None]))[0], _RIDGE * (params - start)]

    def derivatives(params: np.ndarray) -> np.ndarray:
        return np.vstack([slopes(plain, params, np.arange(len(params)), bare, unit), _RIDGE * np.eye(len(params))])

    from scipy.optimize import least_squares  # which is slow to import, and seldom needed

    with on_host():
        lowest = kernel.lower_bounds(start)
    bounds = (-np.inf if lowest is None else np.minimum(lowest, start), np.inf)
    best = least_squares(residuals, start, derivatives, bounds, ftol=1e-6, max_nfev=50)
    wanted = np.vstack(
        [slopes(fitted, estimate, read, row, old_unit), _RIDGE * np.eye(len(estimate))[entries][:, read]]
    )
    jacobian = np.zeros((len(start), len(estimate)))
    jacobian[:, read] = np.linalg.lstsq(derivatives(best.x), wanted)[0]
    return best.x, jacobian
