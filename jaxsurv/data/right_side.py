"""The right of a formula as a whole: from its text and the rows to covariates and clusters."""

import ast
import re
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from jaxsurv import caps
from jaxsurv.data import expressions, profiles
from jaxsurv.data.column_kinds import Kind
from jaxsurv.data.covariates import Covariates
from jaxsurv.data.design import Design
from jaxsurv.data.evaluation import Scope, columns_in
from jaxsurv.data.expressions import QUOTED, hide_backticks, restore_backticks, restore_names
from jaxsurv.data.factors import read_factor
from jaxsurv.data.formula_terms import (
    SPECIALS,
    as_term,
    expand,
    require_no_arithmetic,
    require_no_ratios,
    split_specials,
)
from jaxsurv.data.grouping import FrailtyGroups, Grouping, Offset, Strata
from jaxsurv.data.spelling import respell, spelt_alike
from jaxsurv.errors import DataError, Faults


@dataclass(frozen=True)
class RightSide:
    """The parts of a right-hand side, before they have learnt anything. `written` is all of its text."""

    written: str
    designs: list[Design]
    strata: Strata | None
    groups: FrailtyGroups | None
    offsets: Offset | None
    cluster: Design | None
    varying: list[str]
    predictors: list[str]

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
            name: split_specials(side, ["s"] if name == "others" else []).text
            for name, side in zip(more, sides[1:], strict=True)
        }
        if strata_as_scale and terms.strata:
            scale = [
                *filter(None, [texts.pop("log_scale", "")]),
                restore_backticks(f"strata({', '.join(terms.strata)})"),
            ]
            texts = {"log_scale": " + ".join(scale)} | texts
        strata, cluster, offset, frailty, _ = (" + ".join(map(as_term, part)) for part in terms[1:])
        for name, arguments in zip(terms._fields[1:], terms[1:], strict=True):
            if any(isinstance(expressions.parse(argument), ast.Constant) for argument in arguments):
                raise DataError(f"{name}() takes a column, without quotation marks.")
        return cls(
            " + ".join(sides),
            [kind.of(text, columns) for text in (terms.text, *texts.values())],
            Strata.of(strata, columns) if strata and not strata_as_scale else None,
            FrailtyGroups.of(frailty, columns) if frailty else None,
            Offset.of(f"0 + {offset}", columns) if offset else None,
            Design.of(cluster, columns) if cluster else None,
            list(map(restore_names, terms.tv)),
            list(texts),
        )

    @property
    def parts(self) -> list[Design]:
        """All that makes columns of `x`, in their order."""
        return [*self.designs, *filter(None, [self.strata, self.groups, self.offsets])]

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
        parts: list[Any] = []
        matrices, faults = [], Faults()
        for part in self.parts:
            with faults.gathering():
                learnt, matrix = part.learn(table, weights)
                parts.append(learnt)
                matrices.append(matrix)
        faults.refuse()
        designs = parts[: len(self.designs)]
        if any(type(design) is Design and design.names[:1] != ["Intercept"] for design in designs):
            raise DataError("The model needs its intercept or baseline. Remove '0 +' or '- 1' from the formula.")
        strata, groups, offsets = map({type(part): part for part in parts}.get, (Strata, FrailtyGroups, Offset))
        needed = [(part, matrix) for part, matrix in zip(parts, matrices, strict=True) if part is not groups]
        names = self._in_written_order({name for part, _ in needed for name in part.columns})
        table = table if names == list(table.columns) else table[names]
        kinds = {name: Kind.of(values) for name, values in table.items()}
        numbers = {name: values.to_numpy() for name, values in table.items() if values.dtype.kind in "fiu"}
        ranges = {name: [float(np.nanmin(values)), float(np.nanmax(values))] for name, values in numbers.items()}
        shown = _profiles(table, weights, *map(list, zip(*needed, strict=True)))
        covariates = Covariates(designs, *shown, kinds, strata, offsets, groups, self.varying, self.predictors, ranges)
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
        text = re.sub(QUOTED, "", hide_backticks(self.written))
        written = [restore_names(word) for word in re.findall(r"(?<![\w.])\w+\b(?!\s*\(|\s*=[^=])", text)]
        return [name for name in dict.fromkeys([*written, *sorted(columns)]) if name in columns]


def _count_sums(text: str) -> int:
    """The different terms that are added up outside brackets and quotes."""
    text, count = re.sub(QUOTED, lambda quoted: quoted[0].encode().hex(), text), 1
    while count:
        text, count = re.subn(r"[({][^(){}]*[)}]", lambda inner: re.sub(r"[(){}+]", "_", inner[0]), text)
    return len(set(text.split("+")))


def _profiles(
    table: pd.DataFrame, weights: np.ndarray | None, parts: list[Design], matrices: list[np.ndarray]
) -> tuple[profiles.Profiles, bool]:
    """The rows that a plot shows by default, and whether they are all the combinations that the data hold."""
    grouped = [(part, x[:, 0]) for part, x in zip(parts, matrices, strict=True) if isinstance(part, Grouping)]
    groups = np.zeros(len(table))
    for part, numbers in grouped:
        groups = groups * len(part.names) + numbers
    if is_cut := any(len(part.names) > caps.GROUPS for part, _ in grouped):  # a plot shows only the first few strata
        shown = groups <= np.unique(groups)[profiles.MOST_CURVES - 1]
        table, groups, weights = table[shown], groups[shown], None if weights is None else weights[shown]
    elif len(grouped) == len(parts):
        return profiles.group_profiles(table, groups), True
    if not is_cut and (every := profiles.every_profile(table)) is not None:
        return every, True
    in_groups = [name for part, _ in grouped for name in part.columns]
    varied = profiles.group_profiles(table[in_groups], groups) if in_groups else {}
    coded = []
    for design in parts:
        for name, levels in design.levels.items():
            read = columns_in([design.syntax.factors[name]], design.functions)
            if len(read) == 1 and table[read[0]].nunique() <= len(levels):
                coded += read
            elif name.startswith("strata(") and not varied:  # only combinations that occur have a scale
                varied = profiles.group_profiles(table[read], table.groupby(read, observed=True).ngroup().to_numpy())
    return profiles.typical_profiles(table, weights, varied, coded), False
