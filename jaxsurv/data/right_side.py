"""The right of a formula as a whole: from its text and the rows to covariates and clusters."""

import ast
import re
from collections.abc import Collection
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from jaxsurv import limits
from jaxsurv.data import profiles
from jaxsurv.data.covariates import Covariates
from jaxsurv.data.design import Design
from jaxsurv.data.evaluation import Scope, columns_in
from jaxsurv.data.expressions import QUOTED, hide_backticks, restore_backticks, restore_names
from jaxsurv.data.factors import read_factor
from jaxsurv.data.grouping import Grouping, Offset, Strata
from jaxsurv.data.kinds import Kind
from jaxsurv.data.spelling import respell
from jaxsurv.data.terms import as_term, parse, require_no_lost_terms, split_specials
from jaxsurv.errors import DataError, Faults


@dataclass(frozen=True)
class RightSide:
    """The parts of a right-hand side, before they have learnt anything. `written` is all of its text."""

    written: str
    designs: list[Design]
    strata: Strata | None
    offsets: Offset | None
    cluster: Design | None

    @classmethod
    def read(
        cls, sides: list[str], columns: pd.Index, kind: type[Design], specials: Collection[str], strata_as_second: bool
    ) -> Self:
        for side in sides:  # before the parser, which is slow on thousands of terms
            limits.require_columns(_count_sums(side), 0, "The formula")
        sides = [respell(side, columns) for side in sides]
        for side in sides:
            require_no_lost_terms(side)
        terms = split_specials(
            sides[0], [*specials, *["strata"] * strata_as_second], strata_are_groups=kind is Grouping
        )
        texts = [terms.text, *(split_specials(side, ()).text for side in sides[1:])]
        if strata_as_second and terms.strata:
            texts[1:] = [" + ".join([*texts[1:], restore_backticks(f"strata({', '.join(terms.strata)})")])]
        strata, offset, cluster = (
            " + ".join(map(as_term, part)) for part in (terms.strata, terms.offset, terms.cluster)
        )
        for name, arguments in zip(terms._fields[1:], terms[1:], strict=True):
            if any(isinstance(ast.parse(argument, mode="eval").body, ast.Constant) for argument in arguments):
                raise DataError(f"{name}() takes a column, without quotation marks.")
        return cls(
            " + ".join(sides),
            [kind.of(text, columns) for text in texts],
            Strata.of(strata, columns) if strata and not strata_as_second else None,
            Offset.of(f"0 + {offset}", columns) if offset else None,
            Design.of(cluster, columns) if cluster else None,
        )

    @property
    def parts(self) -> list[Design]:
        """All that makes columns of `x`, in their order."""
        return [*self.designs, *filter(None, [self.strata, self.offsets])]

    @property
    def columns(self) -> list[str]:
        """Every column that is read, the cluster's too."""
        return list(dict.fromkeys(name for part in filter(None, [*self.parts, self.cluster]) for name in part.columns))

    def missing(self, table: pd.DataFrame) -> np.ndarray:
        return np.any([part.missing(table) for part in filter(None, [*self.parts, self.cluster])], axis=0)

    def learn(self, table: pd.DataFrame, weights: np.ndarray | None) -> tuple[Covariates, np.ndarray]:
        """The covariates and the matrix of complete rows. `weights` count units, if there is not one to a row."""
        parts, matrices, faults = [], [], Faults()
        for part in self.parts:
            with faults.gathering():
                learnt, matrix = part.learn(table, weights)
                parts.append(learnt)
                matrices.append(matrix)
        faults.refuse()
        designs = parts[: len(self.designs)]
        if any(type(design) is Design and design.names[:1] != ["Intercept"] for design in designs):
            raise DataError("The model needs its intercept or baseline. Remove '0 +' or '- 1' from the formula.")
        strata = next((part for part in parts if isinstance(part, Strata)), None)
        offsets = next((part for part in parts if isinstance(part, Offset)), None)
        names = self._in_written_order({name for part in parts for name in part.columns})
        table = table if names == list(table.columns) else table[names]
        kinds = {name: Kind.of(values) for name, values in table.items()}
        covariates = Covariates(designs, *_profiles(table, weights, parts, matrices), kinds, strata, offsets)
        return covariates, np.hstack(matrices) if len(matrices) > 1 else matrices[0]

    def clusters(self, table: pd.DataFrame) -> np.ndarray | None:
        """The number of each complete row's cluster, in the sorted order of the identifiers."""
        if self.cluster is None:
            return None
        (tree,) = parse(self.cluster.text).factors.values()
        found = read_factor(tree, Scope(table, self.cluster.functions, is_fitting=True), as_categories=True)
        if found.values.ndim > 1:
            raise DataError(f"cluster({found.name}) must give one identifier for each row.")
        position, distinct = pd.factorize(found.values, sort=True)
        if len(distinct) < 2:
            raise DataError(f"cluster({found.name}) makes only one cluster, and errors need several.")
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
    if len(grouped) == len(parts):
        return profiles.group_profiles(table, groups), True
    if (every := profiles.every_profile(table)) is not None:
        return every, True
    in_groups = [name for part, _ in grouped for name in part.columns]
    varied = profiles.group_profiles(table[in_groups], groups) if in_groups else {}
    coded = []
    for design in parts:
        for name, levels in design.levels.items():
            read = columns_in([parse(design.text).factors[name]], design.functions)
            if len(read) == 1 and table[read[0]].nunique() <= len(levels):
                coded += read
            elif name.startswith("strata(") and not varied:  # only combinations that occur have a scale
                varied = profiles.group_profiles(table[read], table.groupby(read, observed=True).ngroup().to_numpy())
    return profiles.typical_profiles(table, weights, varied, coded), False
