"""The right of a formula as a whole, and all that a fit remembers of its covariates."""

import ast
import difflib
import re
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from itertools import combinations, takewhile
from typing import Any, Self

import numpy as np
import pandas as pd

from jaxsurv import caps
from jaxsurv.errors import DataError, Faults, first_few
from jaxsurv.formula.background import Background
from jaxsurv.formula.design import Design, Grouping, Offset, Strata
from jaxsurv.formula.evaluation import Scope, columns_in, read_factor
from jaxsurv.formula.groups import FrailtyGroups, RandomTerm, Slopes, random_parts
from jaxsurv.formula.syntax import (
    QUOTED,
    parse,
    respell,
    restore_backticks,
    restore_names,
    spelt_alike,
    words_in,
)
from jaxsurv.formula.terms import (
    SPECIALS,
    as_term,
    expand,
    require_no_arithmetic,
    require_no_ratios,
    ridge_terms,
    split_specials,
)
from jaxsurv.tables.columns import Kind, is_categorical, read_columns, table_of
from jaxsurv.tables.frames import as_frame, column, is_records, matching_columns
from jaxsurv.tables.merging import distinct_rows

_Profiles = dict[str, list[Any]]  # rows of covariates, by column

_MOST_CURVES = 8  # that a plot shows by default


