"""Slips in a formula or its data that would otherwise give a confident wrong answer."""

from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.data.design import Design
from jaxsurv.data.expressions import restore_names
from jaxsurv.data.grouping import Grouping
from jaxsurv.data.sample import Sample
from jaxsurv.errors import first_few, name_rows, warn

_OUTLYING = 10  # times the range of all other values
_OLDEST = 20  # units whose ages show how far apart the oldest should be


def warn_of_outcome_as_covariate(outcome: list[str], covariates: list[str]) -> None:
    if both := [name for name in dict.fromkeys(outcome) if name in covariates]:
        warn(
            f"{first_few(both)} is on both sides of the formula, so the outcome predicts itself and the effects mean "
            "nothing. For an effect that changes with time, write tv(x) in spline_hazard."
        )


def warn_of_ancient_units(sample: Sample) -> None:
    """Name the few units that are far older than all others, by the spacing of the next oldest."""
    ages = np.where(sample.failed, np.maximum(sample.lower, sample.entry), sample.lower)
    top = np.unique(ages, return_counts=True)[0][:-5:-1]  # the counts make NumPy sort, which is quicker
    for count in range(len(top) - 1, 0, -1):
        if not 0 < 2 * top[count] < top[count - 1]:
            continue
        is_ancient = ages >= top[count - 1]
        is_rare, rows = 20 * (sample.counts @ is_ancient) < sample.counts.sum(), is_ancient[sample.positions]
        if is_rare and np.log(top[count - 1] / top[count]) > 10 * _tail_index(ages, sample.counts * ~is_ancient):
            warn(
                f"The age in {name_rows(sample.labels[rows])} reaches {top[0]:.6g}, and all others end by "
                f"{top[count]:.6g}. Check for a placeholder or a wrong date: one such unit can bend the whole curve."
            )
            return


def _tail_index(ages: np.ndarray, counts: np.ndarray) -> float:
    """Hill's estimate: the mean log ratio of the oldest ages to the next one below them. Tied ages stay together."""
    levels, at = np.unique(-ages, return_inverse=True)
    units = np.bincount(at, counts)
    below = np.searchsorted(np.cumsum(units), _OLDEST) + 1
    if below >= len(levels) or levels[below] == 0:
        return np.inf
    return np.average(np.log(levels[:below] / levels[below]), weights=units[:below])


def outlier_notes(sample: Sample, spreads: dict[int, float]) -> list[str]:
    """Name a value of a plain term that lies so far from the others that it decides the coefficient.

    `spreads` has, for each column of `x` to check, a usual distance between two of its values.
    """
    notes = []
    for name, (low, high) in sample.covariates.ranges.items():
        at = sample.design.terms.get(name, [])
        if len(at) != 1 or not high - low > _OUTLYING * spreads.get(at[0], np.inf):
            continue
        if (np.abs(sample.x[:1000, at[0]] - (low + high) / 2) < 0.4 * (high - low)).any():
            continue  # a value midway rules it out, which spares a pass over the rows
        for end in (low, high):
            is_end = sample.x[:, at[0]] == end
            others = sample.x[~is_end, at[0]]
            is_rare = 0 < 10 * (sample.counts @ is_end) < sample.counts.sum()
            if is_rare and 0 < _OUTLYING * np.ptp(others) < np.abs(others - end).min():
                notes.append(
                    f"{name} is {end:.6g} in {name_rows(sample.labels[is_end[sample.positions]])}, and otherwise from "
                    f"{others.min():.6g} to {others.max():.6g}, so that value all but decides its effect. If it stands "
                    f"for 'unknown', leave the cell empty. If it is real, use a logarithm or s({name})."
                )
    return notes


def warn_of_lone_clusters(sample: Sample) -> None:
    """The variance between clusters sees nothing of a group that lies in one cluster."""
    assert sample.clusters is not None
    design, clusters = sample.design, pd.Series(sample.clusters)
    if isinstance(design, Grouping):
        counts = clusters.groupby(sample.x[:, 0].astype(int)).nunique()
        lone = [design.names[group] for group in counts.index[counts == 1]]
    else:
        lone = [name for name, rows in levels_of(sample).items() if not np.ptp(sample.clusters[rows])]
    if lone:
        warn(
            f"All units with {first_few(lone, 3)} lie in one cluster, so their variance cannot be estimated, and "
            "limits and tests that involve them are far too confident. A group needs several clusters, and a "
            "cluster cannot also be a term."
        )
    elif clusters.max() < design.width - 1 and not design.smooths:
        warn(
            f"There are only {clusters.max() + 1} clusters for {design.width - 1} columns, so the errors are too small."
        )


def warn_of_dependent_events(sample: Sample) -> None:
    """A frailty takes the place of robust errors by subject, but one of wider groups allows nothing for the subject."""
    if sample.subjects is None or sample.clusters is not None or not (sample.covariates.groups and sample.has_repeats):
        return
    name = sample.covariates.groups.name
    if len(sample.covariates.groups.labels) <= sample.subjects.max():
        warn(
            f"Subjects fail repeatedly, and within a group of {name} their events are taken as independent, so limits "
            f"may be too narrow. Give the frailty to the subject, or add cluster({name})."
        )


def levels_of(sample: Sample, design: Design | None = None) -> dict[str, np.ndarray]:
    """The distinct rows of each category, or of each value of a two-valued column, in a design's terms."""
    design, levels = design or sample.design, dict[str, Any]()
    for term, at in design.terms.items():
        block = sample.x[:, sample.covariates.place(design)][:, at]
        known = next((each for factor, each in design.levels.items() if restore_names(factor) == term), None)
        if known is None and len(at) == 1 and len(values := pd.unique(block[:, 0])) == 2:
            levels |= {f"{design.names[at[0]]} = {value:g}": block[:, 0] == value for value in sorted(values)}
        elif known is not None and at and np.isin(block, (0, 1)).all():
            names = [design.names[i].removeprefix(term)[1:-1].removeprefix("T.") for i in at]
            for level in map(str, known):
                levels[f"{term} = {level}"] = (
                    block[:, names.index(level)] == 1 if level in names else ~block.any(axis=1)
                )
    return {name: rows for name, rows in levels.items() if rows.any()}
