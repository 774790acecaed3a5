"""The units that a forecast is for, and a fit's curves averaged over a population."""

from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv import caps
from jaxsurv.curves.family import CurveFamily
from jaxsurv.curves.fleet import Fleet
from jaxsurv.curves.new_groups import NewGroups
from jaxsurv.curves.populations import Population, PopulationCurves, pool
from jaxsurv.curves.queries import Query, Settings
from jaxsurv.errors import DataError, name_rows
from jaxsurv.formula.design import Design
from jaxsurv.formula.sample import Sample, StudyFacts
from jaxsurv.formula.selection import is_chart, read_covered_until, read_in_service
from jaxsurv.parts import Parts
from jaxsurv.questions.groups import known_groups_errors
from jaxsurv.tables.columns import sole_positions
from jaxsurv.tables.frames import (
    as_series,
    column,
    find_column,
    matching_columns,
    read_column,
    read_weights,
    shared_index,
)
from jaxsurv.tables.merging import distinct_rows

_ONE_ROW = "Pass one row for each subject, such as its first; the curves hold those values fixed."
_CLASSES = 200  # of like units, on which draws are evaluated
_EXACT = 30_000_000  # units times the steps of each one's own curve; beyond this the estimate itself is from classes


def own_units(
    parts: Parts, spans: np.ndarray, until: Any, by: Any, is_repaired: bool
) -> tuple[Fleet, pd.Series | None, list[str]]:
    """The fit's units that are still in service, the group of each, and notes on those that are not counted."""
    parts.require_all_rows("forecast for its own rows")
    parts.refuse_average("forecast for the fitted rows")
    if np.ndim(until) or isinstance(until, str):
        raise DataError("For the fit's own units, until is one age. With newdata and given, each can have its own.")
    sample, labels = parts.sample, parts.sample.labels
    ages = sample.last[sample.positions]
    alive = working = ~sample.failed[sample.positions]
    notes = [f"{note} They are not in this forecast either." for note in sample.notes if note.startswith("Left out")]
    if sample.subjects is not None and sample.subject_labels is not None and sample.in_service is not None:
        alive = sample.in_service & (working | is_repaired)
        labels = sample.subject_labels[sample.subjects[sample.positions]]
        if gone := len(sample.subject_labels) - alive.sum():
            notes.insert(0, f"{gone:,} of the {len(sample.subject_labels):,} subjects are no longer in service.")
    elif sample.in_service is not None and sample.ages_now is not None:
        ages = sample.ages_now
        alive = working & (sample.in_service | (ages < (until or 0)))
        if until is None and sample.covered_until is not None:
            until = sample.covered_until[alive]
        if gone := sample.row_weights @ (working & ~alive):
            notes.insert(0, f"Only the lots that are still covered are counted, and not the {gone:,.6g} older units.")
    elif sample.in_service is not None:
        alive = working & sample.in_service
        gone = sample.row_weights @ (working & ~alive)
        others = f", and not the {gone:,.6g} that left without a failure" if gone else ""
        notes.insert(0, f"Only the units marked in_service are counted{others}.")
    elif sample.lacks_ids:
        raise DataError(
            "Rows start where others end, as the spells of one unit do, so the fit cannot tell which units are in "
            "service. Say whose they are, as in Surv(start, stop, event, id=unit), or mark those in service in a "
            "column in_service."
        )
    rows = sample.positions[alive]
    units = Query("incidence", spans, sample.x[rows], ages[alive], labels[alive], True)
    groups = None if by is None else _fitted_groups(sample, by, labels)[alive]
    return _fleet(units, sample.row_weights[alive], until, pd.DataFrame(index=units.labels)), groups, notes