@dataclass(frozen=True)
class Covariates:
    """The designs side by side (the formula's, then any for the scale or the cure), then strata, groups and offset.

    Attributes:
        designs: The right-hand sides.
        profiles: The covariate values that a plot shows by default, as columns.
        discrete: Whether the profiles are every combination that the data hold.
        kinds: The kind of each column, in the formula's order. A fit saved in format 1 has none.
        strata: What makes the column of stratum numbers, if there is one.
        offsets: What makes the column of the offset, if there is one.
        groups: The random terms, each with a column that numbers its groups and any of slopes. The finest is last.
        varying: The terms whose effect changes with time.
        predictors: What each design after the first acts on.
        ranges: The least and the greatest value of each numeric column. Files before format 3 have none.
        background: What makes the columns that place a row in a life table, if there is one.
    """

    designs: list[Design]
    profiles: _Profiles
    discrete: bool
    kinds: dict[str, Kind] | None = None
    strata: Strata | None = None
    offsets: Offset | None = None
    groups: list[RandomTerm] = field(default_factory=list)
    varying: list[str] = field(default_factory=list)
    predictors: list[str] = field(default_factory=list)
    ranges: dict[str, list[float]] = field(default_factory=dict)
    background: Background | None = None

    @property
    def parts(self) -> list[Design]:
        """All that makes columns of `x`, in their order."""
        return [*self.designs, *filter(None, [self.strata, *random_parts(self.groups), self.background, self.offsets])]

    def of_excess(self) -> Self:
        """The encoder of rows on which no life table acts. It does not ask for the table's columns."""
        net = replace(self, background=Background(), discrete=False)
        read = {name for part in net.parts if not isinstance(part, FrailtyGroups) for name in part.columns}
        kinds = {name: kind for name, kind in (self.kinds or {}).items() if name in read}
        ranges = {name: ends for name, ends in self.ranges.items() if name in read}
        distinct = np.flatnonzero(~pd.DataFrame(self.profiles)[list(kinds)].duplicated())
        profiles = {name: [self.profiles[name][row] for row in distinct] for name in kinds}
        return replace(net, kinds=kinds, ranges=ranges, profiles=profiles)

    @property
    def columns(self) -> list[str]:
        """The data columns that predictions need."""
        if self.kinds is not None:
            return list(self.kinds)
        return list(dict.fromkeys(name for part in self.parts for name in part.columns))

    @property
    def optional_columns(self) -> list[str]:
        """Those that name the groups of random terms."""
        named = (name for part in self.parts if isinstance(part, FrailtyGroups) for name in part.columns)
        return [name for name in dict.fromkeys(named) if name not in self.columns]

    def place(self, part: Design) -> slice:
        """The columns of `x` that one of the `parts` makes."""
        start = sum(other.width for other in takewhile(lambda other: other is not part, self.parts))
        return slice(start, start + part.width)

    @property
    def width(self) -> int:
        return sum(part.width for part in self.parts)

    @property
    def strata_names(self) -> list[str]:
        return self.strata.names if self.strata else []

    @property
    def has_offset(self) -> bool:
        return self.offsets is not None

    def stratum(self, x: np.ndarray) -> np.ndarray:
        """The position of each encoded row's stratum among `strata_names`; 0 without strata, or for a missing row."""
        return self._numbers(self.strata, x)

    def group(self, x: np.ndarray) -> np.ndarray:
        """The same for the groups of each random term along a last axis, with -1 for a new one."""
        return np.nan_to_num(x[..., [self.place(term.grouping).start for term in self.groups]]).astype(int)

    def known_group(self, x: np.ndarray) -> np.ndarray:
        """The same for the finest groups of any of several causes, and -1 without any."""
        groups = next((part for part in reversed(self.parts) if isinstance(part, FrailtyGroups)), None)
        numbers = self._numbers(groups, x)
        return numbers - 1 if groups is None else numbers

    def _numbers(self, part: Design | None, x: np.ndarray) -> np.ndarray:
        return np.nan_to_num(x[..., self.place(part).start]).astype(int) if part else np.zeros(x.shape[:-1], int)

    def offset(self, x: np.ndarray) -> np.ndarray:
        """The offset of each encoded row; 0 without one."""
        return x[..., -1] if self.has_offset else np.zeros(x.shape[:-1])

    def frame(self, newdata: Any) -> pd.DataFrame:
        """New rows as a frame. A bare matrix has the covariates in the formula's order."""
        if newdata is None:
            if self.columns:
                example = {name: values[:1] for name, values in self.profiles.items()}
                raise DataError(
                    f"The prediction depends on {first_few(self.columns)}. Pass newdata, such as {example}."
                )
            return pd.DataFrame(index=pd.RangeIndex(1))
        if is_matrix(newdata):
            matrix = as_matrix(newdata)
            matrix = matrix.reshape(-1, 1) if matrix.ndim == 1 and len(self.columns) == 1 else np.atleast_2d(matrix)
            if matrix.shape[1:] != (len(self.columns),):
                raise DataError(f"newdata has shape {matrix.shape}, but needs the columns {first_few(self.columns)}.")
            return pd.DataFrame(matrix, columns=self.columns)
        name = getattr(newdata, "name", None)
        if isinstance(name, str) and [name] == self.columns and name not in getattr(newdata, "index", ()):
            return as_frame({name: newdata})  # a Series that is the one column, and not one row
        return as_frame(newdata)

    def encode(self, frame: pd.DataFrame) -> np.ndarray:
        """The matrix of new rows. A row with a missing value keeps its place, as NaN."""
        caps.require_cells(len(frame) * self.width, "The design matrix", "Predict for fewer rows at a time.")
        x = np.full((len(frame), self.width), np.nan)
        table = self._convert(frame)
        needed = [part for part in self.parts if not isinstance(part, FrailtyGroups)]
        complete = ~np.any([part.missing(table) for part in needed], axis=0) if len(frame) else np.zeros(0, bool)
        if complete.any():
            if not complete.all():
                frame = frame[complete]
                table = self._convert(frame)
            x[complete] = np.hstack([p.encode(frame if isinstance(p, FrailtyGroups) else table) for p in self.parts])
        return x

    def _convert(self, frame: pd.DataFrame) -> pd.DataFrame:
        """The columns that are needed, each in the kind that it had in the fit."""
        if self.kinds is None:
            return table_of({name: column(frame, name) for name in self.columns}, frame.index)
        if absent := [name for name in self.kinds if name not in frame and not matching_columns(frame.columns, name)]:
            raise DataError(self._lacking(absent, frame))
        table = read_columns(frame, self.kinds)
        converted = {}
        faults = Faults()
        for name, kind in self.kinds.items():
            with faults.gathering():
                converted[name] = kind.convert(table[name], name)
        faults.refuse()
        return table_of(converted, frame.index)

    def _lacking(self, absent: list[str], frame: pd.DataFrame) -> str:
        message = f"There is no column {first_few([repr(name) for name in absent])} in the new data."
        spare = [str(label) for label in frame.columns if label not in self.columns]
        if nearest := difflib.get_close_matches(absent[0], spare, n=1):
            return f"{message} Did you mean {nearest[0]!r}?"
        return (
            f"{message} The prediction depends on {first_few(self.columns, 12)}. Set each of them, or average over "
            "the others with fit.average(data)."
        )


def is_matrix(data: object) -> bool:
    """Whether `data` is a bare array, without column names."""
    return (isinstance(data, list | tuple) or hasattr(data, "__array_namespace__")) and not is_records(data)


