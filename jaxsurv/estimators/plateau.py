"""Survival curves that level off: noticing one in the rows, and judging a fit with a share that never fails."""

import numpy as np
from scipy.special import xlogy

from jaxsurv.core.aft.families import CureAFT
from jaxsurv.core.models import PenaltyPrior
from jaxsurv.core.regression.kernels import Regression
from jaxsurv.errors import DataError
from jaxsurv.fit.problem import Optimum, Problem
from jaxsurv.fit.scaling import inner_rows
from jaxsurv.fit.variance import inverse
from jaxsurv.formula.sample import Sample
from jaxsurv.runtime.compiling import on_host

_CUTS = np.arange(-1, 5, 0.2)  # of a life table in log time, in the failures' standard deviations from their mean
_LEAST_STEPS = 4  # of that table, over which the hazard before a fall is measured
_LEAST_CHANGE = 1.8  # in standard errors; lenient, since it only decides whether to fit again
_FAILURES = 15  # fewer often bunch together by chance
_SURVIVORS = 8  # fewer units that outlast the failures may as well be a long tail
_FOLLOWED, _YET_TO_FAIL = 5, 0.05  # a plateau shows if under this share is yet to fail while so many units are followed


def require_survivors(sample: Sample) -> None:
    if not _has_survivors(sample):
        raise DataError("cure= needs units that fail at most once, and among them some that have not failed.")


def _has_survivors(sample: Sample) -> bool:
    return not sample.has_repeats and (sample.truncation is None or not np.isfinite(sample.truncation).all())


def may_level_off(problem: Problem) -> bool:
    """Whether the failures die away while many units are still followed. It takes no fit.

    In log time the hazard of every textbook lifetime rises or stays level, however heavy the censoring. Before a
    plateau it falls. So split a life table at each pair of ages, and compare the hazard between them with that after.
    If it rises again later, the fall was the end of early defects, and wear has begun.
    """
    sample = problem.sample
    failures, survivors = sample.counts @ sample.failed, sample.counts @ ~sample.failed
    if not _has_survivors(sample) or failures < _FAILURES or survivors < _SURVIVORS:
        return False
    if sample.covariates.background:  # other deaths hide the plateau of an excess
        return True
    failing, lasting, unborn = _life_table(problem)
    steps = (failing + lasting - unborn)[1:] - np.diff(failing) / 2
    exposure = np.cumsum(steps[::-1])[::-1]
    first, last = np.triu_indices(len(steps), _LEAST_STEPS // 2)
    events = np.array([failing[first] - failing[last], failing[last]]).clip(0)
    exposures = np.array([exposure[first] - exposure[last], exposure[last]])
    is_seen = (exposures > 0).all(axis=0)
    first, last, events, exposures = first[is_seen], last[is_seen], events[:, is_seen], exposures[:, is_seen]
    expected = exposures * events.sum(axis=0) / exposures.sum(axis=0)
    change = 2 * xlogy(events, events / np.maximum(expected, 1e-300)).sum(axis=0)
    (before, after), is_clear = events / exposures, change > _LEAST_CHANGE**2
    falls = is_clear & (2 * after < before) & (last - first >= _LEAST_STEPS)
    falls &= lasting[last] >= np.maximum(_SURVIVORS, 2 * failing[last])
    if not falls.any():
        return False
    peak = first[np.argmax(np.where(falls, change, 0))]
    return not (is_clear & (after > 2 * before) & (first >= peak) & (events[1] > 1.5)).any()


def _life_table(problem: Problem) -> np.ndarray:
    """The units past each cut: those that go on to fail, those that do not, and those of both that have yet to enter.

    Times are divided by a least-squares fit to the failures alone, which units that never fail cannot flatten.
    """
    sample = problem.sample
    rows = inner_rows(sample, problem.scaling)
    failed = sample.failed
    units = sample.weights / problem.unit_weight
    x = np.asarray(rows.x)[:, problem.layout(("location",), True, 0).columns["location"]]
    lower, upper = np.asarray(rows.lower), np.asarray(rows.upper)
    offset = np.zeros(len(x)) if rows.offset is None else np.asarray(rows.offset)

    logs = np.log((lower[failed] + upper[failed]) / 2) - offset[failed]
    design, weights = np.column_stack([np.ones(len(logs)), x[failed]]), units[failed]
    ridge = np.diag([0, *[x.shape[1]] * x.shape[1]])  # or many columns would pass through the failures
    coef = np.linalg.solve((design.T * weights) @ design + ridge, design.T @ (weights * logs))
    spread = np.sqrt(np.average((logs - design @ coef) ** 2, weights=weights))
    cuts = np.exp(spread * _CUTS)
    stretch = np.exp(coef[0] + x @ coef[1:] + offset)
    lower, upper, entry = lower / stretch, upper / stretch, sample.entry / problem.scaling.unit / stretch

    def past(ages: np.ndarray, which: np.ndarray) -> np.ndarray:
        counts = np.bincount(np.searchsorted(cuts, ages[which]), units[which], len(cuts) + 1)
        return np.cumsum(counts[::-1])[::-1][1:]

    is_span = failed & (lower < upper)  # such a failure is spread evenly over its interval
    ends, widths, spanned = upper[is_span], (upper - lower)[is_span], units[is_span]
    failing = past(lower, failed & ~is_span) + [spanned @ ((ends - cut) / widths).clip(0, 1) for cut in cuts]
    return np.array([failing, past(lower, ~failed), past(entry, entry > 0)])


@on_host()
def log_evidence(optimum: Optimum[Regression], prior: PenaltyPrior, unit_weight: float) -> float:
    """Laplace's marginal likelihood of a fit at its penalties, with the parameters that have none at their best."""
    model = optimum.model
    mean, sd = prior.log_lambda
    precision = optimum.penalty / unit_weight
    size = model.layout.size
    units = model.prior_units(optimum.estimate[:size])
    shape = np.sqrt(precision) * np.eye(size)[model.layout.params["baseline"]]
    penalized = np.vstack([shape, *(term.root * units / term.sd for term in optimum.terms)])
    volume = np.linalg.slogdet(penalized @ inverse(optimum.precision / unit_weight)[:size, :size] @ penalized.T)[1] / 2
    fit = optimum.penalized_loglik / unit_weight + precision * prior.least_roughness
    return float(fit + volume - ((np.log(precision) - mean) / sd) ** 2 / 2)


def short_follow_up(sample: Sample, optimum: Optimum[Regression]) -> list[str]:
    """A note, if many of those who are not cured would outlive the follow-up too."""
    model = optimum.model
    if not isinstance(model.kernel, CureAFT):
        return []
    order = np.argsort(sample.last)[::-1]
    end = sample.last[order.take(np.searchsorted(np.cumsum(sample.counts[order]), _FOLLOWED), mode="clip")]
    some = slice(None, None, 1 + len(sample.x) // 2000)
    with on_host():
        predictors = model.predictors(optimum.estimate, optimum.scaling.apply(sample.x[some]))
        susceptible = model.kernel.lifetime_at(model.baselines(optimum.estimate)[0], predictors).susceptible
        left = np.exp(susceptible.log_tails(np.full(len(predictors[0]), end / optimum.scaling.unit))[1])
    share = np.average(left, weights=sample.weights[some])
    if share < _YET_TO_FAIL:
        return []
    return [
        f"Follow-up is too short to tell a plateau from a long tail: by age {end:.4g}, where it thins out, {share:.0%} "
        f"of those who are not cured have yet to fail. The cured share rests on the "
        f"{getattr(model.kernel, 'family', 'fitted')} tail, so compare other families."
    ]
