"""Rows that a fit did not see, with all that it predicts of them: new data, or the folds of a cross-validation."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsurv import caps
from jaxsurv.errors import ConvergenceError, DataError, Faults, heard, warn
from jaxsurv.fit.terms import coefficient_matrix
from jaxsurv.formula.design import Grouping
from jaxsurv.formula.groups import FrailtyGroups
from jaxsurv.formula.preparing import prepare_for
from jaxsurv.formula.response import CENSORED, UNKNOWN_CAUSE
from jaxsurv.formula.sample import Sample, StudyFacts
from jaxsurv.formula.selection import formula_frame, read_response
from jaxsurv.formula.syntax import restore_names
from jaxsurv.limits.general import generator
from jaxsurv.parts import Parts, parts_of
from jaxsurv.questions.checks import cumulative_hazard_at, hazard_spans
from jaxsurv.questions.horizons import Horizon, horizon_at, starting_age
from jaxsurv.questions.landmarks import from_landmark
from jaxsurv.questions.scores import cumulative_hazards, log_likelihoods, ranking_ages, risk_ranks
from jaxsurv.runtime.process import progress
from jaxsurv.tables.columns import as_level, listed
from jaxsurv.tables.frames import matching_columns
from jaxsurv.tables.merging import distinct_rows

_BY_CHANCE = 1e-6  # that all of the new events are of one cause

_MOST_FOLDS = 100


class HeldOut(NamedTuple):
    """Each array has an entry for each of the sample's distinct rows.

    Attributes:
        sample: The rows.
        cause: The position of the competing cause that is predicted, if it is one.
        start: The age from which risks are predicted.
        fold: Which refit predicted the row.
        ranks: The share of all rows with less risk under the same fit: first overall, and then by each time. So a
            refit's own baseline, which the rows that it left out move, does not set them apart from other folds'.
        hazards: Minus the logarithm of one less its risk, by each time.
        predictor: Its linear predictor under proportional hazards, and otherwise the logarithm of such a hazard.
            It is centred on all rows of its stratum, under the same fit.
        stratum: That within which the predictor is judged.
        spans: Without proportional hazards, the cumulative hazard from its entry to its two ends.
        log_likelihood: Its log-likelihood, if the model has one.
    """

    sample: Sample
    cause: int | None
    start: float
    fold: np.ndarray
    ranks: np.ndarray
    hazards: np.ndarray
    predictor: np.ndarray
    stratum: np.ndarray
    spans: np.ndarray | None
    log_likelihood: np.ndarray | None

    @classmethod
    def of(cls, parts: Parts, sample: Sample, times: np.ndarray, given: float | None) -> "HeldOut":
        """With a landmark, the `sample` is as seen from there."""
        caps.require_cells(len(sample.x) * len(times), "The scores", "Ask for fewer times.")
        cause = None if parts.family.cause is None else list(map(str, sample.causes)).index(parts.family.cause)
        predictor = _log_hazard_ratios(parts, sample)
        spans = None
        rank, start = _ranks(parts, sample, predictor, given), starting_age(sample, given)
        if predictor is None:
            ages = np.full((len(sample.x), 1), slope_time(parts, times, given))
            hazard = cumulative_hazard_at(parts, replace(sample, entry=0 * sample.entry + (given or 0)), ages)[:, 0]
            predictor = np.log(hazard.clip(1e-10, 1e10))
            spans = np.column_stack(hazard_spans(parts, sample)) if cause is None else None
        hazards = cumulative_hazards(parts, sample, times, start) if len(times) else np.zeros((len(rank), 0))
        likelihood = log_likelihoods(parts, sample) if parts.likelihood else None
        ranks = np.column_stack([shares_below(risks, sample.weights) for risks in (rank, *hazards.T)])
        stratum = sample.covariates.stratum(sample.x) if spans is None and cause is None else 0 * rank
        stratum = np.unique(stratum, return_inverse=True)[1]
        centres = np.bincount(stratum, sample.weights * predictor) / np.bincount(stratum, sample.weights)
        predictor = predictor - centres[stratum]
        return cls(sample, cause, start, 0 * rank, ranks, hazards, predictor, stratum, spans, likelihood)

    def horizon(self, time: float) -> Horizon:
        return horizon_at(self.sample, time, self.cause, self.start, self.ranks[:, 0])


def overall_ranks(parts: Parts, sample: Sample, given: float | None) -> np.ndarray:
    """Those of the rows by their risk, which the concordance judges."""
    return _ranks(parts, sample, _log_hazard_ratios(parts, sample), given)


def _ranks(parts: Parts, sample: Sample, log_ratios: np.ndarray | None, given: float | None) -> np.ndarray:
    if log_ratios is None or sample.covariates.strata:
        return risk_ranks(parts, sample, given or 0.0)
    return np.unique(log_ratios, return_inverse=True)[1]


def shares_below(risks: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Equal risks count half. The shares are rounded, so that rows which tie under each refit tie between them too."""
    rank = np.unique(risks, return_inverse=True)[1]
    totals = np.bincount(rank, weights / weights.sum())
    return np.where(np.isnan(risks), np.nan, (np.cumsum(totals) - totals / 2).round(11)[rank])


