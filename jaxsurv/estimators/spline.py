"""The non-negative B-spline hazard: its knots, its path of penalties and its result."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jax.sharding import Mesh
from numpy.typing import ArrayLike

from jaxsurv import caps
from jaxsurv.core import BSpline, SplineHazard
from jaxsurv.core.splines.ageing import KNOTS, LEAST_POWER, WALK_GRID, AgeingHazard, Clock
from jaxsurv.curves.family import Tail
from jaxsurv.errors import ConvergenceError, DataError, first_few, require_choice
from jaxsurv.estimators.background import fitting_an_excess
from jaxsurv.estimators.processes import on_all_rows
from jaxsurv.estimators.regression import LIKELIHOOD_TAKES, regression_family, regression_parts, with_cautions
from jaxsurv.estimators.sharp import with_sharp_features
from jaxsurv.fit.changes import with_mean_changes
from jaxsurv.fit.onset import with_onset
from jaxsurv.fit.penalties import NO_PENALTY, SELECTIONS, Path, PenaltyGrid, too_few_events
from jaxsurv.fit.problem import Optimum, Problem
from jaxsurv.fit.regression import fit_regression
from jaxsurv.fit.scaling import Scaling, inner_rows
from jaxsurv.fit.variance import inverse
from jaxsurv.formula.cautions import spread_heaps
from jaxsurv.formula.life_tables import LifeTable
from jaxsurv.formula.preparing import prepare
from jaxsurv.formula.response import Response
from jaxsurv.formula.sample import Sample
from jaxsurv.limits.likelihood import Likelihood
from jaxsurv.parts import Parts, Sampling, parts_of
from jaxsurv.plotting.diagnostics import plot_path
from jaxsurv.results.fit import LikelihoodFit, checked
from jaxsurv.results.summary import Summary
from jaxsurv.runtime.compiling import on_host
from jaxsurv.saving.schema import saved_as

_DIFFERENCES_GRID = np.arange(8.0, -5, -1)
_MOST_STRATA = 50  # each adds over thirty parameters
_RESTRAINT = 0.1  # the slope itself then varies three times as much as its walk
_LOOSE_SLOPE = (
    "The data do not show how the hazard changes with age, so the fit was drawn towards a constant hazard and its "
    "shape is assumed. It needs failures at several ages; parametric_aft with family='exponential' does not."
)
_POWER = "is extrapolated as a power of age, and the limits widen"
_TAILS = {"constant": "is held constant", "power": _POWER, "mortal": _POWER}
_FEW_LEFT = 0.1  # the share of units that outlive the data


@on_host()
def _spline_model(
    problem: Problem,
    has_penalty: bool,
    *,
    knots: ArrayLike | None = None,
    spacing: str | None = None,
    degree: int = 3,
    shape: str | None = None,
    tail: str | None = None,
) -> AgeingHazard | SplineHazard:
    """The model on the problem's inner scale. The options are `spline_hazard`'s."""
    require_choice("shape", shape, (None, "increasing", "decreasing"))
    require_choice("spacing", spacing, (None, "events", "equal", "quantile"))
    require_choice("tail", tail, (None, "power", "constant"))
    degree = caps.require_count("degree", degree, 0, 5)
    if tail == "power" and not has_penalty:
        raise DataError("tail='power' needs a penalty: without one the slope at the last knot is noise.")
    sample, unit = problem.sample, problem.scaling.unit
    spacing = spacing or ("events" if has_penalty else "equal")
    count = KNOTS if has_penalty else paper_knots(problem.units)
    breaks = place_knots(sample, count if knots is None else knots, spacing)
    if knots is None and spacing == "events":
        breaks = _thin(breaks, 1.5 * _rounding(sample))
    spline = BSpline(breaks / unit, degree)
    if not has_penalty or spline.size == 1:  # one coefficient has no slope
        return SplineHazard(spline, has_penalty, shape)
    return _clock(sample, unit).hazard(spline, shape, tail or "power")


def _clock(sample: Sample, unit: float) -> Clock:
    no_columns = Scaling(unit, np.zeros(0), np.zeros((0, 0)), np.zeros(0))
    return Clock.of(inner_rows(replace(sample, x=sample.x[:, :0]), no_columns))


def paper_knots(units: float) -> int:
    """The paper's number of inner knots."""
    return min(math.ceil(units ** (1 / 3) - 1e-9), caps.KNOTS)