def given_units(
    parts: Parts, spans: np.ndarray, newdata: Any, given: Any, weights: Any, until: Any, by: Any
) -> tuple[Fleet, pd.Series | None]:
    """The units that the user describes, and the group of each."""
    if given is None:
        raise DataError(
            "A forecast needs the units' ages: pass given= as a column name or an array, or 0 for new units."
        )
    units = parts.query("incidence", spans, newdata, given, least=-np.inf)
    bare = pd.DataFrame(index=units.labels)
    frame = bare if newdata is None else parts.study.covariates.frame(newdata)
    counts = np.broadcast_to(read_weights(weights, frame if isinstance(weights, str) else bare), len(bare))
    if (marked := np.isinf(frame["upper"]) if is_chart(frame) else read_in_service(frame)) is not None:
        is_gone = ~np.asarray(marked) & (counts > 0) & (units.given > 0)
        if is_gone.any():
            remedy = "weights='at_risk'" if is_chart(frame) else "only the rows in service, or drop that column"
            raise DataError(
                f"in_service is false in {name_rows(units.labels[is_gone])}, yet every row of newdata would count as a "
                f"unit in service. Pass {remedy}."
            )
    if np.any(units.given) and (ids := _subjects_in(parts.study, frame)) is not None:
        ids = ids[counts > 0] if len(ids) == len(counts) else ids
        if len(again := ids.index[ids.duplicated() & ids.notna()]):
            raise DataError(
                f"{ids.name} repeats in {name_rows(again)}, and each row would count as a unit. Pass only the last "
                "spell of each subject in service, or no newdata for the fit's own."
            )
    if isinstance(by, str):
        by = frame[find_column(frame, by)].iloc[np.arange(len(bare)) % len(frame)].set_axis(bare.index)
    if until is None and len(frame) == len(bare):
        until = read_covered_until(frame)
    fleet = _fleet(units, counts, until, frame if isinstance(until, str) else bare)
    return fleet, None if by is None else _one_for_each(by, bare)


def new_groups(parts: Parts, newdata: Any, units: Query) -> Iterator[NewGroups]:
    """Those that the new data name, for each random term in which they name any."""
    covariates = parts.study.covariates
    if newdata is None or not covariates.groups:
        return
    frame = covariates.frame(newdata)
    places = [covariates.place(term.grouping).start for term in covariates.groups]
    for place, term in dict(zip(places, covariates.groups, strict=True)).items():
        is_new, names = units.x[:, place] < 0, term.grouping.columns
        if is_new.any() and all(matching_columns(frame.columns, name) for name in names):
            numbers = frame.groupby([find_column(frame, name) for name in names], observed=True, sort=False).ngroup()
            x = units.x.copy()
            x[:, [other for other in places if other != place]] = 0
            yield NewGroups(np.where(is_new, numbers.fillna(-1), -1), x)


def _subjects_in(study: StudyFacts, frame: pd.DataFrame) -> pd.Series | None:
    """The column of new data that the fit's `id=` named, if there is one."""
    name = study.id_name
    if name is None or not matching_columns(frame.columns, name):
        return None
    return column(frame, name).rename(name)


def split(groups: pd.Series) -> tuple[pd.Index, list[np.ndarray]]:
    """The groups' names, and the rows of each. Units without a group make one of their own."""
    codes, names = pd.factorize(groups, sort=True, use_na_sentinel=False)
    caps.require_count("The number of groups in by", len(names), 1, caps.GROUPS)
    name = "group" if groups.name is None else groups.name
    return pd.Index(names, name=name), [np.flatnonzero(codes == code) for code in range(len(names))]


def _fleet(units: Query, counts: np.ndarray, until: Any, frame: pd.DataFrame) -> Fleet:
    """A negative age is a unit that starts so much later."""
    ends = np.broadcast_to(np.inf if until is None else read_column(until, frame, "until"), len(counts))
    if (ends <= 0).any():
        raise DataError(f"until is the age up to which failures count, so it must be above 0, not {np.nanmin(ends):g}.")
    fleet = Fleet(replace(units, given=units.given.clip(0)), counts, (-units.given).clip(0), ends)
    if (missing := ~units.complete | np.isnan(counts + ends)).any():
        raise DataError(
            f"A value is missing in {name_rows(fleet.units.labels[missing])}, and the count would be too low without "
            "those units. Fill it in, or remove the rows."
        )
    if not fleet.counts.any():
        raise DataError(
            "There are no units in service to forecast for. Pass them as newdata, with their ages as given."
        )
    return fleet


