"""Competing risks: several causes of failure, each with its hazard by the user's estimator."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxsurv.errors import ConvergenceError, DataError, Faults, first_few, heard, name_rows, unheard, warn
from jaxsurv.estimators.background import refuse_background, without_background
from jaxsurv.estimators.competing.aalen_johansen import AalenJohansenFit, fit_aalen_johansen
from jaxsurv.estimators.competing.fit import combine, ends_for_cause
from jaxsurv.estimators.cox.fit import cox
from jaxsurv.estimators.custom.fit import custom_model
from jaxsurv.estimators.sharp import rows_standing_in
from jaxsurv.estimators.states.options import (
    CONSTANT,
    SHOWS_SHAPE,
    SMOOTH,
    are_cox,
    as_plain_terms,
    bare,
    constant_hazard,
    for_each,
    more_sides,
    read_estimator,
    read_sides,
    read_terms,
    refuse_without_model,
    with_warning,
)
from jaxsurv.formula.cautions import spread_heaps
from jaxsurv.formula.design import Grouping
from jaxsurv.formula.preparing import Formula, prepare, read_formula
from jaxsurv.formula.response import UNKNOWN_CAUSE, Response
from jaxsurv.formula.sample import Sample
from jaxsurv.formula.selection import Selection
from jaxsurv.formula.syntax import restore_backticks
from jaxsurv.formula.terms import SPECIALS, split_specials
from jaxsurv.limits.floor import FEW_EVENTS
from jaxsurv.parts import parts_of
from jaxsurv.results.competing import find_cause
from jaxsurv.results.fit import Fit
from jaxsurv.runtime.compiling import local_mesh
from jaxsurv.tables.columns import read_columns

_T = TypeVar("_T")
_MOST_CAUSES = 50


@dataclass(frozen=True)
class _SharedRows:
    """The rows that every cause's right-hand side can use.

    Attributes:
        sample: Those rows, under all the terms together.
        table: The same, as the user's columns.
        formula: The whole formula.
        cluster: The formula's `cluster()` term, to add to a cause's own right-hand side.
        said: The warnings that reading the rows gave, so that no cause repeats them.
    """

    sample: Sample
    table: pd.DataFrame
    formula: Formula
    cluster: str
    said: list[str]

    @classmethod
    def read(
        cls,
        formula: str | Response,
        data: Any,
        weights: str | ArrayLike | None,
        robust: bool | None,
        censored: Any,
        more: list[str],
        takes_zero: bool,
    ) -> Self:
        """Read the rows once, and warn of those left out. `more` holds the right-hand sides besides the formula's."""
        whole, frame = read_formula(formula, data, weights)
        main, *others = read_sides(whole, frame.columns, more, "cause")
        grouped = [side for side in (main, *others) if side.groups]
        if len({frozenset(term.name for term in side.groups) for side in grouped}) > 1:
            raise DataError("The causes that have a frailty must have it for the same groups, with the same slopes.")
        # The others only pick the rows and keep them apart, so their strata and offsets count as plain terms.
        random = split_specials(grouped[0].written, SPECIALS).frailty if grouped and not main.groups else []
        right = " + ".join([whole.right, *(restore_backticks(f"frailty({each})") for each in random)])
        apart = as_plain_terms(others)
        with heard() as said:
            sample = prepare(
                whole._replace(right=right),
                frame,
                weights,
                robust=robust,
                more=apart,
                takes=(*SPECIALS, "events at 0") if takes_zero else SPECIALS,
                censored=censored,
            )
        for message in said:
            warn(message)
        if len(sample.labels) < len(frame):
            with heard():
                lacking = np.any([each.missing(read_columns(frame, each.columns)) for each in [main, *others]], axis=0)
                frame = frame[Selection.of(whole.left, frame, weights, lacking, censored, Faults()).keep]
        return cls(sample, frame, whole, f" + cluster({main.cluster.text})" if main.cluster else "", said)

    def fit(self, position: int, estimator: partial[Any], side: str, censored: Any) -> tuple[Fit, list[str]]:
        """The fit of one cause, and its own warnings. As a transition does, it may get a constant hazard."""
        sample, rows = self.sample, self.sample.positions
        lower, upper = ends_for_cause(sample, position)
        response = Response(
            lower[rows], upper[rows], sample.entry[rows], sample.labels, ("lower", "upper", "entry"), sample.time_name
        )
        response = replace(response, has_other_events_at_zero=bool((sample.upper == 0).any()))
        if sample.subjects is not None and sample.subject_labels is not None:
            response = replace(response, subject=pd.Series(sample.subject_labels[sample.subjects[rows]]))
        right = side if side == self.formula.right else bare(side) + self.cluster
        text = f"{self.formula.text.partition('~')[0].strip()} ~ {right}"
        try:
            with heard() as said, rows_standing_in(sample.is_coupled):
                fit = estimator(
                    Formula(text, response, right, self.formula.unused, []), self.table, weights=sample.row_weights
                )
        except ConvergenceError as error:
            constant = partial(constant_hazard(estimator), robust=estimator.keywords.get("robust"))
            has_shape = estimator.func not in (cox, custom_model) and estimator.keywords != constant.keywords
            if has_shape and len(np.unique(upper[np.isfinite(upper)])) <= SHOWS_SHAPE:
                fit, said = self.fit(position, constant, side, censored)
                return fit, [CONSTANT, *said]
            cause = f"For the cause {sample.causes[position]!r}, with {sample.counts @ np.isfinite(upper):,.10g} events"
            raise ConvergenceError(f"{cause}: {error} With terms=, one cause can have fewer terms.") from None
        if (own := parts_of(fit).sample).rounding is not None:  # its advice took the labels for events
            (plain,), (labelled,) = spread_heaps(own)[1], spread_heaps(own, censored)[1]
            said = [message.replace(plain, labelled) for message in said]
        return fit, [message for message in said if message not in self.said]