@on_host()
def place_knots(sample: Sample, knots: ArrayLike, spacing: str) -> np.ndarray:
    """The inner knots, between the least entry and the last time seen."""
    ends = sample.last if sample.rounding is None else sample.last + sample.rounding
    first, last = sample.entry.min(), ends.max()
    if np.ndim(knots):
        inner = np.unique(caps.require_numbers(knots, "knots"))
        caps.require_count("The number of knots", len(inner), 0, caps.KNOTS)
        if ((inner < first) | (inner > last)).any():
            raise DataError(f"knots must lie between the least entry, {first:.6g}, and the last time, {last:.6g}.")
        return np.unique(np.r_[first, inner, last])
    count = caps.require_count("knots", knots, 0, caps.KNOTS)
    if spacing == "events":
        return np.asarray(_clock(sample, 1.0).knots(count))
    shares = np.linspace(0, 1, count + 2)
    if spacing == "equal":
        return np.r_[first + (last - first) * shares[:-1], last]
    times = np.unique(np.r_[first, sample.lower, sample.upper[sample.bounded]])
    return np.interp(shares * (len(times) - 1), np.arange(len(times)), times)


def _rounding(sample: Sample) -> float:
    """The step to which exact times are rounded, if most events come one such step after another; else 0."""
    events = sample.lower[sample.exact]
    times = np.unique(np.r_[0, events])
    if len(times) < 4:
        return 0.0
    gaps = np.diff(times)
    is_next = gaps[np.searchsorted(times, events) - 1] < 1.2 * gaps.min()  # months differ in length
    return float(gaps.min()) if sample.weights[sample.exact] @ (is_next - 0.501) > 0 else 0.0


def _thin(breaks: np.ndarray, least_gap: float) -> np.ndarray:
    """Knots closer than the times' rounding would give the hazard a spike at each tie."""
    kept = [breaks[0]]
    for knot in breaks[1:-1]:
        if min(knot - kept[-1], breaks[-1] - knot) >= least_gap:
            kept.append(knot)
    return np.r_[kept, breaks[-1]]


def _fit_spline(
    problem: Problem,
    kernel: AgeingHazard | SplineHazard,
    log_penalties: np.ndarray | None = None,
    select: str = "marginal",
) -> tuple[Optimum, Path, tuple[str, ...]]:
    """The fit at the best of some decreasing penalties, by default those of the kernel's grid; and what to warn of."""
    optimum, path = _walk(problem, kernel, log_penalties, select)
    cautions: tuple[str, ...] = ()
    if isinstance(kernel, AgeingHazard) and (path.failure or _has_loose_slope(problem, optimum)):
        optimum, path = _walk(problem, replace(kernel, restraint=_RESTRAINT), log_penalties, select)
        cautions = (_LOOSE_SLOPE,)
    elif bent := with_onset(problem.sample, optimum, path):
        again = _walk(problem, bent, log_penalties, select)
        if not again[1].failure:
            optimum, path = again
    _require_maximum(problem, optimum, path.failure)
    if isinstance(kernel, AgeingHazard) and optimum.covariance is None:
        # No refit moves the tail, so even under one penalty the bootstrap must be told of the prior's share.
        optimum = optimum._replace(covariance=inverse(optimum.precision))
    optimum = _with_tail(optimum)
    few_events = too_few_events(problem.events, optimum.edf)
    if few_events:  # in place of any caution about the slope
        cautions = few_events
    return optimum, path, cautions


@on_host()
def _with_tail(optimum: Optimum) -> Optimum:
    """If the data follow nearly all units to their end and show no plateau, the tail may not make one up.

    A free walk of the slope leaves a few units alive for ever in some draws, and the mean without an upper limit.
    """
    model, kernel = optimum.model, optimum.model.kernel
    if not isinstance(kernel, AgeingHazard) or kernel.tail == "constant":
        return optimum
    ages = kernel.spline.breaks[-1] * np.array([1, np.e])
    free = replace(kernel, tail="power")
    lifetimes = [free.lifetime_at(baseline, [np.zeros(1)]) for baseline in model.baselines(optimum.estimate)]
    is_mortal = all(
        each.log_tails(ages)[1][0] < np.log(_FEW_LEFT) and np.diff(np.log(each.hazard(ages))) > LEAST_POWER
        for each in lifetimes
    )
    return optimum._replace(model=replace(model, kernel=replace(free, tail="mortal") if is_mortal else free))