def _one_for_each(by: Any, frame: pd.DataFrame) -> pd.Series:
    if np.ndim(by) != 1 or len(by) != len(frame):
        raise DataError(f"by must be the name of a column, or a group for each of the {len(frame):,} rows.")
    shared_index([frame, by], len(frame))
    return as_series(by, "by").rename(getattr(by, "name", None))


def _fitted_groups(sample: Sample, by: Any, labels: pd.Index) -> pd.Series:
    """The group of each fitted row, whose unit has these `labels`. Of its columns a fit keeps only the covariates."""
    covariates = sample.covariates
    if isinstance(by, pd.Series) and by.index.is_unique:
        is_by_subject = by.index.name is not None and by.index.name == labels.name
        for index in [labels] if is_by_subject else [sample.labels, labels]:
            if index.isin(by.index).all():
                return by.loc[index]
    if not isinstance(by, str):
        return _one_for_each(by, pd.DataFrame(index=sample.labels))
    if covariates.discrete and matching_columns(covariates.profiles, by):
        profiles = pd.DataFrame(covariates.profiles)
        matches = np.stack([np.isclose(sample.x, x, 1e-12, 0).all(axis=1) for x in covariates.encode(profiles)])
        if (matches.sum(axis=0) == 1).all():
            return profiles[find_column(profiles, by)].iloc[matches.argmax(axis=0)[sample.positions]]
    raise DataError(f"The fit has not kept the groups of {by!r}. Pass the column itself, as by=data[{by!r}].")


def read_population(parts: Parts, data: Any, weights: Any) -> tuple[pd.DataFrame, np.ndarray]:
    """The covariates and the weights of the rows that count. A subject with several spells counts once."""
    covariates = parts.study.covariates
    if data is None:
        raise DataError("average needs the population's covariates, such as the data that were fitted.")
    frame = covariates.frame(data)
    counts = read_weights(weights, frame)
    frame, counts = frame[counts != 0], counts[counts != 0]
    x = covariates.encode(frame)
    if (missing := np.isnan(x.sum(axis=1) + counts)).any():
        raise DataError(
            f"A value is missing in {name_rows(frame.index[missing])}, and the average would be another "
            "population's without those units. Fill it in, or remove the rows, as with "
            f"data.dropna(subset={covariates.columns})."
        )
    if not len(frame):
        raise DataError("The population has no row with a positive weight.")
    if (subjects := _subjects(parts, frame, x)) is not None:
        first = _first_spells(subjects, np.column_stack([x, counts]), frame.index)
        frame, counts = frame[first], counts[first]
    groups = [name for name in covariates.optional_columns if matching_columns(frame.columns, name)]
    columns = {name: frame[find_column(frame, name)].array.copy() for name in (*covariates.columns, *groups)}
    return pd.DataFrame(columns, pd.RangeIndex(len(frame))), counts


def _subjects(parts: Parts, frame: pd.DataFrame, x: np.ndarray) -> np.ndarray | None:
    """The subject of each row: by the column of `id=`, or as it was fitted if these are the fitted rows."""
    if (ids := _subjects_in(parts.study, frame)) is not None:
        codes = pd.factorize(ids)[0]
        return np.where(codes < 0, -1 - np.arange(len(codes)), codes)
    if parts.rows is None or not parts.sample.has_spells:
        return None
    sample = parts.sample
    at = np.arange(len(frame)) if frame.index.equals(sample.labels) else sole_positions(sample.labels, frame.index)
    rows = sample.positions[at[at >= 0]]
    if (at >= 0).mean() < 0.9 or not np.allclose(x[at >= 0], sample.x[rows]):
        return None
    if sample.subjects is not None:
        subjects = -1 - np.arange(len(frame))
        subjects[at >= 0] = sample.subjects[rows]
        return subjects
    if sample.take(np.unique(rows)).has_spells:
        raise DataError(
            f"The rows are spells, and the average would count each as a subject. {_ONE_ROW} Or say whose they are, "
            "as in Surv(start, stop, event, id=subject)."
        )
    return None


