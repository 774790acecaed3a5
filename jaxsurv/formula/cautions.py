"""Slips in a formula or its data, and heaped times, that would otherwise give a confident wrong answer."""

import ast
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.errors import DataError, first_few, name_rows, warn
from jaxsurv.formula.design import Design, Grouping
from jaxsurv.formula.sample import Sample
from jaxsurv.formula.syntax import hide_backticks, parse, restore_backticks, restore_names
from jaxsurv.tables.columns import as_level

_OUTLYING = 10  # times the range of all other values
_OLDEST = 20  # units whose ages show how far apart the oldest should be
_HEAP_UNITS = 4  # the least failures at one time that make a heap
_HEAP_SHARE = 0.01  # and their least share of all failures
_COARSE = 0.25  # the width of a heap's cell in log time, in standard deviations, at which a smooth model can see it
_TOO_MANY = 0.15  # the share of the failures in such heaps from which it grows a spike at each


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
        is_rare = 20 * (sample.counts @ is_ancient) < sample.counts.sum()
        rows = is_ancient[sample.positions]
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
    design = sample.design
    clusters = pd.Series(sample.clusters)
    if isinstance(design, Grouping):
        counts = clusters.groupby(sample.x[:, 0].astype(int)).nunique()
        lone = [design.names[group] for group in counts.index[counts == 1]]
    else:
        lone = [name for name, rows in levels_of(sample).items() if not np.ptp(sample.clusters[rows])]
    if lone:
        warn(
            f"All units with {first_few(lone, 3)} lie in one cluster, so no data show how such clusters differ. "
            "Limits and tests that involve them are about that cluster, not about others like it. A group needs "
            "several clusters."
        )
    elif clusters.max() < design.width - 1 and not design.smooths:
        warn(
            f"There are only {clusters.max() + 1} clusters for {design.width - 1} columns: too few to show how the "
            "errors of all those go together, so do not trust a test of many at once."
        )


def warn_of_dependent_events(sample: Sample) -> None:
    """A frailty takes the place of robust errors by subject, but one of wider groups allows nothing for the subject."""
    if sample.subjects is None or sample.clusters is not None or not (sample.covariates.groups and sample.has_repeats):
        return
    finest = sample.covariates.groups[-1].grouping
    name = finest.name
    if len(finest.labels) <= sample.subjects.max():
        warn(
            f"Subjects fail repeatedly, and within a group of {name} their events are taken as independent, so limits "
            f"may be too narrow. Give the frailty to the subject, or add cluster({name})."
        )


def levels_of(sample: Sample, design: Design | None = None) -> dict[str, np.ndarray]:
    """The distinct rows of each category, or of each value of a two-valued column, in a design's terms."""
    design = design or sample.design
    levels: dict[str, np.ndarray] = {}
    for term, at in design.terms.items():
        block = sample.x[:, sample.covariates.place(design)][:, at]
        known = next((each for factor, each in design.levels.items() if restore_names(factor) == term), None)
        if known is None and len(at) == 1 and len(values := pd.unique(block[:, 0])) == 2:
            levels |= {f"{design.names[at[0]]} = {value:g}": block[:, 0] == value for value in sorted(values)}
        elif known is not None and at and np.isin(block, (0, 1)).all():
            names = [design.names[i].removeprefix(term)[1:-1].removeprefix("T.") for i in at]
            for level in map(str, known):
                levels[f"{term} = {level}"] = (
                    block[:, names.index(level)] == 1 if level in names else ~np.any(block, axis=1)
                )
    return {name: rows for name, rows in levels.items() if rows.any()}