def _walk(
    problem: Problem, kernel: AgeingHazard | SplineHazard, log_penalties: np.ndarray | None, select: str
) -> tuple[Optimum, Path]:
    model = problem.regression(kernel)
    has_walk = isinstance(kernel, AgeingHazard)
    if not kernel.logarithmic:
        return fit_regression(problem, model, NO_PENALTY._replace(select=select))
    usual = WALK_GRID if has_walk else _DIFFERENCES_GRID
    tried = usual if log_penalties is None else log_penalties
    with on_host():
        prior = kernel.penalty_prior()
    ignores_bounds = bool(kernel.shape) and (has_walk or (select == "marginal" and len(tried) > 1))
    prior = prior._replace(rank=model.layout.strata * prior.rank)
    approach = np.arange(usual[0], tried[0] + 1e-9, -2)
    return fit_regression(
        problem, model, PenaltyGrid(tried, problem.unit_weight, prior, select, approach, ignores_bounds)
    )


def _require_fittable(problem: Problem, kernel: AgeingHazard | SplineHazard) -> None:
    sample = problem.sample
    names = sample.covariates.strata_names
    if sample.covariates.varying and not (kernel.logarithmic and kernel.spline.size > 1 and not kernel.shape):
        raise DataError("tv() needs a penalized spline with several coefficients, and no shape to keep to.")
    if len(names) > _MOST_STRATA:
        raise DataError(
            f"spline_hazard takes up to {_MOST_STRATA} strata, not {len(names):,}. Merge some, or use cox or frailty()."
        )
    events = np.bincount(sample.covariates.stratum(sample.x), sample.failed, len(names))
    if empty := [name for name, count in zip(names, events, strict=False) if not count]:
        raise DataError(
            f"There are no events in the stratum {first_few(empty)}, so it has no hazard to fit. Merge it with "
            "another, or use cox."
        )


def _baselines(optimum: Optimum) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each stratum's own parameters, and their information."""
    places = map(optimum.model.layout.baseline_of, range(optimum.model.layout.strata))
    return [(optimum.estimate[at], optimum.information[at, at]) for at in places]


def _has_loose_slope(problem: Problem, optimum: Optimum) -> bool:
    """Whether the likelihood is all but flat in a slope that the penalty leaves free, given the level."""
    usual_weight = min(1, problem.sample.row_weights.mean())
    for estimate, information in _baselines(optimum):
        by_level, cross, by_slope = information[0, 0], information[0, 1:].sum(), information[1:, 1:].sum()
        size = 1 + np.median(estimate[1:]) ** 2
        if not (by_slope * by_level - cross**2) * size > 1e-3 * usual_weight * by_level > 0:
            return True
    return False


def _require_maximum(problem: Problem, optimum: Optimum, reason: str) -> None:
    sample, kernel = problem.sample, optimum.model.kernel
    is_first = isinstance(kernel, AgeingHazard) or bool(kernel.shape)
    by_level = np.array(
        [information[0, 0] if is_first else information.sum() for _, information in _baselines(optimum)]
    )
    is_flat = ~(by_level >= 1e-4 * min(1, sample.row_weights.mean())) & (optimum.penalty > 0)
    if reason or is_flat.any():
        names = [name for name, flat in zip(sample.covariates.strata_names, is_flat, strict=False) if flat]
        where = f" in the stratum {first_few(names)}" if names else ""
        raise ConvergenceError(
            f"The likelihood has no maximum{where} ({reason or 'it is flat where the solver stopped'}). The likely "
            "cause is that no unit is seen to survive the ages at which others fail, or that there are too few events "
            "for the knots. Use a penalty or fewer knots; turnbull shows what the data do say."
        )


class SplineRecord(NamedTuple):
    sample: Sample
    optimum: Optimum
    path: Path


