"""The clean, merged rows that every estimator works on, and the facts about them that outlast them."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self, TypeVar

import numpy as np
import pandas as pd

from jaxsurv.errors import DataError, name_rows
from jaxsurv.formula.covariates import Covariates
from jaxsurv.formula.design import Design
from jaxsurv.formula.response import UNKNOWN_CAUSE

_T = TypeVar("_T")
_MANY_AGES = 20  # which would not all match by chance
_RANKING_SHARES = np.linspace(0.1, 0.9, 5)  # units are ranked by their risk at these quantiles of the failures


@dataclass(frozen=True)
class StudyFacts:
    """A study's encoder, names, counts and ages. A full fit has them from its sample, and a shared file round ones.

    Attributes:
        formula: The formula as the user wrote it.
        covariates: Encodes new rows.
        time_name: The name of the time, for an axis.
        id_name: The column that `id=` named, if it named one.
        causes: The labels of the competing causes, if there are any.
        weight: The sum of the weights.
        units: The independent units among them. Only sampling weights make the two differ.
        has_sampling_weights: Whether the weights are such.
        has_repeats: Whether some subject failed more than once.
        first_entry: The least age at which observation began.
        event_ages: The distinct ages by which units were seen to have failed, in order.
        censoring_ages: Those at which the others were last seen.
        ranking_ages: The few at which units are ranked by their risk.
    """

    formula: str
    covariates: Covariates
    time_name: str
    id_name: str | None
    causes: list[Any]
    weight: float
    units: float
    has_sampling_weights: bool
    has_repeats: bool
    first_entry: float
    event_ages: np.ndarray
    censoring_ages: np.ndarray
    ranking_ages: np.ndarray

    @property
    def design(self) -> Design:
        return self.covariates.designs[0]

    @cached_property
    def exit_ages(self) -> np.ndarray:
        """Those of the events and the censorings together."""
        return np.union1d(self.event_ages, self.censoring_ages)

    @property
    def last_age(self) -> float:
        """Where the data end."""
        return float(np.r_[self.event_ages[-1:], self.censoring_ages[-1:]].max())


def require_rows(part: _T | None) -> _T:
    """A part of a fit that exists only while the fit has its rows."""
    if part is None:
        raise DataError(
            "This needs the fitted rows, and the file was saved with rows=False. Ask the fit that holds them. This one "
            "gives coefficients, predictions with limits, and its performance on new data."
        )
    return part


@dataclass(frozen=True)
class Sample:
    """The distinct rows that a fit used, in an order that does not depend on the table's.

    Attributes:
        formula: The formula as the user wrote it.
        lower: With `upper`, the interval that holds the lifetime. Equal ends are an exact time.
        upper: Infinite for a right-censored row.
        entry: The age at which observation began.
        x: The encoded covariates.
        weights: The total weight of each distinct row.
        counts: How many independent units share that weight. Only sampling weights make the two differ.
        covariates: How `x` was made.
        labels: The labels of the table's rows that were used.
        positions: The distinct row that each of those became.
        row_weights: The weight of each of those.
        robust: Whether errors must be sandwich or bootstrap errors: under sampling weights, or clusters.
        notes: How many rows were left out, without their labels, and the unit of durations.
        time_name: The name of the time, for an axis.
        clusters: Each distinct row's cluster, numbered from 0, if the formula has `cluster()`.
        in_service: The data's column of that name, for the rows that were used, if it holds booleans.
        ages_now: For a chart of returns, the age of each of those rows' lots. `in_service` then marks those at risk.
        covered_until: The age at which the warranty of each ends, if the chart says.
        causes: The labels of the competing causes, if there are any.
        cause: With `censored=`, each distinct row's position among them: -1 if censored, -2 if unknown.
        subjects: With `id=`, each distinct row's position among the `subject_labels`.
        subject_labels: The identifiers.
        truncation: The age by which each distinct row had to fail to be in the data, if that was given.
        rounding: For heaped times, how far on either side of an exact time a likelihood lets the failure lie.
        states: Among several states, those at each row's entry and end, or -1 if the unit was alive but not examined.
            The rows are then in the order of subject and time, and a failure is any change of state.
    """

    formula: str
    lower: np.ndarray
    upper: np.ndarray
    entry: np.ndarray
    x: np.ndarray
    weights: np.ndarray
    counts: np.ndarray
    covariates: Covariates
    labels: pd.Index
    positions: np.ndarray
    row_weights: np.ndarray
    robust: bool
    notes: list[str]
    time_name: str = "Time"
    clusters: np.ndarray | None = None
    in_service: np.ndarray | None = None
    ages_now: np.ndarray | None = None
    covered_until: np.ndarray | None = None
    causes: list[Any] = field(default_factory=list)
    cause: np.ndarray | None = None
    subjects: np.ndarray | None = None
    subject_labels: pd.Index | None = None
    truncation: np.ndarray | None = None
    rounding: np.ndarray | None = None
    states: np.ndarray | None = None

    @cached_property
    def study(self) -> StudyFacts:
        """All of these rows that predictions read."""
        event_ages, censoring_ages = np.unique(self.upper[self.failed]), np.unique(self.lower[~self.failed])
        id_name = None if self.subject_labels is None else self.subject_labels.name
        return StudyFacts(
            formula=self.formula,
            covariates=self.covariates,
            time_name=self.time_name,
            id_name=id_name if isinstance(id_name, str) else None,
            causes=self.causes,
            weight=float(self.weights.sum()),
            units=float(self.counts.sum()),
            has_sampling_weights=self.has_sampling_weights,
            has_repeats=self.has_repeats,
            first_entry=float(self.entry.min()),
            event_ages=event_ages,
            censoring_ages=censoring_ages,
            ranking_ages=np.quantile(event_ages if len(event_ages) else censoring_ages, _RANKING_SHARES),
        )

    def take(self, rows: np.ndarray) -> Self:
        """Some of the distinct rows, by their positions, with the table's rows that became them."""
        number = np.full(len(self.lower), -1)
        number[rows] = np.arange(len(rows))
        used = number[self.positions] >= 0
        return replace(
            self,
            lower=self.lower[rows],
            upper=self.upper[rows],
            entry=self.entry[rows],
            x=self.x[rows],
            weights=self.weights[rows],
            counts=self.counts[rows],
            cause=None if self.cause is None else self.cause[rows],
            subjects=None if self.subjects is None else self.subjects[rows],
            truncation=None if self.truncation is None else self.truncation[rows],
            rounding=None if self.rounding is None else self.rounding[rows],
            states=None if self.states is None else self.states[rows],
            labels=self.labels[used],
            positions=number[self.positions[used]],
            row_weights=self.row_weights[used],
            in_service=None if self.in_service is None else self.in_service[used],
            ages_now=None if self.ages_now is None else self.ages_now[used],
            covered_until=None if self.covered_until is None else self.covered_until[used],
            clusters=None if self.clusters is None else np.unique(self.clusters[rows], return_inverse=True)[1],
        )

    def with_seen_groups(self) -> Self:
        """The same rows, under random terms that have only their groups."""
        covariates, x, terms = self.covariates, self.x.copy(), []
        for term, numbers in zip(covariates.groups, covariates.group(self.x).T, strict=True):
            used, x[:, covariates.place(term.grouping).start] = np.unique(numbers, return_inverse=True)
            terms.append(term._replace(grouping=term.grouping.only(used)))
        return replace(self, x=x, covariates=replace(covariates, groups=terms)) if terms else self

    @property
    def families(self) -> np.ndarray | None:
        """The largest sets of rows that belong together: clusters, or else the finest groups, or else subjects."""
        if self.clusters is not None:
            return self.clusters
        groups = self.covariates.known_group(self.x)
        return self.subjects if groups[0] < 0 else groups

    @property
    def is_clustered_by_subject(self) -> bool:
        return self.clusters is not None and self.subjects is not None and np.array_equal(self.clusters, self.subjects)

    @cached_property
    def has_repeats(self) -> bool:
        """Whether some subject failed more than once."""
        if self.subjects is None or self.states is not None:
            return False
        return bool(np.bincount(self.subjects, self.failed).max() > 1)

    @property
    def exact(self) -> np.ndarray:
        return self.lower == self.upper

    @property
    def failed(self) -> np.ndarray:
        """Whether the event was seen to happen, at a known time or not."""
        return np.isfinite(self.upper)

    @property
    def bounded(self) -> np.ndarray:
        """Whether the row is left- or interval-censored."""
        return self.failed & ~self.exact

    @property
    def is_coupled(self) -> bool:
        """Whether the likelihood of competing causes fails to split by cause."""
        return bool(self.bounded.any() or np.any(self.cause == UNKNOWN_CAUSE))

    @property
    def last(self) -> np.ndarray:
        """The last finite time of each row."""
        return np.where(self.failed, self.upper, self.lower)

    @property
    def has_sampling_weights(self) -> bool:
        return self.robust and (self.clusters is None or not np.array_equal(self.counts, self.weights))

    @property
    def unit_weight(self) -> float:
        """The mean sampling weight, or 1 for counts."""
        return float(self.weights.sum() / self.counts.sum())

    @property
    def design(self) -> Design:
        return self.covariates.designs[0]

    @property
    def lacks_ids(self) -> bool:
        """Whether rows look like spells, with no `id=` to say whose: nearly all late ones start where another ended."""
        late = self.entry > 0
        if self.subjects is not None or not late.any():
            return False
        cluster = np.zeros(len(late)) if self.clusters is None else self.clusters
        keys = np.r_[self.entry[late], self.last] + 1j * np.r_[cluster[late], cluster]
        unmatched = np.bincount(np.unique(keys, return_inverse=True)[1], np.r_[self.counts[late], -self.counts])
        return bool(unmatched.clip(0).sum() <= (0.02 if self.clusters is None else 0.5) * self.counts[late].sum())

    @property
    def has_spells(self) -> bool:
        """Whether some subject has several rows.

        Without `id=`, whole ages can match by chance, so tied rows must also share a cluster or stand together.
        """
        if self.subjects is not None:
            return len(np.unique(self.subjects)) < len(self.positions)
        if not self.lacks_ids:
            return False
        entry, last = self.entry[self.positions], self.last[self.positions]
        continues = (entry == np.roll(last, 1)) | (entry == np.roll(last, -1))
        are_untied = len(np.unique(entry)) > max(_MANY_AGES, (entry > 0).sum() / 2)
        return self.clusters is not None or are_untied or bool(continues[entry > 0].mean() > 0.5)

    def require_right_censored(self, estimator: str, alternative: str) -> None:
        rows = self.bounded[self.positions]
        if rows.any():
            raise DataError(
                f"{estimator} needs exact or right-censored times, but there is left or interval censoring in "
                f"{name_rows(self.labels[rows])}. Use {alternative}."
            )

    def require_events(self, estimator: str) -> None:
        if not self.failed.any():
            raise DataError(f"There are no events, so {estimator} has nothing to fit. Check the event column.")