def slope_time(parts: Parts, times: np.ndarray, given: float | None) -> float:
    """The time whose risks the calibration slope judges, where hazards are not proportional."""
    return float(times.max() if len(times) else np.median(ranking_ages(parts.study, given or 0.0)))


def _log_hazard_ratios(parts: Parts, sample: Sample) -> np.ndarray | None:
    """Those of the rows, if the model has proportional hazards and Cox's regression can judge them."""
    regression, covariates = parts.regression, sample.covariates
    if not (regression and parts.coefficients and parts.coefficients.ratio == "hazard_ratio"):
        return None
    if sample.causes or sample.bounded.any() or covariates.varying or covariates.groups or covariates.background:
        return None
    layout = regression.optimum.model.layout
    coef = coefficient_matrix(regression.optimum.scaling, layout) @ parts.estimates.mean(axis=0)[: layout.size]
    return (sample.x * coef).sum(axis=1) + covariates.offset(sample.x)  # a matrix product may round equal rows apart


def why_unweighted(sample: Sample) -> str:
    """What keeps these rows from being weighted for censoring, if anything."""
    reasons = {
        "right truncation": sample.truncation is not None,
        "interval censoring": sample.bounded.any(),
        "spells": sample.has_spells,
        "unknown causes": np.any(sample.cause == UNKNOWN_CAUSE),
    }
    return " and ".join(reason for reason, holds in reasons.items() if holds)


def read_held_out(parts: Parts, response: Any, data: Any, weights: Any, censored: Any) -> Sample:
    """New rows, with the fit's causes, its kind of weights, and its clusters or else its frailty's groups."""
    study = parts.study
    if censored is not None and not study.causes:
        raise DataError("censored= belongs to competing risks, and this fit has one cause.")
    labels = _labels(response, data) if study.causes else None
    if study.causes and censored is None:
        censored = _censoring_label(study, labels)
    written = re.findall(r"\bcluster\(\s*`?(.+?)`?\s*\)", study.formula)
    columns = study.covariates.frame(data).columns
    cluster = next(
        (name for name in written or study.covariates.optional_columns if matching_columns(columns, name)), None
    )
    if written and cluster is None:
        warn(f"The new data have no column {written[0]!r}, so the limits take their rows as independent.")
    robust = True if study.has_sampling_weights else None
    sample = prepare_for(
        study.covariates,
        response,
        data,
        weights,
        censored=censored,
        cluster=cluster,
        robust=robust,
        takes_zero=not parts.likelihood,
    )
    if labels is not None and (parts.family.cause is not None or parts.likelihood):
        _require_other_causes(parts, sample, labels)
    if strays := [cause for cause in sample.causes if cause not in study.causes]:
        raise DataError(
            f"The fit has no cause {listed(strays)}, only {listed(study.causes)}. Correct it, or add it to censored=."
        )
    if sample.cause is not None:
        positions = np.array([*map(study.causes.index, sample.causes), UNKNOWN_CAUSE, CENSORED])
        sample = replace(sample, causes=study.causes, cause=positions[sample.cause])
    return _with_clusters(sample, sample.subjects)


def _with_clusters(sample: Sample, families: np.ndarray | None) -> Sample:
    """Without clusters of its own, a sample takes `families` that have several rows. One cluster alone is none."""
    has_several = families is not None and len(np.unique(families)) < len(families)
    clusters = families if sample.clusters is None and has_several else sample.clusters
    return replace(sample, clusters=clusters if clusters is not None and clusters.any() else None)


def _labels(response: Any, data: Any) -> pd.Series | None:
    if isinstance(response, str):
        faults = Faults()
        response = read_response(response, formula_frame(data), faults, labelled=True)[0]
        faults.refuse()
    return getattr(response, "cause", None)