@saved_as("spline_hazard", SplineRecord)
class SplineFit(LikelihoodFit[SplineRecord]):
    """What `spline_hazard` returns."""

    @property
    def log_penalty(self) -> float:
        """The penalty that was chosen, as log λ; minus infinity without one."""
        return self._record.path.log_penalty

    @property
    def path(self) -> pd.DataFrame:
        """For each `log_penalty` tried: `loglik`, `edf`, `aic`, `converged` and, if not, the `failure`.

        If marginal likelihood chose among them, `weight` is each one's posterior probability.
        """
        return self._record.path.table.copy()

    @property
    def knots(self) -> np.ndarray:
        """The knots, with the least entry first and the last time seen last."""
        return np.asarray(self._model.spline.breaks) * self._record.optimum.scaling.unit

    @property
    def spline_coef(self) -> np.ndarray:
        """The non-negative B-spline coefficients of the hazard of a unit with mean covariates.

        With strata there is a row for each, at its own means.
        """
        by_stratum = self._spline_coefs(self._parts.estimates).reshape(-1, self._model.spline.size)
        return by_stratum if self._record.sample.covariates.strata else by_stratum[0]

    def summary(self) -> Summary:
        model, path = self._model, self._record.path
        first, last = self.knots[[0, -1]]
        shape = f", {model.shape}" if model.shape else ""
        facts = {
            "Spline": f"degree {model.spline.degree}, {len(self.knots) - 2} inner knots{shape}",
            "Penalty": f"log(lambda) = {path.log_penalty:.3g}{path.chosen_how}" if self._has_penalty else "none",
            "Limits": path.describe_limits(self._likelihood.df),
        }
        start = [f"Survival is conditional on reaching age {first:.6g}, the least entry."] if first > 0 else []
        tail = _TAILS[model.tail if isinstance(model, AgeingHazard) else "constant"]
        notes = [*path.notes, *start, f"The data end at age {last:.6g}; after it the hazard {tail}."]
        table = self._coefficients.table() if parts_of(self._own_part).study.covariates.columns else self._curve_table()
        return self._summary(facts, table, notes)

    @property
    def _model(self) -> AgeingHazard | SplineHazard:
        """The model of one stratum's baseline."""
        return self._record.optimum.model.kernel

    @property
    def _has_penalty(self) -> bool:
        return self._record.optimum.penalty > 0

    def _assemble(self) -> Parts:
        sample, optimum, path = self._record
        likelihood = Likelihood(sample, optimum)
        has_penalty = self._has_penalty
        family = regression_family("Spline hazard", likelihood)
        return regression_parts(
            likelihood,
            replace(family, review=Tail(sample.x, sample.last, family, optimum.estimate).review_mean),
            "hazard_ratio",
            linear_from=2 if has_penalty else 1,
            sampling=Sampling(None if has_penalty else self._penalized, optimum.unit_weight, self._variables),
            plots={"path": lambda _, ax: plot_path(path.table, path.log_penalty, "log λ", ax)},
            fit_again=self._again,
        )

    def _again(self, sample: Sample) -> "SplineFit":
        """The knots stay, and so does the unit of time in which the kernel has them."""
        _, optimum, path = self._record
        problem = Problem.of(sample, None, "spline_hazard", shrink=optimum.is_shrunk)
        problem = replace(problem, scaling=replace(problem.scaling, unit=optimum.scaling.unit))
        return _fit(problem, self._model, path.table.index.to_numpy(), path.select)

    def _penalized(self) -> "SplineFit":
        kernel = SplineHazard(self._model.spline, True, self._model.shape)
        optimum, path, _ = _fit_spline(self._likelihood.problem, kernel)
        return SplineFit(SplineRecord(self._record.sample, optimum, path))

    @on_host()
    def _spline_coefs(self, draws: np.ndarray) -> np.ndarray:
        optimum = self._record.optimum
        inner = self._model.coefficients(optimum.model.baselines(draws))
        return np.reshape(inner, (len(draws), -1)) / optimum.scaling.unit

    def _variables(self, draws: np.ndarray) -> dict[str, pd.DataFrame]:
        return {"spline_coef": pd.DataFrame(self._spline_coefs(draws)).rename_axis(columns="basis")}

    def _curve_table(self) -> pd.DataFrame:
        ages = np.linspace(self.knots[0], self.knots[-1], 6)[1:]
        what = "cumulative_hazard" if self._record.sample.has_repeats else "survival"
        estimate, lower, upper = self._own_part.band(what, ages)
        columns = {"hazard": self._own_part.hazard(ages), what: estimate, "2.5%": lower, "97.5%": upper}
        return pd.DataFrame(columns, [f"age {age:.4g}" for age in ages])


