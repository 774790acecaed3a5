"""Names for a reader: of coefficients, of a table's columns, and of curves."""

import re
from collections.abc import Iterable
from typing import Any

import pandas as pd

from jaxsurv.data.covariates import Covariates
from jaxsurv.data.design import Design
from jaxsurv.data.expressions import restore_names
from jaxsurv.data.frames import column

_COLUMNS = {"coef": "Coefficient", "se": "Standard error", "p_value": "p", "z": "z", "df": "df"}


def column_label(name: object) -> str:
    text = str(name).replace("_", " ")
    return _COLUMNS.get(str(name), text[:1].upper() + text[1:])


def term_labels(covariates: Covariates, names: Iterable[Any]) -> dict[str, str]:
    """Such as "rx: Lev vs Obs" for `rx[T.Lev]`, and "age × sex: 2 vs 1" for `age:C(sex)[T.2]`."""
    known = {name: label for design in covariates.designs for name, label in _design_labels(design).items()}
    labels = {}
    for name in filter(lambda name: isinstance(name, str), names):
        prefix = "log(scale): " * name.startswith("log(scale): ")
        labels[name] = prefix + known.get(name.removeprefix(prefix), name.removeprefix(prefix))
    return {name: label for name, label in labels.items() if label != name}


def _design_labels(design: Design) -> dict[str, str]:
    pieces = {}
    for factor, levels in design.levels.items():
        factor = restore_names(factor)
        inner = re.fullmatch(r"(?:C|factor|as\.factor|relevel)\((?:factor\()?([^,()]+)[,)].*", factor)
        shown = inner[1] if inner else factor
        left_out = [level for level in levels if not any(f"{factor}[T.{level}]" in name for name in design.names)]
        for level in levels:
            pieces[f"{factor}[{level}]"] = f"{shown}: {level}"
            if len(left_out) == 1:
                pieces[f"{factor}[T.{level}]"] = f"{shown}: {level} vs {left_out[0]}"

    def label(name: str) -> str:
        words: list[str] = []
        while name:  # a colon parts two factors only outside brackets and known levels
            piece = max((p for p in pieces if f"{name}:".startswith(f"{p}:")), key=len, default="")
            piece = piece or re.match(r"(?:\([^()]*\)|\[[^\]]*\]|[^:])*", name)[0]  # type: ignore[index]
            words, name = [*words, pieces.get(piece, piece)], name[len(piece) + 1 :]
        return " × ".join(words)

    plain = set(design.columns)
    return {
        name: name if name in plain else label(name)
        for names in design.terms.values()
        for name in (design.names[i] for i in names)
    }


def curve_labels(rows: pd.DataFrame, columns: list[str]) -> tuple[list[str | None], str]:
    """Name each curve by the covariates that differ between curves, and say what they all assume of the others."""
    words = {name: [f"{name} = {word}" for word in _spelled(column(rows, name))] for name in columns}
    varied = [name for name in words if len(set(words[name])) > 1] or list(words)[:1] * (len(words) == 1)
    labels: list[str | None] = [", ".join(words[name][i] for name in varied) or None for i in range(len(rows))]
    return labels, ", ".join(words[name][0] for name in words if name not in varied)


def _spelled(values: pd.Series) -> list[str]:
    """Whole numbers in full, and others to as few digits as keep them apart."""
    for digits in range(4, 18):
        words = [
            (f"{v:.0f}" if v.is_integer() and abs(v) < 1e16 else f"{v:.{digits}g}") if isinstance(v, float) else str(v)
            for v in values
        ]
        if len(set(words)) >= values.nunique():
            break
    return words