@without_background
def competing_risks(
    formula: str | Response,
    data: Any = None,
    *,
    censored: Any = None,
    model: Any = None,
    terms: Mapping[Any, str] | None = None,
    weights: str | ArrayLike | None = None,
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
        refuse_without_model(terms, options)
        return _without_model(partial(prepare, formula, data, weights, robust=robust, kind=Grouping, censored=censored))

    models = model if isinstance(model, Mapping) else {None: model}
    estimators = {name: read_estimator(each, options | {"robust": robust}) for name, each in models.items()}
    terms = read_terms(terms, "cause", "shock")
    for each in estimators.values():
        if "background" in each.keywords:
            refuse_background("competing_risks")
        local_mesh(each.keywords.get("mesh"), "competing_risks")
    scales = more_sides(estimators.values())
    takes_zero = all(each.func is cox for each in estimators.values())
    rows = _SharedRows.read(formula, data, weights, robust, censored, [*terms.values(), *scales], takes_zero)
    sample = rows.sample
    _require_causes(sample)
    chosen = _by_cause(sample, estimators if isinstance(model, Mapping) else {}, estimators.get(None), "model")
    _require_compatible(sample, chosen)
    if sample.covariates.groups and sample.is_coupled:
        raise DataError(
            "With intervals or unknown causes the causes are fitted together, without frailty(). Write cluster()."
        )

    notes = [*_few_events(sample), *_dated_beside_visits(sample)]
    fits = []
    for position, side in enumerate(_by_cause(sample, terms, rows.formula.right, "terms")):
        fit, cautions = rows.fit(position, chosen[position], side, censored)
        fits.append(fit)
        notes += [f"For the cause {sample.causes[position]!r}: {caution}" for caution in cautions]
    meshes = [estimator.keywords["mesh"] for estimator in chosen if estimator.keywords.get("mesh") is not None]
    return combine(sample, fits, with_warning(notes), meshes[0] if meshes else None)


def _without_model(read: Callable[..., Sample]) -> AalenJohansenFit:
    sample = read(takes=("cluster", "events at 0"))
    _require_causes(sample)
    _require_uncoupled(sample, "The Aalen-Johansen estimate")
    stratified = None
    if "strata" in sample.formula:
        with unheard():
            stratified = read(takes=("cluster", "strata", "events at 0"))
    return fit_aalen_johansen(sample, with_warning([*_few_events(sample), *_empty_groups(sample)]), stratified)


def _by_cause(sample: Sample, named: Mapping[Any, _T], usual: _T | None, option: str) -> list[_T]:
    """A value for each cause: the one that `named` gives it, or else the `usual` one."""
    by_cause = {find_cause(sample.causes, name): value for name, value in named.items()}
    return for_each(list(map(repr, sample.causes)), by_cause, usual, option, "cause")


def _require_causes(sample: Sample) -> None:
    if not sample.causes:
        problem = "No failure has a known cause" if sample.failed.any() else "Every row is censored"
        raise DataError(f"{problem}, so there are no causes to compare. Check the labels, and censored=.")
    if len(sample.causes) > _MOST_CAUSES:
        raise DataError(
            f"The labels name {len(sample.causes):,} causes; the limit is {_MOST_CAUSES}. Merge the rare ones."
        )


def _require_uncoupled(sample: Sample, method: str) -> None:
    sample.require_right_censored(method, SMOOTH)
    unknown = np.asarray(sample.cause == UNKNOWN_CAUSE)[sample.positions]
    if unknown.any():
        raise DataError(
            f"{method} needs the cause of every failure, but it is empty in {name_rows(sample.labels[unknown])}. "
            f"Use {SMOOTH}, which shares them among the causes, or give them a label of their own."
        )


def _require_compatible(sample: Sample, estimators: list[partial[Any]]) -> None:
    if are_cox(estimators, "cause"):
        _require_uncoupled(sample, "cox")
    if len({id(estimator.keywords["model"]) for estimator in estimators if "model" in estimator.keywords}) > 1:
        raise DataError("The causes can share one model of your own, but not have several: load takes only one.")


def _few_events(sample: Sample) -> list[str]:
    events = {cause: sample.counts @ (sample.cause == position) for position, cause in enumerate(sample.causes)}
    rare = [f"{cause!r} ({count:.3g})" for cause, count in events.items() if count < FEW_EVENTS]
    advice = "Their incidence and its limits are rough; consider merging them with another cause."
    return [f"There are very few events of {first_few(rare)}. {advice}"] if rare else []


def _dated_beside_visits(sample: Sample) -> list[str]:
    """A cause that is found only at visits goes unseen if a dated one follows it before the next."""
    shares = [
        np.average(sample.exact, weights=sample.counts * (sample.cause == position))
        for position in range(len(sample.causes))
    ]
    found = [repr(cause) for cause, share in zip(sample.causes, shares, strict=True) if share < 0.5]
    dated = [repr(cause) for cause, share in zip(sample.causes, shares, strict=True) if share > 0.9]
    if not (found and dated):
        return []
    return [
        f"{first_few(found)} is found at visits, while {first_few(dated)} is dated. This fit assumes that a unit with "
        "the second is known to have been free of the first until then. If it was last examined earlier, every case "
        "since that visit is lost, and the incidence is too low: give js.multistate a row for each visit."
    ]


def _empty_groups(sample: Sample) -> list[str]:
    cause = np.asarray(sample.cause)
    seen = np.zeros((len(sample.design.names), len(sample.causes)), bool)
    seen[sample.x[cause >= 0, 0].astype(int), cause[cause >= 0]] = True
    empty = [f"{sample.causes[k]!r} in the group {sample.design.names[i]}" for i, k in np.argwhere(~seen)]
    advice = "The incidence there is 0, and only its upper limit says how large it may be."
    return [f"There are no events of {first_few(empty)}. {advice}"] if empty else []