def spread_heaps(sample: Sample, censored: Any = None) -> tuple[Sample, list[str]]:
    """The sample with each heaped failure anywhere up to half-way to the next heap, and a note if there is one.

    `censored` is as for `competing_risks`, if the formula's events are labels.
    """
    exact = np.flatnonzero(sample.exact)
    times, position = np.unique(sample.lower[exact], return_inverse=True)
    counts = np.bincount(position, sample.counts[exact])
    failures = sample.counts @ sample.failed
    is_heap = counts >= max(_HEAP_UNITS, _HEAP_SHARE * failures)
    if len(times) < 2 or counts[is_heap].sum() < _TOO_MANY * failures:
        return sample, []
    # Where nearly all times are heaps, the rare ones lie on the same grid.
    is_heap |= (
        counts[is_heap].sum() > 0.9 * counts.sum()
        and np.diff(times).min() > 0.8 * np.diff(times[is_heap], prepend=0).min()
    )
    heaps = times[is_heap]
    gaps = np.diff(times[is_heap], prepend=0)
    halves = np.minimum(gaps, np.r_[gaps[1:], np.inf]) / 2
    seen = np.log(sample.last)
    spread = np.sqrt(np.cov(seen[sample.failed], aweights=sample.counts[sample.failed], ddof=0))
    is_coarse = np.log((heaps + halves) / (heaps - halves)) > _COARSE * spread
    if counts[is_heap][is_coarse].sum() < _TOO_MANY * failures:
        return sample, []
    rounding, widths = np.zeros(len(sample.lower)), np.zeros(len(times))
    widths[is_heap] = halves
    rounding[exact] = widths[position]
    step = float(np.quantile(2 * halves, 0.5, weights=counts[is_heap], method="inverted_cdf"))
    up, down = _intervals(sample.formula, f"{step:.4g}", times[0] < step * 0.999, censored)
    advice = f"If they were rounded up, the limits may miss: write {up}. If they were rounded down, write {down}."
    if sample.formula.lstrip().startswith("State("):
        advice = "If they are the times of visits, take the state out of exact."
    where = f"only {len(heaps)} distinct times" if len(heaps) > 1 else f"the time {heaps[0]:.6g}"
    return replace(sample, rounding=rounding), [
        f"{counts[is_heap].sum() / failures:.0%} of the failures fall on {where}, so these "
        f"look rounded. Each was taken to lie within about {step / 2:.4g} either side of its time. {advice}"
    ]


def _intervals(formula: str, step: str, is_floored: bool, censored: Any) -> tuple[str, str]:
    """The responses for times that were rounded up, and down."""
    time = "time"
    event = "event"
    rest = []
    with suppress(DataError):
        call = parse(hide_backticks(formula.partition("~")[0]))
        if isinstance(call, ast.Call) and ast.unparse(call.func).endswith("Surv"):
            named = {keyword.arg: ast.unparse(keyword.value) for keyword in call.keywords}
            words = [
                *map(ast.unparse, call.args),
                *(named.pop(key) for key in ("time", "time2", "event") if key in named),
            ]
            rest = [*(f"entry={start}" for start in words[:-2]), *(f"{key}={value}" for key, value in named.items())]
            time, event = words[-2:] if len(words) > 1 else (words[0], "")

    if censored is not None:
        label = next((each.removeprefix("cause=") for each in rest if each.startswith("cause=")), event)
        rest, event = list(dict.fromkeys([*rest, f"cause={label}"])), _is_a_cause(label, censored)

    def if_failed(age: str, otherwise: str) -> str:
        return f"np.where({event}, {age}, {otherwise})" if event else age

    earlier = f"np.maximum({time} - {step}, 0)" if is_floored else f"{time} - {step}"
    ends = (if_failed(earlier, time), if_failed(time, "np.inf")), (time, if_failed(f"{time} + {step}", "np.inf"))
    up, down = (restore_backticks(f"Interval({', '.join([*pair, *rest])})") for pair in ends)
    return up, down


def _is_a_cause(label: str, censored: Any) -> str:
    """The test that a label is none of those of censoring."""
    marks = list(censored) if pd.api.types.is_list_like(censored) else [censored]
    tests = [
        f"pd.notna({label})" if pd.isna(mark) or mark == "" else f"{label} != {as_level(mark)!r}" for mark in marks
    ]
    return tests[0] if len(tests) == 1 else " & ".join(f"({test})" for test in tests)
