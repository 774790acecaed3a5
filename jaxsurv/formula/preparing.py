"""From a formula and a table to a sample: the one way into every estimator."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsurv.errors import DataError, Faults, name_rows, require_choice
from jaxsurv.formula import cautions
from jaxsurv.formula.background import Background
from jaxsurv.formula.covariates import Covariates, RightSide
from jaxsurv.formula.design import Design
from jaxsurv.formula.response import Response, number_causes
from jaxsurv.formula.sample import Sample
from jaxsurv.formula.selection import IN_SERVICE, Selection, covariate_frame, formula_frame, response_columns
from jaxsurv.formula.syntax import quote_name, split_formula
from jaxsurv.tables.columns import as_level, read_columns
from jaxsurv.tables.frames import column, matching_columns
from jaxsurv.tables.merging import distinct_rows


class Formula(NamedTuple):
    """A formula in its parts.

    Attributes:
        text: All of it, for a summary.
        left: The response, or its text.
        right: The right-hand side.
        unused: The columns for which `.` stands.
        outcome: The columns that hold the outcome.
    """

    text: str
    left: str | Response
    right: str
    unused: list[str]
    outcome: list[str]


def read_formula(formula: str | Response | Formula, data: Any, weights: Any) -> tuple[Formula, pd.DataFrame]:
    """A response alone has all of `data` as its covariates."""
    if isinstance(formula, Formula):
        return formula, data
    if not isinstance(formula, str):
        frame = covariate_frame(formula, data, weights)
        right = " + ".join(map(quote_name, frame.columns)) or "1"
        return Formula(f"response ~ {' + '.join(frame.columns) or '1'}", formula, right, [], []), frame
    left, right = split_formula(formula, "Surv(time, event) ~ age + sex")
    frame = formula_frame(data)
    used, outcome = response_columns(left, frame.columns)
    used.append(IN_SERVICE)
    weights_name = getattr(weights, "name", weights)
    if isinstance(weights_name, str):
        used.append(weights_name)
    taken = {label for name in used for label in matching_columns(frame.columns, name)}
    return Formula(formula, left, right, [str(name) for name in frame.columns if name not in taken], outcome), frame


def prepare(
    formula: str | Response | Formula,
    data: Any,
    weights: Any = None,
    *,
    robust: bool | None = None,
    kind: type[Design] = Design,
    more: dict[str, str] | None = None,
    takes: Collection[str] = (),
    strata_as_scale: bool = False,
    censored: Any = None,
    background: object = None,
) -> Sample:
    """Evaluate, validate and merge.

    Args:
        formula: A formula, or a response whose covariates are all of `data`.
        data: The table.
        weights: A column's name, or a number for each row.
        robust: Whether those are sampling weights. By default they are if any is fractional.
        kind: What encodes the right-hand side.
        more: The right-hand sides of further predictors, such as "log_scale".
        takes: The special terms that the caller supports, and any of "truncated_at", "repeated events" and
            "events at 0".
        strata_as_scale: Whether strata become a categorical term of the log scale.
        censored: The label or labels of censoring, if the events are labels of competing causes.
        background: The user's life table, if any.
    """
    formula, frame = read_formula(formula, data, weights)
    side = RightSide.read(formula.right, more or {}, frame.columns, formula.unused, kind, takes, strata_as_scale)
    if background is not None:
        side = replace(side, background=Background.on(background, frame.columns))
    table = whole = read_columns(frame, side.columns)
    faults = Faults()
    rows = Selection.of(formula.left, frame, weights, side.missing(table), censored, faults, "events at 0" in takes)
    rows.require_some(frame, side.columns, faults)
    if not rows.keep.all():  # a column may have another kind without the rows that are left out
        table = read_columns(frame[rows.keep], side.columns)
    robust = are_sampling_weights(rows.weights, robust)
    with faults.gathering():
        clusters = side.clusters(table)
    with faults.gathering():
        covariates, x = side.learn(table, None if robust or (rows.weights == 1).all() else rows.weights)
    faults.refuse()
    sample = _merge(formula.text, rows, covariates, x, clusters, robust)
    _require_supported(sample, takes)
    rows.warn(whole)
    cautions.warn_of_outcome_as_covariate(formula.outcome, covariates.columns)
    cautions.warn_of_ancient_units(sample)
    cautions.warn_of_dependent_events(sample)
    if clusters is not None:
        cautions.warn_of_lone_clusters(sample)
    return sample


def prepare_for(
    covariates: Covariates,
    response: str | Response,
    data: Any,
    weights: Any = None,
    *,
    censored: Any = None,
    cluster: str | None = None,
    robust: bool | None = None,
    takes_zero: bool = True,
) -> Sample:
    """Read held-out rows under a fit's covariates. `response` is a `Response` or the left of a formula.

    `cluster` names the column of the clusters. A row without one is a cluster of its own. `takes_zero` allows
    events at time 0, which have no likelihood.
    """
    if isinstance(response, str):
        response = split_formula(f"{response} ~ 1", "Surv(time, event)")[0]
        frame = formula_frame(data)
    else:
        frame = covariate_frame(response, None if data is None else covariates.frame(data), weights, original=data)
    x = covariates.encode(frame)
    faults = Faults()
    rows = Selection.of(response, frame, weights, np.isnan(x).any(axis=1), censored, faults, takes_zero)
    rows.require_some(frame, covariates.columns, faults)
    faults.refuse()
    rows.warn()
    text = f"{response if isinstance(response, str) else 'response'} ~ {covariates.designs[0].text}"
    clusters = None
    if cluster is not None:
        codes = pd.factorize(column(frame, cluster)[rows.keep])[0]
        clusters = pd.factorize(np.where(codes < 0, -1 - np.arange(len(codes)), codes))[0]
    return _merge(text, rows, covariates, x[rows.keep], clusters, are_sampling_weights(rows.weights, robust))


def are_sampling_weights(weights: np.ndarray, robust: bool | None) -> bool:
    """A fraction is no count of units, unless the user says so."""
    require_choice("robust", robust if robust is None or isinstance(robust, str) else bool(robust), (None, True, False))
    if robust is not None:
        return bool(robust)
    return bool((np.abs(weights - np.round(weights)) > 1e-9 * weights).any())


def _require_supported(sample: Sample, takes: Collection[str]) -> None:
    if sample.truncation is not None and "truncated_at" not in takes:
        raise DataError(
            "truncated_at= needs a likelihood model of one cause: parametric_aft, spline_hazard, mixture_aft or "
            "custom_model."
        )
    if sample.has_repeats and "repeated events" not in takes:
        raise DataError(
            "Some subjects fail more than once, so they have no one lifetime to estimate. nelson_aalen gives the mean "
            "number of events, and cox or spline_hazard their rate. For the time to the first, keep only those rows."
        )
    if not sample.covariates.groups:
        return
    if sample.has_sampling_weights:
        raise DataError(
            "frailty() cannot take sampling weights, and fractional weights are those by default: its spread would "
            "depend on their scale. Write cluster() in its place. If the weights count units, pass robust=False."
        )
    for term, groups in zip(sample.covariates.groups, sample.covariates.group(sample.x).T, strict=True):
        if sample.clusters is not None and _pairs(groups, sample.clusters) > len(term.labels):
            raise DataError(
                f"Each group of {term.name} must lie within one cluster, since its rows are not independent."
            )
        is_weighted = (sample.row_weights != 1).any()
        if is_weighted and sample.subjects is not None and _pairs(groups, sample.subjects) == len(term.labels):
            raise DataError(
                f"The groups of {term.name} are single subjects, and those in "
                f"{name_rows(sample.labels[sample.row_weights != 1])} have weights. Each copy of a subject needs an "
                "effect of its own, so repeat its rows under new ids. Or write cluster() in place of the term."
            )


def _pairs(first: np.ndarray, second: np.ndarray) -> int:
    """How many different ones there are."""
    return len(np.unique(first + 1j * second))


def _merge(
    formula: str, rows: Selection, covariates: Covariates, x: np.ndarray, clusters: np.ndarray | None, robust: bool
) -> Sample:
    response = rows.response
    subjects = None
    subject_labels = None
    causes, cause = ([], None) if rows.cause is None else number_causes(rows.cause, np.isfinite(response.upper))
    if response.subject is not None:
        subjects, labels = pd.factorize(response.subject, sort=True)
        subject_labels = pd.Index(list(map(as_level, labels)), name=response.subject.name, tupleize_cols=False)
        is_repeated = np.bincount(subjects, np.isfinite(response.upper)).max() > 1
        has_spells = len(labels) < len(subjects)
        if clusters is None and (is_repeated or (robust and has_spells)) and not covariates.groups and len(labels) > 1:
            clusters = subjects  # one subject's events are not independent, and it was sampled whole
    apart = {"cause": cause, "clusters": clusters, "subjects": subjects, "truncation": response.truncation}
    keys = [values for values in (rows.weights if robust else None, *apart.values()) if values is not None]
    first, positions = distinct_rows([response.lower, response.upper, response.entry, *x.T, *keys])
    totals = np.bincount(positions, rows.weights)
    return Sample(
        formula=formula,
        lower=response.lower[first],
        upper=response.upper[first],
        entry=response.entry[first],
        x=x.take(first, axis=0),
        weights=totals,
        counts=np.bincount(positions).astype(float) if robust else totals,
        covariates=covariates,
        labels=response.labels,
        positions=positions,
        row_weights=rows.weights,
        robust=robust or clusters is not None,
        notes=rows.notes,
        time_name=response.time_name,
        in_service=rows.in_service,
        ages_now=rows.ages_now,
        covered_until=rows.covered_until,
        causes=causes,
        subject_labels=subject_labels,
        **{name: None if values is None else values[first] for name, values in apart.items()},
    )