def _first_spells(subjects: np.ndarray, values: np.ndarray, labels: pd.Index) -> np.ndarray:
    """Marks each subject's first row, if all its rows have the same values."""
    _, first, which = np.unique(subjects, return_index=True, return_inverse=True)
    if (changed := ~np.isclose(values, values[first[which]], rtol=1e-12).all(axis=1)).any():
        raise DataError(
            f"A subject has several rows, whose covariates or weights change in {name_rows(labels[changed])}, so it "
            f"has no one curve. {_ONE_ROW}"
        )
    return first[which] == np.arange(len(subjects))


def averaged(parts: Parts, population: pd.DataFrame, weights: np.ndarray) -> Parts:
    """The parts of a fit whose curves are the means of this fit's over the population."""
    inner, family, first = parts.study.covariates, parts.family, parts.study.first_entry
    settings = Settings([Design("1")], {}, False, settable=[*inner.columns, *inner.optional_columns])

    errors = known_groups_errors(parts) if set(inner.optional_columns) & set(population) else None

    @lru_cache(maxsize=16)
    def units(number: int) -> tuple[np.ndarray, np.ndarray]:
        """The population's distinct encoded rows under a setting, and the weight of each."""
        setting = list(settings.seen)[number]
        x = inner.encode(population.assign(**{name: [value] * len(population) for name, value in setting}))
        if np.isnan(x).any():
            raise DataError(f"With {dict(setting)} some covariate of the population is undefined.")
        distinct, positions = distinct_rows(list(x.T))
        x, totals = x[distinct], np.bincount(positions, weights)
        if family.features and len(x) * family.row_cost > _EXACT and len(x) > 20 * _CLASSES:
            return pool(x, totals, family.features(x), 10 * _CLASSES)[:2]
        return x, totals

    @lru_cache(maxsize=16)
    def classes(number: int) -> tuple[np.ndarray, np.ndarray]:
        x, totals = units(number)
        if family.features and len(x) > 2 * _CLASSES:
            return pool(x, totals, family.features(x), _CLASSES)[:2]
        return x, totals

    def as_units(query: Query) -> tuple[CurveFamily, Query] | None:
        each = [units(int(number))[0] for number in query.x[:, 0]]
        return (family, replace(query, x=np.vstack(each))) if each and all(len(x) == 1 for x in each) else None

    def curves(estimates: np.ndarray, x: np.ndarray) -> PopulationCurves:
        numbers = x[:, 0].astype(int).tolist()
        each = [Population(family, estimates, *units(at), partial(classes, at), errors, first) for at in numbers]
        return PopulationCurves(each)

    def review(query: Query, values: np.ndarray) -> np.ndarray:
        """The fit's own review, as if each population were its most common unit."""
        if query.what == "cumulative_hazard":
            family.require_all_causes("cumulative hazard of a population")
        common = [x[counts.argmax()] for x, counts in map(units, np.nan_to_num(query.x[:, 0]).astype(int).tolist())]
        return family.review(replace(query, x=np.reshape(common, (-1, inner.width))), values)

    def members(query: Query) -> list[tuple[np.ndarray, np.ndarray]]:
        return list(map(classes, query.x[:, 0].astype(int).tolist()))

    def unseen(query: Query) -> np.ndarray:
        assert family.unseen
        means = []
        for row, (x, counts) in enumerate(members(query)):
            means.append(np.average(family.unseen(replace(query.take(np.full(len(x), row)), x=x)), 1, counts))
        return np.stack(means, axis=1)

    title = f"{family.title}: population average"
    averages = replace(family, title=title, curves=curves, row_cost=0, review=review, features=None, as_units=as_units)
    averages = replace(averages, unseen=unseen if family.unseen else None, members=members)
    return Parts(replace(parts.study, covariates=settings), parts.estimates, averages, parts.uncertainty, rows=None)
