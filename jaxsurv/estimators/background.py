"""`background=`: who takes it, and whether the rows and the life table can belong together."""

import functools
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import ParamSpec, TypeVar

import numpy as np

from jaxsurv.errors import ConvergenceError, DataError, first_few, name_rows, warn
from jaxsurv.fit.background import deaths_by_row, telling_failures
from jaxsurv.formula.background import age_limit, require_reached, year_limit
from jaxsurv.formula.cautions import levels_of
from jaxsurv.formula.life_tables import OLDEST, YEARS_IN
from jaxsurv.formula.sample import Sample

P = ParamSpec("P")
T = TypeVar("T")

_CLEAR = 3.0  # standard errors between the deaths that were seen and those expected
_BRIEF = 0.1  # years of follow-up, in which a life table can hardly matter
_SPARE_DEATHS = 8
_SIMPLER = "The simplest model is parametric_aft with family='exponential' and few terms."


def without_background(estimator: Callable[P, T]) -> Callable[P, T]:
    """For an estimator that takes no life table: say which do."""

    @functools.wraps(estimator)
    def fit(*args: P.args, **kwargs: P.kwargs) -> T:
        if "background" in kwargs:
            refuse_background(estimator.__name__)
        return estimator(*args, **kwargs)

    return fit


def refuse_background(estimator: str) -> None:
    raise DataError(
        f"{estimator} takes no background. A life table is added to one smooth hazard of death, so it belongs to "
        "spline_hazard, parametric_aft and mixture_aft."
    )


@contextmanager
def fitting_an_excess(sample: Sample) -> Iterator[None]:
    """Check the rows against any life table, and say so if that is why the fit inside has no maximum."""
    if sample.covariates.background is None:
        yield
        return
    _require_same_clock(sample)
    _require_covered(sample)
    each = deaths_by_row(sample)
    observed, expected = each.sum(axis=1)
    counts = _counts(sample)
    if _surplus(observed, expected) < -_CLEAR:
        raise DataError(
            f"{counts} The model can only add to its hazard. Check unit= and the ages, and that the events are deaths "
            "of any cause. For people who are healthier than the population, scale the table's rates down."
        )
    if healthier := [name for name, rows in levels_of(sample).items() if _surplus(*each @ rows) < -_CLEAR]:
        raise DataError(
            f"Those with {first_few(healthier)} die clearly less than the life table expects, and the model can only "
            "add to its hazard. Give them lower rates of their own, with life_table(by=), or fit them without it."
        )
    try:
        yield
    except ConvergenceError as error:
        if _surplus(observed, expected) > 2 * _CLEAR:
            raise
        remedy = _SIMPLER if observed > expected else "The table alone then describes these lives."
        raise ConvergenceError(f"{counts} That leaves too small an excess to fit this model to. {remedy}") from error


def small_excess(sample: Sample, edf: float) -> list[str]:
    """A note, if the deaths beyond the expected ones are too few for so many degrees of freedom."""
    if sample.covariates.background is None or telling_failures(sample) >= edf + max(edf, _SPARE_DEATHS):
        return []
    return [
        f"{_counts(sample)} So small an excess hardly fixes {edf:.3g} parameters: limits are rough, and lives past the "
        f"data rest on an assumed shape. {_SIMPLER}"
    ]


def _counts(sample: Sample) -> str:
    observed, expected = deaths_by_row(sample).sum(axis=1)
    return f"There are {observed:,.0f} deaths, and the life table alone expects {expected:,.1f}."


def _surplus(observed: float, expected: float) -> float:
    """In standard errors."""
    return 2 * (np.sqrt(observed) - np.sqrt(expected))


def _unit_in(name: str) -> str | None:
    """The unit that a column's name states, as `os_months` does. An expression may have changed it."""
    if name.endswith(" (days)"):  # which durations are read in
        return "days"
    units = [unit for unit in YEARS_IN if unit in re.split(r"[_\d]", name.lower())]
    return units[0] if len(units) == 1 and name.isidentifier() else None