def _require_other_causes(parts: Parts, sample: Sample, labels: pd.Series) -> None:
    """A unit that failed of another cause will never fail of this one, so it must not pass for a censored one."""
    study = parts.study
    absent = [cause for cause in study.causes if cause not in sample.causes]
    if not absent:
        return
    seen = {as_level(label) for label in labels.dropna().unique()}
    if hidden := [cause for cause in absent if cause in seen and labels.dtype != bool]:
        raise DataError(f"censored= names {listed(hidden)}, which is a cause in the fit. Name only the censoring.")
    if len(sample.causes) != 1:
        return
    # Few rows may lack the other causes by chance, if they are labelled as the fitted ones were.
    arguments = re.split(r"[(),=]", study.formula.partition("~")[0].replace("`", ""))
    is_fitted_column = str(labels.name) in map(str.strip, arguments) or study.formula.startswith("response ~")
    is_indicator = seen <= {0, 1} and (labels.dtype == bool or not is_fitted_column)
    chance = 1.0
    if parts.rows and sample.causes[0] in study.causes:
        counts, cause = parts.sample.counts, np.asarray(parts.sample.cause)
        share = counts @ (cause == study.causes.index(sample.causes[0])) / (counts @ (cause >= 0))
        chance = share ** (sample.counts @ sample.failed)
    if is_indicator or chance < _BY_CHANCE:
        raise DataError(
            f"{labels.name} marks only one kind of event, so failures of the cause {listed(absent)} would pass for "
            f"censoring. Give each row's label as in the fit, whose causes are {listed(study.causes)}."
        )


def _censoring_label(study: StudyFacts, labels: pd.Series | None) -> list[Any]:
    others = [] if labels is None else [as_level(label) for label in labels.dropna().unique()]
    others = [label for label in others if label not in study.causes]
    if len(others) > 1:
        raise DataError(
            f"The labels {listed(others)} are none of the fit's causes, {listed(study.causes)}. Give each row's label "
            "as in the fit, and say with censored= which mark censoring."
        )
    return others


def deal(fits: Sequence[Parts], folds: int, seed: int) -> list[np.ndarray]:
    """For each fit, the share of each of its distinct rows that is in each fold.

    Several fits are those to imputations of one table, whose row then has the same fold in all of them.
    """
    for parts in fits:
        parts.require_all_rows("cross-validate")
    folds, first = caps.require_count("folds", folds, 2, _MOST_FOLDS), fits[0].sample
    if len(fits) == 1:
        return [_deal(first, folds, generator(seed))]
    positions = [_positions_of(first.labels, parts.sample) for parts in fits]
    rows, kind = distinct_rows(positions)  # rows are alike only if they are so in every imputation
    weights = np.bincount(kind, first.row_weights)
    counts = np.bincount(kind) if first.has_sampling_weights else weights
    shares = _deal(replace(first.take(positions[0][rows]), weights=weights, counts=counts), folds, generator(seed))
    totals = (np.array([np.bincount(each[rows], share * weights) for share in shares]) for each in positions)
    return [total / total.sum(axis=0) for total in totals]


def _positions_of(labels: pd.Index, sample: Sample) -> np.ndarray:
    """The distinct row of each of another imputation's rows. They are matched by label, or else in order."""
    if len(labels) != len(sample.labels):
        raise DataError(
            f"The fits used {len(labels):,} and {len(sample.labels):,} rows, so they cannot share folds. Impute every "
            "missing value, and give all imputations the same rows."
        )
    if labels.is_unique and labels.isin(sample.labels).all():
        return sample.positions[sample.labels.get_indexer(labels)]
    return sample.positions


def out_of_fold(parts: Parts, times: np.ndarray, shares: np.ndarray, given: float | None) -> HeldOut:
    """A distinct row whose units fall into several folds has an entry for each.

    The refits have all ages, and only what they predict starts at the landmark.
    """
    scored, sample = from_landmark(parts.sample, given)
    shares = shares[shares[:, scored].any(axis=1)]
    asked = times if len(times) else np.array([slope_time(parts, times, given)])
    each = []
    cautions = []
    everyone = in_new_groups(parts.sample)
    with progress("Cross-validation", "fit", len(shares)) as advance:
        for number, share in enumerate(shares, 1):
            try:
                with heard() as messages:
                    refit = _refit(parts, 1 - share)
            except (ConvergenceError, DataError) as error:
                raise type(error)(f"The refit without fold {number} of {len(shares)} failed. {error}") from None
            cautions += [line for message in messages for line in message.split("\n")]
            held = HeldOut.of(refit, from_landmark(_with_known_levels(everyone, 1 - share), given)[1], asked, given)
            each.append([None if values is None else values[share[scored] > 0] for values in held[4:]])
            advance(1)
    _warn_of_new(parts, cautions)
    shares = shares[:, scored]
    fold, rows = np.nonzero(shares)
    whole = sample.take(rows)
    whole = replace(whole, weights=whole.weights * shares[fold, rows], counts=whole.counts * shares[fold, rows])
    ranks, hazards, *others = (
        None if arrays[0] is None else np.concatenate(arrays) for arrays in zip(*each, strict=True)
    )
    joined = HeldOut(_with_clusters(whole, whole.families), held.cause, held.start, fold, ranks, hazards, *others)  # type: ignore[arg-type]
    return joined._replace(hazards=joined.hazards[:, : len(times)])


