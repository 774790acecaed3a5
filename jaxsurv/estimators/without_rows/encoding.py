"""What a shared file keeps of the covariates: the way to encode new rows, with round knots, and rows to plot."""

import ast
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NoReturn, TypeVar

import numpy as np
import pandas as pd

from jaxsurv.errors import DataError, unheard
from jaxsurv.estimators.without_rows.rounding import FEWEST, Held, near, refuse, round_knots, roundest, to_digits
from jaxsurv.formula.covariates import Covariates
from jaxsurv.formula.design import Design, Grouping
from jaxsurv.formula.evaluation import columns_in
from jaxsurv.formula.groups import FrailtyGroups, RandomTerm
from jaxsurv.formula.sample import Sample
from jaxsurv.formula.smooths import State, axis_of, margin_basis
from jaxsurv.formula.syntax import restore_names
from jaxsurv.formula.terms import parse_terms
from jaxsurv.questions.effects import typical_row
from jaxsurv.tables.columns import Kind
from jaxsurv.tables.dates import holds_dates, read_date

_D = TypeVar("_D", bound=Design)
_GRID = 2001
_MADE_UP_ROWS = 4000
_MOST_MISSED = 0.02  # the mean error that round knots may make in a log hazard
_KNOTS = ("knots", "lower_bound", "upper_bound")
_AS_COLUMN = "Make it a column, and fit again."