def _require_same_clock(sample: Sample) -> None:
    covariates = sample.covariates
    assert covariates.background and covariates.background.table
    table = covariates.background.table
    places, years = sample.x[:, covariates.place(covariates.background)], YEARS_IN[table.unit]
    age = places[:, 0]

    def named(rows: np.ndarray) -> str:
        return name_rows(sample.labels[rows[sample.positions]])

    if (unit := _unit_in(sample.time_name)) not in (None, table.unit):
        raise DataError(
            f"The times are called {sample.time_name!r}, but the life table takes them to be in {table.unit}. "
            f"Pass life_table(unit={unit!r}), or rename the column if they are in {table.unit}."
        )
    if sample.has_repeats:
        raise DataError("A life table counts deaths, but some subjects fail more than once. Leave out background=.")
    if not sample.failed.any():
        raise DataError("There are no deaths, so there is no excess over the life table to fit.")
    if np.mean((sample.entry > 0) & (age > 1) & (np.abs(sample.entry * years - age) <= 1)) > 0.9:
        raise DataError(
            f"The times seem to be ages, as the entries equal {table.age}. The life table needs the values at time 0, "
            f"which is then birth: make {table.age} 0, and any year that of birth. Or count time from the entry."
        )
    if (too_old := age + sample.lower * years > max(OLDEST, table.ages[-1])).any():
        raise DataError(
            f"With times in {table.unit}, {table.age} plus the time lived is over {OLDEST:g} years in "
            f"{named(too_old)}. Give the unit of the times as life_table(unit=), and {table.age} at time 0."
        )
    if sample.subjects is not None:
        first = np.unique(sample.subjects, return_index=True)[1][sample.subjects]
        if (changed := ~np.isclose(places[:, :2], places[first, :2], rtol=0, atol=0.01).all(axis=1)).any():
            clocks = " or ".join(filter(None, [table.age, table.year]))
            raise DataError(
                f"{clocks} changes within a subject in {named(changed)}. The life table needs its value at time 0 in "
                "every spell, and adds the time itself."
            )
    if sample.last.max() * years < _BRIEF:
        warn(
            f"With times in {table.unit}, nobody is followed for more than {sample.last.max() * years:.2g} years, so "
            "the life table adds almost nothing. If the times are in another unit, give it as life_table(unit=)."
        )


def _require_covered(sample: Sample) -> None:
    """The table's last rates go on. That suits the end of a follow-up, but not the whole of one."""
    covariates = sample.covariates
    assert covariates.background and covariates.background.table
    table = covariates.background.table
    clocks, years = sample.x[:, covariates.place(covariates.background)][:, :2].T, YEARS_IN[table.unit]
    entry = sample.entry
    if sample.subjects is not None:
        first = np.full(sample.subjects.max() + 1, np.inf)
        np.minimum.at(first, sample.subjects, entry)
        entry = first[sample.subjects]

    def named(rows: np.ndarray) -> str:
        return name_rows(sample.labels[rows[sample.positions]])

    age, year = clocks + entry * years
    require_reached(table, age, named)
    if (late := year >= year_limit(table)).any():
        raise DataError(
            f"The life table ends in {table.years[-1]:g}, but those in {named(late)} start as late as "
            f"{np.floor(year.max()):g}. Add the rates of the later years. If the last ones are meant to hold, repeat "
            "them for those years."
        )
    age, year = clocks + sample.lower * years
    ends = (table.age, table.ages, age, age_limit(table)), (table.year, table.years, year, year_limit(table))
    for name, starts, reached, limit in ends:
        if (past := reached > limit).any():
            warn(
                f"The life table ends at {name} {starts[-1]:g}, but those in {named(past)} are followed up to "
                f"{np.floor(reached.max()):g}. Its last rates stand for that time. Add the later ones."
            )
