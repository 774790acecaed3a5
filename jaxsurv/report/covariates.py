"""What the failure rate in a report may depend on: groups, measurements and lengths."""

import ast
import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxsurv.errors import DataError, name_rows, warn
from jaxsurv.formula.covariates import RightSide
from jaxsurv.formula.groups import FrailtyGroups
from jaxsurv.formula.syntax import hide_backticks, quote_name, restore_backticks, restore_names
from jaxsurv.formula.terms import SPECIALS, Terms, parse_terms, split_specials
from jaxsurv.report.plan import number
from jaxsurv.tables.columns import as_level, folded, is_categorical, listed, refuse_stray_words
from jaxsurv.tables.frames import column, find_column, numbers, refuse_dates

_CODE_NAMES = r"(?:^|[\W_])(?:id|code|no|nr|type|class|model|group|zone|site|district|lot|batch)$"
_MOST_CODES = 12  # whole numbers that count up from 0 or 1, and are taken for labels
# By a unit's spellings: the unit to report lengths in, and how many of the column's make one.
_LENGTHS = {
    "m|met(?:er|re)s?": ("km", 1000),
    "km|kilomet(?:er|re)s?": ("km", 1),
    "ft|feet|foot": ("mile", 5280),
    "mi|miles?": ("mile", 1),
}


@dataclass(frozen=True)
class RateTerms:
    """The columns, tidied, and how they enter the models.

    Attributes:
        table: Every column that is read.
        written: The right-hand side.
        needed: The columns that a prediction needs.
        factors: Those that make groups, each with its term. A stratum's is empty.
        length: The column of lengths, if there is one.
        length_unit: Such as "km".
        notes: How the columns were read.
        gaps: For the columns of numbers, the cells in which the median stands in.
    """

    table: pd.DataFrame
    written: str
    needed: list[str]
    factors: dict[str, str]
    length: str | None
    length_unit: str
    notes: list[str]
    gaps: pd.DataFrame

    @property
    def terms(self) -> Terms:
        return split_specials(self.written, SPECIALS)

    @property
    def lengths(self) -> pd.Series:
        """In `length_unit`. Without a column of them, all are 1."""
        return self.table.get("_length", pd.Series(1.0, self.table.index))

    def shown(self, name: str) -> pd.Series:
        """A column without what stands in for its gaps."""
        return self.table[name].mask(self.gaps[name]) if name in self.gaps else self.table[name]


def read_covariates(
    data: pd.DataFrame,
    as_written: pd.DataFrame,
    side: RightSide | None,
    by: list[str],
    length: str | None,
    unit: str | None,
) -> RateTerms:
    """`side` is that of a formula. `as_written` has the rows of `data`, with their cells as a file spells them."""
    if unit is not None and not length:
        raise DataError("length_unit is the unit of the column of lengths, so it needs the option length.")
    if by and side and side.columns:
        raise DataError("Name the groups either in the formula or with by, not in both.")
    table, gaps = pd.DataFrame(index=data.index), pd.DataFrame(index=data.index)
    notes: list[str] = []
    length_unit = ""
    if side and side.columns:
        written, factors = side.written, _factors(side, data)
        needed = [name for part in side.parts if not isinstance(part, FrailtyGroups) for name in part.columns]
        for name in side.columns:
            table[name] = _labels(column(data, name), name, notes) if name in factors else column(data, name)
    else:
        needed = [
            name for name in dict.fromkeys(by) if not length or find_column(data, name) != find_column(data, length)
        ]
        terms, factors = ["1"], {}
        for name in needed:
            values = column(data, name)
            refuse_dates(values, name)
            spelt = as_written[find_column(as_written, name)]
            measured = pd.to_numeric(values.astype(object), errors="coerce")
            if _is_measured(name, measured, spelt):
                gaps[name] = ~np.isfinite(measured)
                table[name] = _filled(measured.mask(gaps[name]), name, "has no number")
                is_wide = 0 < 3 * table[name].min() < table[name].max()
                terms.append(f"np.log({quote_name(name)})" if is_wide else quote_name(name))
                notes.append(f"{name} is taken as a measurement: the failure rate changes steadily with it.")
            else:
                table[name] = _labels(spelt, name, notes)
                factors[name] = quote_name(name)
                terms.append(factors[name])
        written = " + ".join(terms)
    if length:
        length = next((name for name in table if find_column(data, name) == find_column(data, length)), length)
        values = pd.Series(numbers(column(data, length), length), data.index)
        length_unit, size = _length_unit(length, unit)
        gaps[length] = ~((values > 0) & np.isfinite(values))
        table["_length"] = _filled(values.mask(gaps[length]), length, "has no length") / size
        table[length] = table.get(length, values).where(values > 0, table["_length"] * size)
    return RateTerms(table, written, list(dict.fromkeys(needed)), factors, length, length_unit, notes, gaps)