@dataclass(frozen=True)
class Encoding:
    """The covariates of a sample, to be written anew."""

    sample: Sample

    @cached_property
    def covariates(self) -> Covariates:
        """All of them that a file may hold."""
        known = self.sample.covariates
        strata = self._design(known.strata) if known.strata else None
        offsets = self._design(known.offsets) if known.offsets else None
        groups = list(map(self._random_term, known.groups))
        kinds = None if known.kinds is None else {name: self._kind(name, kind) for name, kind in known.kinds.items()}
        return Covariates(
            [self._design(design) for design in known.designs],
            *self._profiles(),
            kinds,
            strata,
            offsets,
            groups,
            known.varying,
            known.predictors,
            {name: self._range(name) for name in known.ranges},
            known.background,
        )

    def change_of_basis(self, kept: np.ndarray, effects: np.ndarray) -> np.ndarray:
        """The matrix that gives a row's fitted encoding from its new one.

        It draws only on the `kept` columns. `effects` are the columns' coefficients, on the scale of a log hazard.
        """
        known = self.sample.covariates
        change = np.eye(self.sample.x.shape[1])
        seen = self.sample.x[:: 1 + len(self.sample.x) // _MADE_UP_ROWS]
        for old, new in zip(known.designs, self.covariates.designs, strict=True):
            start = known.place(old).start
            reads = _columns_read(old)
            for term in _learning_terms(old):
                rows = self._made_up_rows(reads[term], old)
                columns = old.terms[term]
                within = [at for other in reads if reads[other] <= reads[term] for at in old.terms[other]]
                used = np.union1d(np.intersect1d(within, kept - start), [0]).astype(int)
                try:
                    before, after = _encoded(known, old, rows), _encoded(known, new, rows)
                except DataError:
                    _refuse_rounding(term)
                size = np.abs(after[:, used]).max(axis=0).clip(1e-300)
                basis = after[:, used] / size
                lacking = (before - after)[:, columns]
                correction, _, rank, _ = np.linalg.lstsq(basis, lacking, rcond=1e-9)
                missed = np.abs((lacking - basis @ correction) @ effects[np.add(start, columns)])
                if rank < np.linalg.matrix_rank(seen[:, start + used] / size, 1e-6) or missed.mean() > _MOST_MISSED:
                    _refuse_rounding(term)
                change[np.ix_(start + used, np.add(start, columns))] += correction / size[:, None]
        return change

    def _random_term(self, term: RandomTerm) -> RandomTerm:
        """Without its groups."""
        if term.slopes and any(term.slopes.state.values()):
            raise DataError(
                f"A slope of {term.name} has learnt from the rows, so it takes no rows=False. "
                "Make it a column, and fit again."
            )
        grouping = self._design(term.grouping)
        return term._replace(grouping=replace(grouping, levels={name: [] for name in grouping.levels}, cells=[]))

    def _design(self, part: _D) -> _D:
        state = {call: self._state(call, state) for call, state in part.state.items()}
        cells: dict[str, Any] = {"cells": part.cells} if isinstance(part, Grouping) else {}
        same = part.names, part.terms, part.functions, part.as_python, part.ridges
        return type(part)(part.text, part.levels, state, *same, **cells)

    def _state(self, call: str, state: dict[Any, Any]) -> dict[Any, Any]:
        """What a transform has learnt, in round numbers. Those that the formula spells out stay."""
        if not state.keys() & {*_KNOTS, "center", "alpha"} and all(isinstance(each, dict) for each in state.values()):
            return {key: self._state(call, each) for key, each in state.items()}  # one for each column of a basis
        tree = ast.parse(call, mode="eval").body
        numbers = [node.value for node in ast.walk(tree) if isinstance(node, ast.Constant)]
        written = [sign * number for number in numbers if isinstance(number, int | float) for sign in (1, -1)]
        columns = [held for name in columns_in([tree], {}) if (held := self._values.get(name))]
        rare = np.unique(np.concatenate([[], *(held.rare for held in columns)]))
        kept = [*written, *(value for held in columns for value in held.common)]
        if "bends" in state:
            return _round_smooth(state, kept, rare)
        new = {key: state[key] for key in ("ddof", "cyclic", "levels") if key in state}
        if "knots" in state:
            knots = np.unique(np.hstack([state[key] for key in _KNOTS if key in state]))
            rounded = round_knots(knots, kept, rare)
            new |= {key: np.interp(state[key], knots, rounded).tolist() for key in _KNOTS if key in state}
        if "constraints" in state:
            new["constraints"] = None if state["constraints"] is None else to_digits(state["constraints"], 3)
        for key in state.keys() & {"center", "scale"}:
            new[key] = state[key]
            if state[key] is not None and not np.isin(state[key], written).all():
                spread = np.abs(state[key]) if key == "scale" else self._spread(call, state)
                new[key] = np.vectorize(near, excluded={2})(state[key], spread / 200, rare)
        if "alpha" in state:
            sd = np.sqrt(state["norms2"][1] / state["norms2"][0])
            new["alpha"] = {power: near(value, sd / 200, rare) for power, value in state["alpha"].items()}
            new["norms2"] = {power: to_digits(value, 3).item() for power, value in state["norms2"].items()}
        if unknown := state.keys() - new.keys():
            refuse(f"{restore_names(call)} has learnt its {min(unknown)} from them", _AS_COLUMN)
        return new

    def _spread(self, call: str, state: dict[Any, Any]) -> np.ndarray | float:
        """That of what `center` or `scale` was given."""
        if state.get("scale") is not None:
            return np.abs(state["scale"])
        known = self.sample.covariates
        for part in known.parts:
            if type(part) is Design and (columns := part.terms.get(restore_names(call))):
                return self.sample.x[:, known.place(part)][:, columns].std(axis=0).min()
        return np.abs(state["center"]) / 10

    def _kind(self, name: str, kind: Kind) -> Kind:
        """A column keeps the levels that the formula uses. Those of an ordered scale are needed to compare."""
        texts = " ".join(part.text for part in self.sample.covariates.parts)
        if name in self._levels:
            is_kept = [level in self._levels[name] or str(level) in texts for level in kind.levels]
        else:
            is_kept = [kind.ordered or str(level) in texts for level in kind.levels]
        levels, codes = (
            [v for v, keep in zip(each, is_kept, strict=False) if keep] for each in (kind.levels, kind.codes)
        )
        return Kind(kind.name, levels, kind.ordered, kind.zone, codes)

    def _range(self, name: str) -> list[float]:
        low, high = self.sample.covariates.ranges[name]
        if held := self._values.get(name):
            inner = [held.inner_edge(held.rare), -(-held).inner_edge((-held).rare)]
            return sorted(edge + 0.0 for edge in inner)
        if low == high or (low, high) == (0, 1) or {low, high} <= set(self._levels.get(name, ())):
            return [low, high]
        reach = (high - low) / 8
        ends = np.array([low, high])
        return [roundest(low, low + reach, ends), roundest(high - reach, high, ends)]

    def _profiles(self) -> tuple[dict[str, list[Any]], bool]:
        """Rows to plot, and whether they are all the combinations in the data."""
        known = self.sample.covariates
        if not known.profiles:
            return {}, known.discrete
        rows = pd.DataFrame(known.profiles, dtype=object)
        is_whole = known.discrete
        if known.discrete and not all(isinstance(part, Grouping) for part in known.parts):
            needed = np.repeat([not isinstance(p, FrailtyGroups) for p in known.parts], [p.width for p in known.parts])
            with unheard():
                encoded = known.encode(pd.DataFrame(known.profiles))[:, needed]
            everyone = Held.of(self.sample, self.sample.last)
            x = self.sample.x[:, needed]
            is_common = np.array([everyone[np.all(np.isclose(x, row), axis=1)].units >= FEWEST for row in encoded])
            is_whole = bool(is_common.all())
            rows = rows[is_common] if is_common.any() else rows[:1]
        records = [self._round_row(row) for row in rows.to_dict("records")]
        return {name: [row[name] for row in records] for name in known.profiles}, is_whole

    def _round_row(self, row: dict[Any, Any]) -> dict[str, Any]:
        """A row like this one, in the same group and stratum."""
        known = self.sample.covariates
        grouped = [known.place(part).start for part in known.parts if isinstance(part, Grouping)]

        def groups(trial: dict[str, Any]) -> list[float] | None:
            try:
                with unheard():
                    return known.encode(pd.DataFrame([trial]))[0, grouped].tolist()
            except DataError:
                return None

        for name, value in list(row.items()):
            if pd.isna(value) or isinstance(value, bool) or value in self._levels.get(name, ()):
                continue
            held = self._values.get(name)
            if held and value in held.common:
                continue
            wanted = groups(row)  # none for a date such as 05.03.2017, which alone has two readings
            trials = (row | {name: other} for other in self._stand_ins(name, value))
            found = next((trial for trial in trials if wanted in (None, groups(trial))), None)
            if found is None:
                refuse(f"no round value of {name} falls in each of the groups", "Make the groups a column.")
            row = found
        return row

    def _stand_ins(self, name: str, value: Any) -> Iterator[Any]:
        """For a value that may be one unit's, from the roughest on."""
        known = self.sample.covariates
        kind = (known.kinds or {}).get(name, Kind("number"))
        if kind.name == "date":
            first = value.normalize().replace(day=1)
            yield from (first.replace(month=1), first, first + pd.DateOffset(months=1))
        elif name not in self._levels and (date := _written_date(value)):
            yield from (f"{date:%Y}-01-01", f"{date:%Y-%m}-01", f"{date + pd.DateOffset(months=1):%Y-%m}-01")
        elif kind.name == "duration":
            days = pd.Timedelta(value) / pd.Timedelta(days=1)
            yield from (str(pd.Timedelta(days=near(days, abs(days) / share))) for share in (5, 50))
        elif kind.name != "number" or isinstance(value, str):
            yield from [*self._kind(name, kind).levels, "other"]
        else:
            low, high = self._range(name) if name in known.ranges else sorted([value / 2, 2 * value])
            held = self._values.get(name)
            avoided = held.rare if held else np.unique([*known.ranges.get(name, ()), value])
            if value in (0, 1) and known.ranges.get(name) == [0, 1] and not held:
                yield value
            width = abs(value) if high == low else high - low
            for reach in (width / 20, width / 200):
                inside = np.clip(value, low, high)
                yield roundest(max(inside - reach, low), min(inside + reach, high), avoided)
                yield from (roundest(value - reach, value, avoided), roundest(value, value + reach, avoided))

    @cached_property
    def _levels(self) -> dict[str, list[Any]]:
        """For each column that a term reads as categories, their labels. Each is that of enough units."""
        known = self.sample.covariates
        found: dict[str, list[Any]] = {}
        if known.background and (table := known.background.table):  # whose groups are public
            found = {name: [group[at] for group in table.groups] for at, name in enumerate(table.by)}
        for part in known.parts:
            if isinstance(part, FrailtyGroups):
                continue
            trees = [(parse_terms(part.text).factors[name], levels) for name, levels in part.levels.items()]
            for call, state in part.state.items():
                by = [
                    word.value
                    for word in getattr(ast.parse(call, mode="eval").body, "keywords", ())
                    if word.arg == "by"
                ]
                trees += [(tree, state["levels"]) for tree in by]
            for tree, levels in trees:
                if isinstance(tree, ast.Call) and ast.unparse(tree.func) == "strata":  # an AFT model's, in its scale
                    for name in columns_in([arg for arg in tree.args if isinstance(arg, ast.Name)], {}):
                        declared = known.kinds[name].levels if known.kinds else []
                        labels = [level for level in declared if any(str(level) in str(label) for label in levels)]
                        found.setdefault(name, []).extend([*known.profiles[name], *labels])
                columns = columns_in([tree], part.functions)
                if len(columns) == 1 and self._are_values(columns[0], levels):
                    found.setdefault(columns[0], []).extend(levels)
        return found

    def _are_values(self, name: str, levels: list[Any]) -> bool:
        """Whether a factor's levels are the column's values, and not classes that were cut from them."""
        return all(value in levels for value in self.sample.covariates.profiles[name] if not pd.isna(value))

    @cached_property
    def _values(self) -> dict[str, Held]:
        """The values of those numeric columns that can be read back from the encoded rows."""
        found = {name: self._read_back(name) for name in self.sample.covariates.ranges}
        return {name: Held.of(self.sample, values) for name, values in found.items() if values is not None}

    def _read_back(self, name: str) -> np.ndarray | None:
        known = self.sample.covariates
        low, high = known.ranges[name]
        if known.background and (table := known.background.table) and name in (table.age, table.year):
            return self.sample.x[:, known.place(known.background)][:, int(name == table.year)]
        designs = [part for part in known.parts if type(part) is Design]
        for design in designs:
            if name in design.names and name not in design.levels:
                return self.sample.x[:, known.place(design).start + design.names.index(name)]
            if (values := design.smooth_arguments(self.sample.x[:, known.place(design)]).get(name)) is not None:
                return _exactly(values, [low, high, *filter(pd.notna, known.profiles[name])])
        for design in designs:
            columns = [
                at for term, read in _columns_read(design).items() if read == {name} for at in design.terms[term]
            ]
            if not columns or low == high or name in self._levels:
                continue
            exact = np.array([low, high, *filter(pd.notna, known.profiles[name])], float)
            grid = np.union1d(_spanning(low, high, exact), exact)
            try:
                rows = typical_row(known).iloc[[0] * len(grid)].assign(**{name: grid})
                encoded = _encoded(known, design, rows)[:, columns]
            except DataError:
                continue
            straight = np.linalg.lstsq(encoded - encoded.mean(axis=0), grid)[0]
            along = encoded @ straight
            if (np.diff(along) > 0).all():
                values = np.interp(self.sample.x[:, known.place(design)][:, columns] @ straight, along, grid)
                values = values.round(6 - int(np.log10(high - low)))
                for value in exact:
                    values[np.abs(values - value) < 2e-6 * (high - low)] = value
                return values
        return None

    def _made_up_rows(self, varied: set[str], design: Design) -> pd.DataFrame:
        """Rows that range over some columns, nearly all where the data or the knots are."""
        known = self.sample.covariates
        rng = np.random.default_rng(0)
        rows = typical_row(known).iloc[[0] * _MADE_UP_ROWS].reset_index(drop=True)
        for name in sorted(varied):
            knots = _knots_along(name, design)
            kind = (known.kinds or {}).get(name, Kind("number"))
            choices = known.profiles[name]
            if name in self._levels:
                choices = self._levels[name]
            elif name in known.ranges:
                low, high = known.ranges[name]
                choices = [*_spanning(low, high, knots), *[low, high, *choices] * 20]
                if held := self._values.get(name):
                    choices += list(np.quantile(held.values, np.linspace(0, 1, 9 * len(choices)), method="nearest"))
            elif kind.name == "date":
                choices = _spanning_dates(choices, knots)
            elif dates := [date for date in map(_written_date, choices) if date]:
                choices = [f"{date:%Y-%m-%d}" for date in _spanning_dates(dates, knots)]
            elif kind.name == "boolean":
                choices = [False, True]
            elif kind.name in ("text", "category"):
                if kind.levels:
                    choices = kind.levels
            else:  # a duration has no range, and nor has any column in formats 1 and 2
                is_duration = kind.name == "duration"
                usual = pd.to_timedelta(choices).days if is_duration else choices
                marks = knots if len(knots) else np.outer(usual, [0.9, 1.1]).ravel()
                numbers = _spanning(marks.min(), marks.max(), marks)
                choices = list(pd.to_timedelta(numbers, "D") if is_duration else numbers)
            rows[name] = [choices[at] for at in rng.integers(len(choices), size=len(rows))]
        return rows


def _exactly(values: np.ndarray, known: list[float]) -> np.ndarray:
    """Values that were read back, without their round-off."""
    size = np.median(np.abs(values[values != 0]))
    values = to_digits(np.where(np.abs(values) < 1e-9 * size, 0, values), 9)
    for value in known:
        values[np.isclose(values, value, 1e-8, 0)] = value
    return values


def _round_smooth(margin: State, kept: list[float], rare: np.ndarray) -> State:
    """The same curves on round knots, along the same axis through round points."""
    knots = np.asarray(margin["knots"])
    new: State = {"knots": round_knots(knots, kept, rare)}
    spread = np.ptp(knots)
    if axis := axis_of(margin):
        marks = np.union1d(knots, axis.edges)
        rounded = round_knots(marks, kept, rare)
        edges = np.interp(axis.edges, marks, rounded)
        middle = near(axis.middle, axis.reach / 200, rare) if axis.reach else 0.0
        spread = np.ptp(axis.places)
        places = np.array([near(place, spread / 2000, rare) for place in axis.of(edges)])
        new_axis = axis._replace(middle=middle, reach=to_digits(axis.reach, 3).item(), edges=edges, places=places)
        new = {"knots": np.interp(knots, marks, rounded), "axis": new_axis._asdict()}
    new["bends"] = to_digits(margin_basis(margin, new["knots"])[:, 1:], 4)  # their heights at the new knots
    new["centre"] = near(margin["centre"], spread / 2000, rare)
    if "levels" in margin:
        new["levels"] = margin["levels"]
    if "second" in margin:
        new["second"] = _round_smooth(margin["second"], kept, rare)
    if "sd" in margin:
        new["sd"] = to_digits(margin["sd"], 3).item()
    return new


def _refuse_rounding(term: str) -> NoReturn:
    refuse(
        f"{term} has knots or means from single units, and on round ones its effect would not be the same",
        "Write its knots in the formula, take the logarithm of a skewed column, or make the term a column.",
    )


def _spanning(low: float, high: float, marks: np.ndarray) -> np.ndarray:
    """A grid with as many points from each mark to the next, and for positive values an even one in the logarithm."""
    marks = np.unique(np.clip(np.r_[low, marks, high], low, high))
    even = np.interp(np.linspace(0, len(marks) - 1, _GRID), np.arange(len(marks)), marks)
    grid = np.r_[even, np.geomspace(low, high, _GRID)[1:-1]] if low > 0 else even
    is_apart = np.abs(grid[:, None] - marks).min(axis=1) > 1e-7 * (high - low)
    return np.unique(np.r_[marks, to_digits(grid[is_apart], 12)])


def _knots_along(name: str, design: Design) -> np.ndarray:
    """Those of the transforms that read a column."""
    reading = [call for call in design.state if name in columns_in([ast.parse(call, mode="eval").body], {})]
    return np.hstack([[], *(design.state[call].get(key, []) for call in reading for key in _KNOTS)])


def _written_date(value: object) -> pd.Timestamp | None:
    """The date that some text spells, to within a year."""
    date = read_date(value, True)[0] if isinstance(value, str) and holds_dates(value) else pd.NaT
    return None if pd.isna(date) else date


def _spanning_dates(usual: list[pd.Timestamp], knots: np.ndarray) -> list[pd.Timestamp]:
    """Between those `knots` that can be dates, as days since 1970; or else for a year around the `usual` ones."""
    dates = pd.DatetimeIndex(usual).dropna()
    origin = pd.Timestamp(0, tz=dates.tz)
    days = np.asarray((dates - origin) / pd.Timedelta(days=1))
    is_among = len(knots) and knots.min() - 365 <= days.min() and days.max() <= knots.max() + 365
    marks = knots if is_among else np.r_[days - 365, days + 365]
    return list(origin + pd.to_timedelta(_spanning(marks.min(), marks.max(), marks), "D"))


def _encoded(known: Covariates, design: Design, rows: pd.DataFrame) -> np.ndarray:
    with unheard():
        return replace(known, designs=[design], strata=None, offsets=None, background=None, groups=[]).encode(rows)


def _trees(design: Design) -> dict[str, list[ast.expr]]:
    """Each term's factors."""
    syntax = parse_terms(design.text)
    names = ([factor.expr for factor in term.factors] for term in syntax.formula)
    return {
        restore_names(":".join(factors)): [syntax.factors[n] for n in factors if n in syntax.factors]
        for factors in names
    }


def _columns_read(design: Design) -> dict[str, set[str]]:
    return {term: set(columns_in(trees, design.functions)) for term, trees in _trees(design).items()}


def _learning_terms(design: Design) -> list[str]:
    """Those with a transform that has learnt from the rows."""
    calls = [call for call, state in design.state.items() if state]
    return [term for term, trees in _trees(design).items() if any(c in ast.unparse(t) for c in calls for t in trees)]
