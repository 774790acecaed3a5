"""Cross-validation: each of a fit's rows as a refit without it predicts it."""

import re
from dataclasses import replace

import numpy as np

from jaxsurv import caps
from jaxsurv.data.expressions import restore_names
from jaxsurv.data.grouping import FrailtyGroups, Grouping
from jaxsurv.data.merging import distinct_rows
from jaxsurv.data.sample import Sample
from jaxsurv.errors import ConvergenceError, DataError, heard, warn
from jaxsurv.parts import Parts, parts_of
from jaxsurv.questions.held_out import HeldOut, slope_time, with_clusters
from jaxsurv.runtime.progress import progress
from jaxsurv.uncertainty.bootstrap import generator

MOST_FOLDS = 100


def out_of_fold(parts: Parts, times: np.ndarray, folds: int, seed: int) -> HeldOut:
    """A distinct row whose units fall into several folds has an entry for each."""
    parts.require_all_rows("cross-validate")
    sample = parts.sample
    shares = _deal(sample, caps.require_count("folds", folds, 2, MOST_FOLDS), generator(seed))
    asked, each, cautions = np.r_[times, [slope_time(parts, times)] * (not len(times))], [], []
    with progress("Cross-validation", "fit", len(shares)) as advance:
        for number, share in enumerate(shares, 1):
            try:
                with heard() as messages:
                    refit = _refit(parts, 1 - share)
            except (ConvergenceError, DataError) as error:
                raise type(error)(f"The refit without fold {number} of {len(shares)} failed. {error}") from None
            cautions += [line for message in messages for line in message.split("\n")]
            held_out = _with_known_levels(in_new_groups(_part(sample, share)), _part(sample, 1 - share))
            each.append(HeldOut.of(refit, held_out, asked))
            advance(1)
    _warn_of_new(parts, cautions)
    fold, rows = np.nonzero(shares)
    whole = sample.take(rows)
    whole = replace(whole, weights=whole.weights * shares[fold, rows], counts=whole.counts * shares[fold, rows])
    columns = zip(*(held[3:] for held in each), strict=True)
    joined = (None if arrays[0] is None else np.concatenate(arrays) for arrays in columns)
    held = HeldOut(with_clusters(whole, whole.families), each[0].cause, fold, *joined)  # type: ignore[arg-type]
    return held._replace(hazards=held.hazards[:, : len(times)])


def _deal(sample: Sample, folds: int, rng: np.random.Generator) -> np.ndarray:
    """The share of each distinct row that is in each fold. Each kind of outcome is spread evenly over them."""
    order = np.lexsort([*sample.x.T, sample.entry, sample.upper, sample.lower])  # whatever the unit of time
    if (family := sample.families) is None:
        family, units = np.argsort(order), np.maximum(sample.counts[order].round(), 1).astype(int)
        is_grouped = isinstance(sample.design, Grouping)
        stratum = sample.x[:, 0] if is_grouped else sample.covariates.stratum(sample.x)
        kinds = [(sample.failed if sample.cause is None else sample.cause)[order], stratum[order]]
    else:
        units, kinds = np.ones(family.max() + 1, int), [np.bincount(family, sample.failed)]
    dealt, single = np.zeros((len(units), folds)), units == 1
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
    if np.isnan(estimates := rows.refit((rows.sample.weights * share)[None], None)).any():
        raise ConvergenceError("Some group has too few units to be left out in turn. Merge it with another.")
    return replace(parts, estimates=estimates)


def in_new_groups(sample: Sample) -> Sample:
    """The same rows, as if the groups of a frailty were unknown."""
    x, covariates = sample.x.copy(), sample.covariates
    for part in covariates.parts:
        if isinstance(part, FrailtyGroups):
            x[:, covariates.place(part)] = -1
    return replace(sample, x=x)


def _with_known_levels(sample: Sample, fitted: Sample) -> Sample:
    """The same rows, in which a category that the `fitted` rows lack has the mean effect of those that they have."""
    x, covariates = sample.x.copy(), sample.covariates
    for design in covariates.designs:
        for factor in design.levels:
            if columns := [covariates.place(design).start + at for at in design.terms.get(restore_names(factor), [])]:
                seen = fitted.x[:, columns]
                level = distinct_rows(list(np.vstack([seen, x[:, columns]]).T))[1]
                is_new = ~np.isin(level[len(seen) :], level[: len(seen)])
                x[np.ix_(is_new, columns)] = np.average(seen, axis=0, weights=fitted.weights)
    return replace(sample, x=x)


def _warn_of_new(parts: Parts, cautions: list[str]) -> None:
    """Pass on the first of the refits' warnings that the fit itself did not give, whatever the figures in it."""
    own = re.sub(r"[\d.,]+", "", " ".join(parts.regression.optimum.notes if parts.regression else ()))
    if new := [line for line in cautions if re.sub(r"[\d.,]+", "", line) not in own]:
        warn(f"In a refit without one of the folds: {new[0]}")
