"""Counting the units behind a value, round numbers that are no unit's own, and the fits that are refused."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NoReturn, Self

import numpy as np
from numpy.typing import ArrayLike

from jaxsurv.errors import DataError, first_few
from jaxsurv.fit.problem import Optimum
from jaxsurv.formula.design import Design, Grouping
from jaxsurv.formula.groups import FrailtyGroups, Slopes
from jaxsurv.formula.sample import Sample
from jaxsurv.formula.syntax import restore_names
from jaxsurv.formula.terms import parse_terms

FEWEST = 5  # units behind anything that a file holds
_MANY_FAMILIES, _SMALL_FAMILY = 30, 10
_SMALLEST_STUDY = 20
MERGE = "Merge small groups, or leave out their rows, and fit again."


def roundest(low: float, high: float, avoided: np.ndarray | None = None) -> float:
    """The number with the fewest digits from `low` to `high`, other than the sorted `avoided` ones.

    Among values in whole days, a dodge would show that somebody has the day that was dodged. So there the number always
    lies half a day off a round one.
    """
    if low == high:
        return float(low)
    if avoided is None:
        avoided = np.zeros(0)
    tie = 1e-7 * (high - low)
    shift = min(_resolution(avoided), to_digits(high - low, 1) / 2) / 2
    top = math.ceil(math.log10(max(abs(low), abs(high), shift)))
    for exponent, factor in ((exponent, factor) for exponent in range(top, top - 16, -1) for factor in (5, 2, 1)):
        step = factor * 10.0**exponent
        multiples = range(math.ceil((low - shift - tie) / step), math.floor((high - shift + tie) / step) + 1)
        values = [float(f"{float(f'{factor * multiple}e{exponent}') + shift:.15g}") for multiple in multiples]
        for value in sorted(values, key=lambda value: abs(value - (low + high) / 2)):
            if np.searchsorted(avoided, value - tie) == np.searchsorted(avoided, value + tie, side="right"):
                return value
    return (low + high) / 2


def _resolution(values: np.ndarray) -> float:
    """The last decimal place that most of the values use, or 0 if they were not rounded."""
    for places in range(4):
        if 2 * (np.abs(values - values.round(places)) < 1e-9).sum() > len(values):
            return 10.0**-places
    return 0.0


def near(value: float, reach: float, avoided: np.ndarray | None = None) -> float:
    return roundest(value - reach, value + reach, avoided)


def to_digits(values: ArrayLike, digits: int) -> np.ndarray:
    """With so many significant digits."""
    return np.vectorize(lambda value: float(f"{value:.{digits}g}"), otypes=[float])(values)


def round_knots(knots: np.ndarray, kept: Iterable[float], avoided: np.ndarray) -> np.ndarray:
    """Rising knots as round numbers. The ends move outwards but keep their sign, and those among the `kept` stay."""
    gaps = np.diff(knots)
    kept = [0, *kept]
    avoided = np.union1d(avoided, knots)
    before, after = np.minimum(gaps[[0, -1]] / 2, np.ptp(knots) / 25)
    reach = np.minimum(np.minimum(gaps[:-1], gaps[1:]) / 20, np.ptp(knots) / 100)
    lows = np.r_[knots[0] - before, knots[1:-1] - reach, knots[-1]]
    highs = np.r_[knots[0], knots[1:-1] + reach, knots[-1] + after]
    if knots[0] > 0:
        lows[0] = max(lows[0], 0)
    rounded = [roundest(low, high, avoided) for low, high in zip(lows, highs, strict=True)]
    return np.where(np.isclose(knots[:, None], kept, 1e-12, 0).any(axis=1), to_digits(knots, 12), rounded)


@dataclass(frozen=True)
class Held:
    """Some values, each with the unit that holds it.

    Attributes:
        values: The values.
        unit: The number of each one's unit. A unit may hold several.
        counts: How many identical units that number stands for.
    """

    values: np.ndarray
    unit: np.ndarray
    counts: np.ndarray

    @classmethod
    def of(cls, sample: Sample, values: np.ndarray) -> Self:
        """A value for each distinct row."""
        return cls(values, _unit_numbers(sample), sample.counts)

    @classmethod
    def times_of(cls, sample: Sample, rows: np.ndarray | slice = slice(None)) -> Self:
        """Every entry and end of some rows."""
        held = cls.of(sample, sample.lower)[rows]
        ends = (sample.entry, sample.lower, sample.last)
        return cls(np.concatenate([each[rows] for each in ends]), np.tile(held.unit, 3), np.tile(held.counts, 3))

    def __getitem__(self, rows: np.ndarray | slice) -> Self:
        return type(self)(self.values[rows], self.unit[rows], self.counts[rows])

    def __neg__(self) -> Self:
        return self.having(-self.values)

    def having(self, values: np.ndarray) -> Self:
        """The same units with other values."""
        return type(self)(values, self.unit, self.counts)

    @property
    def units(self) -> float:
        return float(self.counts[np.unique(self.unit, return_index=True)[1]].sum())

    @cached_property
    def tally(self) -> tuple[np.ndarray, np.ndarray]:
        """The distinct values, and the units that hold each."""
        distinct, position = np.unique(self.values, return_inverse=True)
        first = np.unique(position * (self.unit.max(initial=0) + 1) + self.unit, return_index=True)[1]
        return distinct, np.bincount(position[first], self.counts[first])

    @property
    def rare(self) -> np.ndarray:
        return self.tally[0][self.tally[1] < FEWEST]

    @property
    def common(self) -> np.ndarray:
        return self.tally[0][self.tally[1] >= FEWEST]

    def reached_by(self, units: ArrayLike) -> np.ndarray:
        """The least value that so many units are at or below, each counted at its least."""
        order = np.argsort(self.values, kind="stable")
        first = order[np.sort(np.unique(self.unit[order], return_index=True)[1])]
        return self.values[first].take(np.searchsorted(np.cumsum(self.counts[first]), units), mode="clip")

    def inner_edge(self, avoided: np.ndarray) -> float:
        """In place of the least value: a round one that `FEWEST` units are at or below."""
        fifth, tenth, middle = self.reached_by([FEWEST, 2 * FEWEST, self.units / 2])
        if fifth in self.common:
            return float(fifth)
        reach = max(tenth - fifth, (middle - fifth) / 25)
        if reach == 0:
            reach = abs(fifth) / 25
        return roundest(fifth, fifth + reach, np.union1d(avoided, self.rare))

    def outer_edge(self, avoided: np.ndarray) -> float:
        """Or a round one below them all, by up to as much as the first `FEWEST` units spread."""
        least = self.values.min()
        fifth, middle = self.reached_by([FEWEST, self.units / 2])
        if least in self.common:
            return float(least)
        return roundest(least - max(fifth - least, (middle - least) / 25), least, np.union1d(avoided, self.rare))


def _unit_numbers(sample: Sample) -> np.ndarray:
    """The subjects. Without `id=`, clusters of spells and many small families may well be patients too."""
    if sample.subjects is not None:
        return sample.subjects
    families = sample.families
    if families is not None:
        count = families.max() + 1
        if sample.lacks_ids or count >= max(_MANY_FAMILIES, sample.counts.sum() / _SMALL_FAMILY):
            return families
    return np.arange(len(sample.counts))


def refuse(reason: str, remedy: str) -> NoReturn:
    raise DataError(f"With rows=False a file may describe no fewer than {FEWEST} units, but {reason}. {remedy}")


def require_enough_units(sample: Sample, optimum: Optimum | None) -> None:
    """For the model of one cause."""
    if sample.lacks_ids and sample.families is None:
        refuse(
            "the rows look like spells, so the units cannot be counted",
            "Say whose they are, as in Surv(start, stop, event, id=patient).",
        )
    only_summary = "Share the summary's table instead."
    everyone = Held.of(sample, sample.last)
    units = everyone.units
    if units < _SMALLEST_STUDY:
        refuse(f"the study has only {units:g}, and under {_SMALLEST_STUDY} its estimates give them away", only_summary)
    failed = everyone[sample.failed].units
    if 0 < failed < FEWEST:
        refuse(f"only {failed:g} have the event", f"{only_summary} A rare cause can be merged with another.")
    if optimum:
        bends = sum(len(columns) for _, columns in sample.design.bends)
        size = optimum.model.layout.coefficients.stop - bends
        if units < FEWEST * size:
            refuse(f"there are only {units:g} for {size} coefficients, which gives them away", "Use fewer terms.")
    for part in sample.covariates.parts:
        x = sample.x[:, sample.covariates.place(part)]
        if type(part) in (Design, Slopes):
            _require_common_terms(part, x, everyone)
        elif isinstance(part, Grouping) and not isinstance(part, FrailtyGroups):
            groups = everyone.having(x[:, 0])
            for held, verb in ((groups, "are in"), (groups[sample.failed], "have the event in")):
                if len(held.rare):
                    refuse(f"fewer {verb} {first_few([f'({part.names[int(at)]})' for at in held.rare])}", MERGE)


def _require_common_terms(design: Design, x: np.ndarray, everyone: Held) -> None:
    """A coefficient that rests on a few units gives away their lifetimes."""
    factors = {tuple(factor.expr for factor in term.factors) for term in parse_terms(design.text).formula}
    coded = {term: design.terms[restore_names(":".join(term))] for term in factors if set(term) <= set(design.levels)}
    for term in sorted(coded, key=lambda term: (len(term), term)):
        columns = [at for other in coded if set(other) <= set(term) for at in coded[other]]
        cells = everyone.having(np.unique(x[:, columns], axis=0, return_inverse=True)[1].ravel())
        if len(cells.rare):
            name = restore_names(":".join(term))
            fewest = cells.tally[1].min()
            refuse(f"a category of {name} has only {fewest:g}", MERGE)
    one_each = np.unique(everyone.unit, return_index=True)[1]
    for name, values in zip(design.names, x.T, strict=True):
        usual = np.quantile(values[one_each], 0.5, weights=everyone.counts[one_each], method="inverted_cdf")
        others = everyone[values != usual].units
        if 0 < others < FEWEST:
            refuse(f"{name} is the same in all but {others:g}", "Remove that term, or leave out their rows.")