def as_matrix(data: Any) -> np.ndarray:
    """A bare array, in which numbers stay numbers beside text and masked cells are empty."""
    if isinstance(data, np.ma.MaskedArray):
        return np.array(data.tolist(), object)
    return np.array(data, object) if isinstance(data, list | tuple) else np.asarray(data)


def _group_profiles(table: pd.DataFrame, groups: np.ndarray) -> _Profiles:
    """A row from the middle of each group's distinct rows, in the order of the groups."""
    if table.columns.empty:
        return {}
    columns = dict(table.items())
    first = _sorted_distinct([groups, *map(_ranks, columns.values())])
    _, starts, counts = np.unique(groups[first], return_index=True, return_counts=True)
    return {name: _plain(values, first[starts + (counts - 1) // 2]) for name, values in columns.items()}


def _every_profile(table: pd.DataFrame) -> _Profiles | None:
    """Every combination of the columns, if there are few."""
    columns = dict(table.items())
    if not columns:
        return {}
    if not all(map(_has_few, columns.values())):
        return None
    ranks = [_ranks(values) for values in columns.values()]
    first = _sorted_distinct(ranks)
    return {name: _plain(values, first) for name, values in columns.items()} if len(first) <= _MOST_CURVES else None


def _typical_profiles(
    table: pd.DataFrame, weights: np.ndarray | None, varied: _Profiles, coded: list[str]
) -> _Profiles:
    """Rows in which the columns of `varied` take its values, and each other column has its median or commonest value.

    If `varied` is empty, one column is chosen to vary. `coded` names the columns that a term reads as categories.
    """
    columns = dict(table.items())
    if not varied:
        few = next((name for name, values in columns.items() if _has_few(values)), None)
        name = few or next(iter([*coded, *columns]))
        if few or coded:
            distinct = pd.Series(columns[name].array.unique().dropna(), dtype=columns[name].dtype)
            varied = {name: _plain(distinct, np.argsort(_ranks(distinct)))}
        else:
            varied = {name: list(dict.fromkeys(_typical(columns[name], weights, [0.25, 0.5, 0.75])))}
    count = len(next(iter(varied.values())))
    return {name: varied.get(name) or _typical(values, weights, [0.5]) * count for name, values in columns.items()}


def _has_few(values: pd.Series) -> bool:
    cells = values.array
    return all(len(part.unique().dropna()) <= _MOST_CURVES for part in (cells[:1000], cells))  # the start often tells


def _typical(values: pd.Series, weights: np.ndarray | None, shares: list[float]) -> list[Any]:
    """Quantiles of a measurement, or the most common categories."""
    known = ~np.asarray(values.array.isna())
    if not known.any():
        return [np.nan]
    weights = None if weights is None else weights[known]
    if values.dtype == np.float64 and weights is None:  # np.quantile takes several times as long
        cells = values.to_numpy()[known]
        return [np.partition(cells, at)[at].item() for at in np.ceil(np.multiply(shares, len(cells))).astype(int) - 1]
    if values.dtype == np.float64:
        return np.quantile(values.to_numpy()[known], shares, weights=weights, method="inverted_cdf").tolist()
    ranks = _ranks(values)
    if is_categorical(values):
        chosen = np.argsort(-np.bincount(ranks[known], weights), kind="stable")[: len(shares)]
    else:
        chosen = np.quantile(ranks[known], shares, weights=weights, method="inverted_cdf")
    return _plain(values, np.array([np.argmax(ranks == rank) for rank in chosen]))


def _ranks(values: pd.Series) -> np.ndarray:
    """Each value's place in sorted order; -1 if it is missing."""
    return pd.factorize(values, sort=True)[0]


def _sorted_distinct(ranks: list[np.ndarray]) -> np.ndarray:
    """The position of one row for each combination of the ranks, in their order."""
    first = distinct_rows(ranks)[0]
    return first[np.lexsort([values[first] for values in reversed(ranks)])]


def _plain(values: pd.Series, rows: np.ndarray) -> list[Any]:
    """Some rows' values, in types that a file can hold."""
    chosen = pd.Series(values.array.take(rows))
    cells = chosen.astype(str) if chosen.dtype.kind == "m" else chosen
    return [np.nan if empty else cell for cell, empty in zip(cells.tolist(), chosen.array.isna(), strict=True)]


@dataclass(frozen=True)
class RightSide:
    """The parts of a right-hand side, before they have learnt anything. `written` is all of its text."""

    written: str
    designs: list[Design]
    strata: Strata | None
    groups: list[RandomTerm]
    offsets: Offset | None
    cluster: Design | None
    varying: list[str]
    predictors: list[str]
    background: Background | None = None

    @classmethod
    def read(
        cls,
        main: str,
        more: dict[str, str],
        columns: pd.Index,
        unused: list[str],
        kind: type[Design] = Design,
        specials: Collection[str] = SPECIALS,
        strata_as_scale: bool = False,
    ) -> Self:
        """`more` holds the right-hand sides of further predictors, and `unused` the columns for which `.` stands."""
        for side in (main, *more.values()):  # before the parser, which is slow on thousands of terms
            caps.require_columns(_count_sums(side), 0, "The formula")
        sides = [spelt_alike(expand(respell(side, columns), unused)) for side in (main, *more.values())]
        for given, side in zip((main, *more.values()), sides, strict=True):
            has_dot = re.search(r"(?<![\w.])\.\s*[-+)]", given)  # which may have left out a column already
            require_no_arithmetic(side, columns if has_dot else ())
        terms = split_specials(sides[0], specials, strata_are_groups=kind is Grouping, absorb=not strata_as_scale)
        texts = {
            name: split_specials(side, ["s", "ridge"] if name == "others" else []).text
            for name, side in zip(more, sides[1:], strict=True)
        }
        if strata_as_scale and terms.strata:
            scale = restore_backticks(f"strata({', '.join(terms.strata)})")
            if given_scale := texts.pop("log_scale", ""):
                scale = f"{given_scale} + {scale}"
            texts = {"log_scale": scale} | texts
        strata, cluster, offset = (" + ".join(map(as_term, part)) for part in terms[1:4])
        for name in ("strata", "cluster", "offset", "tv"):
            if any(isinstance(parse(argument), ast.Constant) for argument in getattr(terms, name)):
                raise DataError(f"{name}() takes a column, without quotation marks.")
        first, *others = (kind.of(text, columns) for text in (terms.text, *texts.values()))
        return cls(
            " + ".join(sides),
            [replace(first, ridges=ridge_terms(main, sides[0], terms.text)), *others],
            Strata.of(strata, columns) if strata and not strata_as_scale else None,
            [RandomTerm.of(arguments, columns) for arguments in terms.frailty],
            Offset.of(f"0 + {offset}", columns) if offset else None,
            Design.of(cluster, columns) if cluster else None,
            list(map(restore_names, terms.tv)),
            list(texts),
        )

    @property
    def parts(self) -> list[Design]:
        """All that makes columns of `x`, in their order."""
        return [*self.designs, *filter(None, [self.strata, *random_parts(self.groups), self.background, self.offsets])]

    @property
    def columns(self) -> list[str]:
        """Every column that is read, the cluster's too."""
        return list(dict.fromkeys(name for part in filter(None, [*self.parts, self.cluster]) for name in part.columns))

    def missing(self, table: pd.DataFrame) -> np.ndarray:
        return np.any([part.missing(table) for part in filter(None, [*self.parts, self.cluster])], axis=0)

    def learn(self, table: pd.DataFrame, weights: np.ndarray | None) -> tuple[Covariates, np.ndarray]:
        """The covariates and the matrix of complete rows. `weights` count units, if there is not one to a row."""
        if "/" in self.written and not isinstance(self.designs[0], Grouping):
            require_no_ratios(
                self.written, [name for name, values in table.items() if values.dtype.kind not in "fiumM"]
            )
        parts: list[Design] = []
        matrices = []
        faults = Faults()
        for part in self.parts:
            with faults.gathering():
                learnt, matrix = part.learn(table, weights)
                parts.append(learnt)
                matrices.append(matrix)
        faults.refuse()
        designs = parts[: len(self.designs)]
        if any(type(design) is Design and design.names[:1] != ["Intercept"] for design in designs):
            raise DataError("The model needs its intercept or baseline. Remove '0 +' or '- 1' from the formula.")
        strata = next((part for part in parts if type(part) is Strata), None)  # a frailty's groups are strata too
        if strata:
            parts[0] = designs[0] = designs[0].within(matrices[len(designs)][:, 0], table, weights)
        groups = _random_terms(parts)
        matrix_of = {id(part): matrix for part, matrix in zip(parts, matrices, strict=True)}
        offsets = next((part for part in parts if isinstance(part, Offset)), None)
        needed = [
            (part, matrix) for part, matrix in zip(parts, matrices, strict=True) if type(part) is not FrailtyGroups
        ]
        names = self._in_written_order({name for part, _ in needed for name in part.columns})
        table = table if names == list(table.columns) else table[names]
        kinds = {name: Kind.of(values) for name, values in table.items()}
        numbers = {name: values.to_numpy() for name, values in table.items() if values.dtype.kind in "fiu"}
        ranges = {name: [float(np.nanmin(values)), float(np.nanmax(values))] for name, values in numbers.items()}
        shown = _profiles(table, weights, [part for part, _ in needed], [matrix for _, matrix in needed])
        covariates = Covariates(
            designs, *shown, kinds, strata, offsets, groups, self.varying, self.predictors, ranges, self.background
        )
        matrices = [matrix_of[id(part)] for part in covariates.parts]
        return covariates, np.hstack(matrices) if len(matrices) > 1 else matrices[0]

    def clusters(self, table: pd.DataFrame) -> np.ndarray | None:
        """The number of each complete row's cluster, in the sorted order of the identifiers."""
        if self.cluster is None:
            return None
        (tree,) = self.cluster.syntax.factors.values()
        factor = read_factor(tree, Scope(table, self.cluster.functions, is_fitting=True), as_categories=True)
        if factor.values.ndim > 1:
            raise DataError(f"cluster({factor.name}) must give one identifier for each row.")
        position, distinct = pd.factorize(factor.values, sort=True)
        if len(distinct) < 2:
            raise DataError(f"cluster({factor.name}) makes only one cluster, and errors need several.")
        return position

    def _in_written_order(self, columns: set[str]) -> list[str]:
        return [name for name in dict.fromkeys([*words_in(self.written), *sorted(columns)]) if name in columns]


def _random_terms(parts: list[Design]) -> list[RandomTerm]:
    """Those among the parts, from the coarsest groups to the finest, whatever the order in which they were written."""
    terms: list[RandomTerm] = []
    for part in parts:
        if isinstance(part, FrailtyGroups):
            terms.append(RandomTerm(part))
        elif isinstance(part, Slopes):
            terms[-1] = terms[-1]._replace(slopes=part)
    terms.sort(key=lambda term: (len(term.labels), term.name))
    for one, other in combinations(terms, 2):
        is_same = set(one.grouping.levels) == set(other.grouping.levels)
        if is_same and (twice := set(one.effect_names) & set(other.effect_names)):
            raise DataError(
                f"{one.name} and {other.name} both have {min(twice)}. Keep it in one, as in (0 + x | group)."
            )
    return terms


def _count_sums(text: str) -> int:
    """The different terms that are added up outside brackets and quotes."""
    text = re.sub(QUOTED, lambda quoted: quoted[0].encode().hex(), text)
    count = 1
    while count:
        text, count = re.subn(r"[({][^(){}]*[)}]", lambda inner: re.sub(r"[(){}+]", "_", inner[0]), text)
    return len(set(text.split("+")))


def _profiles(
    table: pd.DataFrame, weights: np.ndarray | None, parts: list[Design], matrices: list[np.ndarray]
) -> tuple[_Profiles, bool]:
    """The rows that a plot shows by default, and whether they are all the combinations that the data hold."""
    grouped = [(part, x[:, 0]) for part, x in zip(parts, matrices, strict=True) if isinstance(part, Grouping)]
    groups = np.zeros(len(table))
    for part, numbers in grouped:
        groups = groups * len(part.names) + numbers
    is_cut = any(len(part.names) > caps.GROUPS for part, _ in grouped)
    if is_cut:  # a plot shows only the first few strata
        shown = groups <= np.unique(groups)[_MOST_CURVES - 1]
        table, groups = table[shown], groups[shown]
        weights = None if weights is None else weights[shown]
    elif len(grouped) == len(parts):
        return _group_profiles(table, groups), True
    if not is_cut and (every := _every_profile(table)) is not None:
        return every, True
    in_groups = [name for part, _ in grouped for name in part.columns]
    varied = _group_profiles(table[in_groups], groups) if in_groups else {}
    coded = []
    for design in parts:
        for name, levels in design.levels.items():
            read = columns_in([design.syntax.factors[name]], design.functions)
            if len(read) == 1 and table[read[0]].nunique() <= len(levels):
                coded += read
            elif name.startswith("strata(") and not varied:  # only combinations that occur have a scale
                varied = _group_profiles(table[read], table.groupby(read, observed=True).ngroup().to_numpy())
    return _typical_profiles(table, weights, varied, coded), False