def _deal(sample: Sample, folds: int, rng: np.random.Generator) -> np.ndarray:
    """The share of each distinct row that is in each fold. Each kind of outcome is spread evenly over them."""
    order = np.lexsort([*sample.x.T, sample.entry, sample.upper, sample.lower])  # whatever the unit of time
    if (family := sample.families) is None:
        family = np.argsort(order)
        units = np.maximum(sample.counts[order].round(), 1).astype(int)
        is_grouped = isinstance(sample.design, Grouping)
        stratum = sample.x[:, 0] if is_grouped else sample.covariates.stratum(sample.x)
        kinds = [(sample.failed if sample.cause is None else sample.cause)[order], stratum[order]]
    else:
        units = np.ones(family.max() + 1, int)
        kinds = [np.bincount(family, sample.failed)]
    dealt = np.zeros((len(units), folds))
    single = units == 1
    turns = np.lexsort([rng.random(len(units)), *kinds])
    dealt[turns[single[turns]], np.arange(single.sum()) % folds] = 1
    dealt[~single] = rng.multinomial(units[~single], np.full(folds, 1 / folds))
    return (dealt / units[:, None]).T[dealt.any(axis=0)][:, family]


def _part(sample: Sample, share: np.ndarray) -> Sample:
    weights = {"weights": sample.weights * share, "counts": sample.counts * share}
    weighted = replace(sample, **weights, row_weights=sample.row_weights * share[sample.positions])
    return weighted.take(np.flatnonzero(share))


def _refit(parts: Parts, share: np.ndarray) -> Parts:
    rows = parts.fitted_rows
    sample = _part(rows.sample, share)
    if not len(sample.weights) or not sample.failed.any():
        raise DataError("No events are left outside it. Cross-validation needs them in several units or clusters.")
    if rows.fit_again:
        return parts_of(rows.fit_again(sample.with_seen_groups()))
    estimates = rows.refit((rows.sample.weights * share)[None], None)
    if np.isnan(estimates).any():
        raise ConvergenceError("Some group has too few units to be left out in turn. Merge it with another.")
    return replace(parts, estimates=estimates)


def in_new_groups(sample: Sample) -> Sample:
    """The same rows, as if the groups of a frailty were unknown."""
    x, covariates = sample.x.copy(), sample.covariates
    for part in covariates.parts:
        if isinstance(part, FrailtyGroups):
            x[:, covariates.place(part)] = -1
    return replace(sample, x=x)


def _with_known_levels(sample: Sample, share: np.ndarray) -> Sample:
    """The same rows, in which a category that this `share` of them lacks has the mean effect of those that it has."""
    x, weights = sample.x.copy(), sample.weights * share
    for design in sample.covariates.designs:
        place = sample.covariates.place(design)
        for factor in map(restore_names, design.levels):
            coded, others = _coded_columns(design.names, factor, x[:, place].copy())
            original = sample.x[:, place]
            keys = original[:, design.terms[factor]] if factor in design.terms else original[:, coded] != 0
            level = distinct_rows([*keys.T, 0 * weights])[1]
            is_new = np.bincount(level, weights)[level] == 0
            for column, other in zip(place.start + np.array(coded, int), others, strict=True) if is_new.any() else ():
                if (used := (weights > 0) & (other != 0)).any():
                    x[is_new, column] = other[is_new] * np.average(x[used, column] / other[used], weights=weights[used])
    return replace(sample, x=x)


def _coded_columns(names: list[str], factor: str, x: np.ndarray) -> tuple[list[int], Iterator[np.ndarray]]:
    """The columns that hold a factor's codes, and what those multiply: 1, or the rest of an interaction."""
    rests = [re.sub(rf"(^|:){re.escape(factor)}\[.*?\](?=:|$)", "", name).lstrip(":") for name in names]
    coded = [at for at, name in enumerate(names) if rests[at] != name]

    def other(rest: str) -> np.ndarray:
        """Without a column of its own, the rest is spread over one column for each level."""
        columns = [names.index(rest)] if rest in names else [at for at in coded if rests[at] == rest]
        return x[:, columns].sum(axis=1) if rest else np.ones(len(x))

    return coded, (other(rests[at]) for at in coded)


def _warn_of_new(parts: Parts, cautions: list[str]) -> None:
    """Pass on the first of the refits' warnings that the fit itself did not give, whatever the figures in it."""
    known = re.sub(r"[\d.,]+", "", " ".join(parts.regression.optimum.notes if parts.regression else ()))
    if new := [line for line in cautions if re.sub(r"[\d.,]+", "", line) not in known]:
        warn(f"In a refit without one of the folds: {new[0]}")
