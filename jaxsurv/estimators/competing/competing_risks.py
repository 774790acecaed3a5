"""Competing risks: several causes of failure, of which each unit meets only the first."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from jaxsurv.data.events import UNKNOWN_CAUSE
from jaxsurv.data.grouping import Grouping
from jaxsurv.data.preparing import prepare
from jaxsurv.data.response import Response
from jaxsurv.data.sample import Sample
from jaxsurv.errors import DataError, first_few, name_rows, unheard, warn
from jaxsurv.estimators.competing.aalen_johansen import AalenJohansenFit, fit_aalen_johansen
from jaxsurv.estimators.competing.hazards import combine
from jaxsurv.estimators.competing.one_by_one import SharedRows, read_estimator
from jaxsurv.estimators.cox.cox_fit import cox
from jaxsurv.results.competing import find_cause

FEW_EVENTS = 5
MOST_CAUSES = 50
_SMOOTH = "model=js.spline_hazard"


def competing_risks(
    formula: str | Response,
    data: Any = None,
    *,
    censored: Any = None,
    model: Any = None,
    terms: Mapping[Any, str] | None = None,
    weights: Any = None,
    robust: bool | None = None,
    **options: Any,
) -> Any:
    """Estimate the incidence of each of several causes of failure. Any censoring, and entry.

    Args:
        formula: Such as `"Surv(time, outcome) ~ group"` or `"Interval(lower, upper, cause=why) ~ age"`, with a label
            for each row; or a `Surv` or `Interval` of arrays with `cause=`. An empty label in an `Interval` that ends
            is an unknown cause.
        data: A pandas or polars frame or a dict of arrays; without a formula, the covariate matrix.
        censored: The label of the censored rows, or several; `[]` if there are none. Every other label is a cause.
        model: For each cause's hazard: `cox`, `spline_hazard`, `parametric_aft`, `mixture_aft`, or a model as
            `custom_model` takes it. A dict gives each cause its own. Without one, the estimate is Aalen-Johansen's for
            each group. That and `cox` need exact or right-censored times, and known causes.
        terms: For some causes, a right-hand side in place of the formula's, as in `{"shock": "1"}`.
        weights: Counts of units, or sampling weights: a column name or an array.
        robust: Whether the weights are sampling weights. By default they are if any is fractional.
        **options: They go to the model's estimator.

    Returns:
        A fit of all causes together, whose `cause(name)` gives one of them.
    """
    if censored is None:
        raise DataError("Say which label marks the censored rows, as in censored='censored'; [] if there are none.")
    if model is None:
        if terms is not None or options:
            raise DataError(
                f"{next(iter(options), 'terms')} belongs to a model of the hazards. Pass one, such as {_SMOOTH}."
            )
        return _without_model(partial(prepare, formula, data, weights, robust=robust, kind=Grouping, censored=censored))

    models = model if isinstance(model, Mapping) else {None: model}
    estimators = {name: read_estimator(each, options | {"robust": robust}) for name, each in models.items()}
    if not isinstance(terms, Mapping | None) or not all(isinstance(side, str) for side in (terms or {}).values()):
        raise DataError("terms is a dict from causes to right-hand sides, such as {'shock': 'age + make'}.")
    scales = [
        text
        for each in estimators.values()
        for option in ("scale", "cure")
        if isinstance(text := each.keywords.get(option), str)
    ]
    takes_zero = all(each.func is cox for each in estimators.values())
    rows = SharedRows.read(formula, data, weights, robust, censored, [*(terms or {}).values(), *scales], takes_zero)
    sample = rows.sample
    _require_causes(sample)
    chosen = _by_cause(sample, estimators if isinstance(model, Mapping) else {}, estimators.get(None), "model")
    _require_compatible(sample, chosen)
    if sample.covariates.groups and sample.is_coupled:
        raise DataError(
            "With intervals or unknown causes the causes are fitted together, without frailty(). Write cluster()."
        )

    fits, notes = [], _few_events(sample)
    for position, side in enumerate(_by_cause(sample, terms or {}, rows.formula.right, "terms")):
        fit, cautions = rows.fit(position, chosen[position], side)
        fits.append(fit)
        notes += [f"For the cause {sample.causes[position]!r}: {caution}" for caution in cautions]
    meshes = [estimator.keywords["mesh"] for estimator in chosen if estimator.keywords.get("mesh") is not None]
    return combine(sample, fits, _cautions(notes), next(iter(meshes), None))


def _without_model(read: Callable[..., Sample]) -> AalenJohansenFit:
    sample, stratified = read(takes=("cluster", "events at 0")), None
    _require_causes(sample)
    _require_uncoupled(sample, "The Aalen-Johansen estimate")
    if "strata" in sample.formula:
        with unheard():
            stratified = read(takes=("cluster", "strata", "events at 0"))
    return fit_aalen_johansen(sample, _cautions([*_few_events(sample), *_empty_groups(sample)]), stratified)


def _by_cause(sample: Sample, named: Mapping[Any, Any], usual: Any, option: str) -> list[Any]:
    """A value for each cause: the one that `named` gives it, or else the `usual` one."""
    by_cause = {find_cause(sample.causes, name): value for name, value in named.items()}
    values = [by_cause.get(position, usual) for position in range(len(sample.causes))]
    if lacking := [repr(cause) for cause, value in zip(sample.causes, values, strict=True) if value is None]:
        raise DataError(f"{option} needs an entry for each cause, and has none for {first_few(lacking)}.")
    return values


def _require_causes(sample: Sample) -> None:
    if not sample.causes:
        problem = "No failure has a known cause" if sample.failed.any() else "Every row is censored"
        raise DataError(f"{problem}, so there are no causes to compare. Check the labels, and censored=.")
    if len(sample.causes) > MOST_CAUSES:
        raise DataError(
            f"The labels name {len(sample.causes):,} causes; the limit is {MOST_CAUSES}. Merge the rare ones."
        )


def _require_uncoupled(sample: Sample, method: str) -> None:
    sample.require_right_censored(method, _SMOOTH)
    if (unknown := np.asarray(sample.cause == UNKNOWN_CAUSE)[sample.positions]).any():
        raise DataError(
            f"{method} needs the cause of every failure, but it is empty in {name_rows(sample.labels[unknown])}. "
            f"Use {_SMOOTH}, which shares them among the causes, or give them a label of their own."
        )


def _require_compatible(sample: Sample, estimators: list[partial[Any]]) -> None:
    is_cox = [estimator.func is cox for estimator in estimators]
    if any(is_cox):
        _require_uncoupled(sample, "cox")
    if any(is_cox) and not all(is_cox):
        raise DataError("Cox's steps do not combine with smooth hazards. Use cox for all causes, or spline_hazard.")
    if len({id(estimator.keywords["model"]) for estimator in estimators if "model" in estimator.keywords}) > 1:
        raise DataError("The causes can share one model of your own, but not have several: load takes only one.")


def _few_events(sample: Sample) -> list[str]:
    events = {cause: sample.counts @ (sample.cause == position) for position, cause in enumerate(sample.causes)}
    rare = [f"{cause!r} ({count:.3g})" for cause, count in events.items() if count < FEW_EVENTS]
    advice = "Their incidence and its limits are rough; consider merging them with another cause."
    return [f"There are very few events of {first_few(rare)}. {advice}"] if rare else []


def _empty_groups(sample: Sample) -> list[str]:
    seen, cause = np.zeros((len(sample.design.names), len(sample.causes)), bool), np.asarray(sample.cause)
    seen[sample.x[cause >= 0, 0].astype(int), cause[cause >= 0]] = True
    empty = [f"{sample.causes[k]!r} in the group {sample.design.names[i]}" for i, k in np.argwhere(~seen)]
    advice = "The incidence there is 0, and only its upper limit says how large it may be."
    return [f"There are no events of {first_few(empty)}. {advice}"] if empty else []


def _cautions(notes: list[str]) -> list[str]:
    """Give the notes as one warning, and hand them on for the summary."""
    if notes:
        warn("\n".join(notes))
    return notes