def _factors(side: RightSide, data: pd.DataFrame) -> dict[str, str]:
    """The columns that are strata, or terms by themselves with labels or only two values."""
    terms = split_specials(side.written, SPECIALS)
    factors = {}
    syntax = parse_terms(terms.text)
    for term in (term.factors[0].expr for term in syntax.formula if len(term.factors) == 1):
        tree = syntax.factors.get(term)
        is_coded = False
        if isinstance(tree, ast.Call) and re.fullmatch(r"C\(\w+\)", term):
            is_coded = True
            tree = tree.args[0]
        if not isinstance(tree, ast.Name):
            continue
        name = restore_names(tree.id)
        values = column(data, name)
        is_alone = len(re.findall(rf"\b{tree.id}\b", hide_backticks(side.written))) == 1
        if not is_coded:
            refuse_stray_words(values, name)
        if is_categorical(values) or (is_alone and (is_coded or values.nunique() <= 2)):
            factors[name] = restore_backticks(term)
    return {name: "" for name in map(restore_names, terms.strata) if name in side.columns} | factors


def _is_measured(name: str, values: pd.Series, spelt: pd.Series) -> bool:
    """Whether a column is nearly all numbers, which do not look like codes."""
    distinct = np.sort(values.dropna().unique())
    if len(distinct) < 3 or values.count() < 0.8 * spelt.replace("", None).count():
        return False
    counts_up = distinct[0] in (0, 1) and len(distinct) <= _MOST_CODES and (np.diff(distinct) == 1).all()
    has_zeros = spelt.drop_duplicates().astype(str).str.match(r"0\d").any()
    return not (counts_up or has_zeros or re.search(_CODE_NAMES, name.lower()))


def _filled(values: pd.Series, name: str, lack: str) -> pd.Series:
    """A gap gets the median, since leaving the unit out would lower the forecast."""
    if values.isna().all():
        raise DataError(f"{name} {lack} in any row.")
    if values.isna().any():
        gaps = name_rows(values.index[values.isna()])
        warn(f"{name} {lack} in {gaps}, so the median, {number(values.median())}, stands in.")
    return values.fillna(values.median()).astype(float)


def _labels(values: pd.Series, name: str, notes: list[str]) -> pd.Series:
    """A column as the names of groups. Spellings that differ only in case or spaces become the commonest of them."""
    position, distinct = pd.factorize(values)
    words = pd.Series([*(str(as_level(value)) for value in distinct), ""])
    counts = np.bincount(position % len(words), minlength=len(words))
    keys = words.map(lambda word: folded(word).replace(" ", ""))
    usual = words.iloc[np.argsort(-counts, kind="stable")].groupby(keys).transform("first").sort_index()
    merged = [listed(spellings) for key, spellings in words.groupby(keys) if key and len(spellings) > 1]
    if merged:
        notes.append(f"Spellings of {name} that differ only in case or spaces are one group: {'; '.join(merged[:8])}.")
    usual = usual.str.split().str.join(" ")
    is_bare = pd.to_numeric(usual.str.replace(",", "."), errors="coerce").notna() | keys.isin(["true", "false"])
    usual = usual.mask(is_bare, f"{name} " + usual).mask(keys == "", "(not given)")
    return pd.Series(usual.to_numpy(object)[position], values.index, object)


def _length_unit(name: str, stated: str | None) -> tuple[str, float]:
    """By the unit that is `stated`, or else by the ending of the column's name."""
    for spellings, unit in _LENGTHS.items():
        if stated is None and re.search(rf"(?:^|[\W_])(?:{spellings})\W?$", name.lower()):
            return unit
        if re.fullmatch(spellings, str(stated).strip().lower()):
            return unit
    if stated is not None:
        raise DataError(f"length_unit cannot be {stated!r}. Choose from 'm', 'km', 'ft' and 'mi'.")
    return "unit of length", 1