@on_all_rows
def spline_hazard(
    formula: str | Response,
    data: Any = None,
    *,
    weights: str | ArrayLike | None = None,
    robust: bool | None = None,
    penalty: ArrayLike | None = None,
    select: str = "marginal",
    tail: str | None = None,
    knots: ArrayLike | None = None,
    spacing: str | None = None,
    degree: int = 3,
    shape: str | None = None,
    shrink: bool = False,
    background: LifeTable | None = None,
    mesh: Mesh | None = None,
) -> SplineFit:
    """Fit a smooth hazard of any shape, on which covariates act proportionally. Any censoring, and entry.

    Args:
        formula: Such as `"Surv(time, event, entry=entry) ~ 1"`; or a `Surv` or `Interval` of arrays. It may
            hold `s()`, `tv()`, `ridge()`, `frailty()`, `strata()`, `cluster()` and `offset()`.
        data: A pandas or polars frame or a dict of arrays; without a formula, the covariate matrix.
        weights: Counts of units, or sampling weights: a column name or an array.
        robust: Whether the weights are sampling weights. By default they are if any is fractional.
        penalty: λ, the weight of changes in the slope of the log hazard against log age: one value, or several to
            choose from. By default it is chosen from a wide grid. 0 gives the paper's estimator.
        select: "marginal" chooses by marginal likelihood, and all limits allow for that choice. With "aic" they
            take the penalty as known.
        tail: Past the data the hazard is a "power" of age, with limits that widen, or "constant". The first needs a
            penalty, and is then the default.
        knots: The number of inner knots, or their ages. By default 24; without a penalty, n^(1/3) rounded up.
        spacing: Where a number of knots go. "events" follows the failures and the age, and "quantile" the distinct
            times. "equal" is the default without a penalty.
        degree: That of the polynomial pieces, from 0 to 5.
        shape: "increasing" or "decreasing" constrains the hazard.
        shrink: Draw the plain coefficients towards 0, by as much as the data suggest.
        background: A `life_table`, whose hazard is added to the model's. The fit then answers for deaths of any
            cause, and `fit.excess` for the model's own part, to which the terms belong.
        mesh: Devices to share the rows among.
    """
    require_choice("select", select, tuple(SELECTIONS))
    penalties = None if penalty is None else _read_penalties(penalty)
    sample = prepare(formula, data, weights, robust=robust, takes=(*LIKELIHOOD_TAKES, "tv"), background=background)
    cautions: list[str] = []
    has_penalty = penalties is None or bool(penalties[0] > 0)
    if has_penalty and knots is None:
        sample, cautions = spread_heaps(sample)
    problem = Problem.of(sample, mesh, "spline_hazard", shrink=shrink)
    kernel = _spline_model(problem, has_penalty, knots=knots, spacing=spacing, degree=degree, shape=shape, tail=tail)
    log_penalties = np.log(penalties).round(12) if has_penalty and penalties is not None else None

    def fit_to(rows: Sample) -> SplineFit:
        own = problem if rows is sample else Problem.of(rows, mesh, "spline_hazard", shrink=shrink)
        return _fit(own, kernel, log_penalties, select, *cautions)

    with fitting_an_excess(sample):
        return with_sharp_features(sample, fit_to)


def _fit(
    problem: Problem, kernel: AgeingHazard | SplineHazard, log_penalties: np.ndarray | None, select: str, *cautions: str
) -> SplineFit:
    _require_fittable(problem, kernel)
    problem = with_mean_changes(problem, kernel)
    optimum, path, more = _fit_spline(problem, kernel, log_penalties, select)
    return checked(SplineFit(SplineRecord(problem.sample, with_cautions(problem, optimum, *cautions, *more), path)))


def _read_penalties(penalty: ArrayLike) -> np.ndarray:
    penalties = np.unique(caps.require_numbers(penalty, "penalty", 0, 1e20))[::-1]
    caps.require_count("The number of penalties", len(penalties), 1, caps.PENALTIES)
    if penalties[0] > 0 and penalties[-1] == 0:
        raise DataError("penalty=0 is another estimator, with other knots; it cannot be one of several penalties.")
    return penalties
