"""A result in brief, with names for a reader: as text, a frame, Markdown, LaTeX or HTML."""

import re
import textwrap
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from html import escape

import numpy as np
import pandas as pd

from jaxsurv.fit.term import SHRINK
from jaxsurv.formula.covariates import Covariates
from jaxsurv.formula.design import Design
from jaxsurv.formula.groups import RandomTerm
from jaxsurv.formula.sample import Sample
from jaxsurv.formula.syntax import restore_names
from jaxsurv.limits.steps import needs_bootstrap
from jaxsurv.parts import Parts
from jaxsurv.questions.effects import terms
from jaxsurv.questions.groups import SD_LIMITS, components_by_term
from jaxsurv.tables.frames import column

_COLUMNS = {"coef": "Coefficient", "se": "Standard error", "p_value": "p", "z": "z", "df": "df"}
_EXCESS = "The model, as shown here, is fit.excess. The fit's predictions and likelihood add the life table's deaths."
_SCALE_PREFIX = "log(scale): "
_P_VALUES = ("p_value", "p_holm")
_LATEX = {
    **{sign: f"\\{sign}" for sign in "&%$#_{}"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "|": r"\textbar{}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", "[": "{[}", "]": "{]}", "*": "{*}", "×": r"$\times$", "\n": " "},
}
_FRAILTY = (
    "The coefficients compare units within one group. Without the group's column, a prediction averages over a new "
    "group."
)
_LATE_FRAILTY = (
    "Late entry conditions each row on its own survival, given its group's effect. That suits a log of repairs or "
    "large groups; it does not allow for groups that are in the data only because they lasted."
)
_VARYING = "A coefficient in tv() is its mean over the events, and the p-value of tv() tests that it is constant."
_ARRHENIUS = (
    "The coefficient of arrhenius() is the activation energy in eV. effect() gives the acceleration factor between two "
    "temperatures."
)


def column_label(name: object) -> str:
    text = str(name).replace("_", " ")
    return _COLUMNS.get(str(name), text[:1].upper() + text[1:])


def term_labels(covariates: Covariates, names: Iterable[object]) -> dict[str, str]:
    """Such as "rx: Lev vs Obs" for `rx[T.Lev]`, and "age × sex: 2 vs 1" for `age:C(sex)[T.2]`."""
    known = {name: label for design in covariates.designs for name, label in _design_labels(design).items()}
    labels = {}
    for name in names:
        if isinstance(name, str):
            prefix = _SCALE_PREFIX if name.startswith(_SCALE_PREFIX) else ""
            term = name.removeprefix(prefix)
            labels[name] = prefix + known.get(term, term)
    return {name: label for name, label in labels.items() if label != name}


def _design_labels(design: Design) -> dict[str, str]:
    pieces = {}
    all_names = "\n".join(design.names)
    for factor, levels in design.levels.items():
        factor = restore_names(factor)
        inner = re.fullmatch(r"(?:C|factor|as\.factor|relevel)\((?:factor\()?([^,()]+)[,)].*", factor)
        shown = inner[1] if inner else factor
        left_out = [level for level in levels if f"{factor}[T.{level}]" not in all_names]
        for level in levels:
            pieces[f"{factor}[{level}]"] = f"{shown}: {level}"
            if len(left_out) == 1:
                pieces[f"{factor}[T.{level}]"] = f"{shown}: {level} vs {left_out[0]}"

    def label(name: str) -> str:
        words: list[str] = []
        while name:  # a colon parts two factors only outside brackets and known levels
            starts = (name[: colon.start()] for colon in re.finditer(":", f"{name}:"))
            piece = max((start for start in starts if start in pieces), key=len, default="")
            if not piece and (match := re.match(r"(?:\([^()]*\)|\[[^\]]*\]|[^:])*", name)):
                piece = match[0]
            words.append(pieces.get(piece, piece))
            name = name[len(piece) + 1 :]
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
    varied = [name for name in words if len(set(words[name])) > 1 or len(words) == 1]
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


@dataclass(frozen=True, repr=False, eq=False)
class Summary:
    """What `summary()` returns.

    Attributes:
        title: The method.
        facts: Figures about the whole fit, by name.
        table: The coefficients, or a row for each group.
        notes: What to keep in mind.
        labels: What the table's rows are called in `to_frame`, Markdown, LaTeX and HTML, where that differs.
        shown: What is printed in place of the table, if a basis such as bs(age) gets one line there.
    """

    title: str
    facts: dict[str, str]
    table: pd.DataFrame
    notes: list[str]
    labels: dict[str, str] = field(default_factory=dict)
    shown: pd.DataFrame | None = None

    def to_frame(self) -> pd.DataFrame:
        """The table's numbers, with rows named for a reader, such as "rx: Lev vs Obs"."""
        return self.table.rename(index=self.labels)

    def to_markdown(self) -> str:
        """The whole summary, with a pipe table."""

        def plain(text: object) -> str:
            return re.sub(r"([\\`*_\[\]<>|$&~])", r"\\\1", " ".join(str(text).split()))

        parts = [f"**{plain(self.title)}**", "\n".join(f"- {plain(k)}: {plain(v)}" for k, v in self.facts.items())]
        if len(self.table):
            head, *rows = ([plain(cell) for cell in row] for row in self._cells())
            rule = [":--", *["--:"] * (len(head) - 1)]
            parts.append("\n".join(f"| {' | '.join(row)} |" for row in (head, rule, *rows)))
        return "\n\n".join(filter(None, [*parts, *map(plain, self.notes)])) + "\n"

    def to_latex(self) -> str:
        """A `table` with the title and the facts as its caption, and the notes below. It needs booktabs."""

        def plain(text: object) -> str:
            return str(text).translate(str.maketrans(_LATEX))

        caption = " ".join([f"{self.title}.", *(f"{name}: {value}." for name, value in self.facts.items())])
        lines = [r"\begin{table}", r"\centering", rf"\caption{{{plain(caption)}}}"]
        if len(self.table):
            head, *rows = (" & ".join(map(plain, row)) + r" \\" for row in self._cells())
            begin = rf"\begin{{tabular}}{{l{'r' * self._formatted().shape[1]}}}"
            lines += [begin, r"\toprule", head, r"\midrule", *rows, r"\bottomrule", r"\end{tabular}"]
        notes = [rf"\par\smallskip{{\footnotesize {plain(note)}}}" for note in self.notes]
        return "\n".join([*lines, *notes, r"\end{table}"]) + "\n"

    def to_html(self) -> str:
        """The whole summary as an HTML fragment, which is also what a notebook shows."""
        facts = "".join(f"<tr><th>{escape(k)}</th><td>{escape(v)}</td></tr>" for k, v in self.facts.items())
        table = ""
        if len(self.table):
            head, *rows = ([escape(cell) for cell in row] for row in self._cells())
            body = "".join(f"<tr><th>{name}</th><td>{'</td><td>'.join(cells)}</td></tr>" for name, *cells in rows)
            table = f"<table><thead><tr><th>{'</th><th>'.join(head)}</th></tr></thead><tbody>{body}</tbody></table>"
        notes = "".join(f"<p>{escape(note)}</p>" for note in self.notes)
        # The classes keep MathJax from reading dollar signs in the user's names.
        whole = f"<b>{escape(self.title)}</b><table>{facts}</table>{table}{notes}"
        return f'<div class="tex2jax_ignore mathjax_ignore">{whole}</div>'

    def __repr__(self) -> str:
        width = max(map(len, self.facts), default=0)
        parts = [self.title, "\n".join(f"{name:<{width}}  {value}" for name, value in self.facts.items())]
        if len(self.table):
            parts.append(self._formatted().to_string())
        parts += ["\n".join(textwrap.fill(note, 100) for note in self.notes)]
        return "\n\n".join(filter(None, parts))

    def _repr_html_(self) -> str:
        return self.to_html()

    def _cells(self) -> list[list[str]]:
        """The header and the rows, as a reader sees them."""
        table = self._formatted()
        names = [", ".join(map(str, n)) if isinstance(n, tuple) else self.labels.get(n, str(n)) for n in table.index]
        head = [", ".join(str(name) for name in table.index.names if name), *map(column_label, table.columns)]
        return [head, *([name, *row] for name, row in zip(names, table.to_numpy().tolist(), strict=True))]

    def _formatted(self) -> pd.DataFrame:
        table = (self.table if self.shown is None else self.shown).rename(
            index=lambda name: f"{name:.15g}" if isinstance(name, float) else name
        )
        return table.apply(lambda column: column.map(format_p if column.name in _P_VALUES else format_number))


class Printed(ABC):
    """A small result that shows its summary in a terminal or a notebook."""

    @abstractmethod
    def summary(self) -> Summary:
        """The result with its context."""

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().to_html()


def summarize(parts: Parts, facts: dict[str, str], table: pd.DataFrame, notes: list[str]) -> Summary:
    """An estimator's own facts, table and notes, after what every summary says of its sample."""
    sample, strata = parts.sample, parts.study.covariates.strata_names
    shared = {"Formula": sample.formula} | _describe_units(sample)
    if sample.has_sampling_weights:
        effective = sample.weights.sum() ** 2 / (sample.weights**2 / sample.counts).sum()
        total, worth = format_number(sample.weights.sum()), format_number(round(effective))
        shared["Sampling weights"] = f"{total} in all, worth {worth} rows of equal weight"
    if sample.clusters is not None and not sample.is_clustered_by_subject:
        shared["Clusters"] = f"{sample.clusters.max() + 1:,}"
    if strata:
        shared["Strata"] = f"{len(strata):,}"
    if background := sample.covariates.background:
        shared["Background"] = f"life table by {background.table}"
        notes = [_EXCESS, *notes]
    return Summary(
        parts.family.title, shared | facts, table, [*sample.notes, *notes], term_labels(sample.covariates, table.index)
    )


def limits_of_states(parts: Parts) -> dict[str, str]:
    """The fact that names the method behind the limits of several states or competing causes."""
    sample = parts.sample
    method = "curves by the delta method" + (", with robust errors" if sample.robust else "")
    if not parts.family.has_hazard:
        if needs_bootstrap(sample) and parts.family.cause is None:
            method += ", and those of all causes together by the bootstrap"
        method += "; exact binomial before the first event"
    return {"Limits": method}


def _describe_units(sample: Sample) -> dict[str, str]:
    if sample.subjects is not None:
        first = np.lexsort([sample.entry, sample.subjects])[np.unique(np.sort(sample.subjects), return_index=True)[1]]
        late = sample.counts[first] @ (sample.entry[first] > 0)
        subjects, spells, events = sample.counts[first].sum(), sample.counts.sum(), sample.counts @ sample.failed
        text = f"{format_number(subjects)}, with {format_number(spells)} spells and {format_number(events)} events"
        if late:
            text += f"; {format_number(late)} entered late"
        return {"Subjects": text}
    kinds = {
        "exact": sample.exact,
        "left-censored": sample.bounded & (sample.lower == 0),
        "interval-censored": sample.bounded & (sample.lower > 0),
        "right-censored": ~sample.failed,
    }
    parts = [f"{format_number(sample.counts @ rows)} {kind}" for kind, rows in kinds.items() if rows.any()]
    more = f"; {format_number(sample.counts @ (sample.entry > 0))} entered late" if sample.entry.any() else ""
    if sample.truncation is not None:
        more += "; right-truncated"
    may_be_spells = sample.clusters is not None and sample.entry.any()
    return {"Rows" if may_be_spells else "Units": f"{format_number(sample.counts.sum())} ({', '.join(parts)}{more})"}


def robust_notes(sample: Sample) -> list[str]:
    if sample.clusters is not None:
        unit = "subject" if sample.is_clustered_by_subject else "cluster"
        return [f"Standard errors are robust, with the {unit} as the independent unit."]
    return ["Standard errors are robust, for sampling weights."] if sample.robust else []


def format_number(value: float) -> str:
    if isinstance(value, str) or pd.isna(value):
        return value if isinstance(value, str) else ""
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e12 else f"{value:.4g}"


def format_p(value: float) -> str:
    return "<0.0001" if value < 1e-4 else "" if pd.isna(value) else f"{value:.4f}"


def p_equals(p_value: float) -> str:
    text = format_p(p_value)
    return f"p {text}" if text.startswith("<") else f"p = {text}"


def basis_terms(parts: Parts) -> dict[str, list[str]]:
    """The coefficients of each term that is a curve in one column, such as bs(age). Singly they mean nothing."""
    if not (parts.regression and parts.coefficients):
        return {}
    factors = [restore_names(factor) for factor in parts.regression.covariates.designs[0].levels]
    named = parts.coefficients
    names = {term: [named.names[i] for i in at] for term, at in named.terms.items() if term not in factors}
    is_single = {term: "):" not in term and ":" not in term.partition("(")[0] for term in names}
    return {t: basis for t, basis in names.items() if is_single[t] and len(basis) > 1 and basis[0].startswith(f"{t}[")}


def curve_terms(parts: Parts) -> list[str]:
    """The terms that get one line each: the bases, then the smooths and the effects that change."""
    penalized = parts.regression.optimum.terms if parts.regression else ()
    return list(dict.fromkeys([*basis_terms(parts), *(t.name for t in penalized if t.is_chosen and t.name != SHRINK)]))


def _random_term_line(term: RandomTerm, components: pd.DataFrame, p_value: float) -> str:
    parts = [f"{len(term.labels):,} groups of {term.grouping.name}"]
    for name, row in zip(term.effect_names, components[SD_LIMITS].to_numpy(), strict=True):
        what = f"sd of {name}" if term.slopes else "sd"
        parts.append("{} {} (95%: {} to {})".format(what, *map(format_number, row)))
    return ", ".join([*parts, p_equals(p_value)])


def with_terms(parts: Parts, summary: Summary) -> Summary:
    """The summary with a line for each of the `curve_terms`, and with the frailty and the shrinkage."""
    regression = parts.regression
    if regression is None or parts.coefficients is None:
        return summary
    design, optimum = regression.covariates.designs[0], regression.optimum
    bases, curves = basis_terms(parts), curve_terms(parts)
    facts, notes = dict(summary.facts), list(summary.notes)
    if optimum.model.layout.intercepts and any("arrhenius(" in term for term in design.terms):
        notes.append(_ARRHENIUS)
    if not (bases or optimum.has_chosen_terms):
        return replace(summary, notes=notes)
    table = terms(parts, 0.95)
    for term in (term for term in optimum.terms if term.name == SHRINK):
        edf = table["edf"][table.index.isin(parts.coefficients.terms)].sum()
        facts["Shrinkage"] = f"prior sd {term.sd:.3g}; the {len(term.root)} plain coefficients count as {edf:.3g}"
    if groups := regression.covariates.groups:
        for random, components in zip(groups, components_by_term(regression, 0.95), strict=True):
            label = "Frailty" if len(groups) == 1 else f"Frailty {random.name.removeprefix('frailty')}"
            facts[label] = _random_term_line(random, components, table["p_value"][random.name])
        notes.append(_FRAILTY)
        if parts.sample.entry.any() and not parts.study.has_repeats:
            notes.append(_LATE_FRAILTY)
    if regression.covariates.varying:
        notes.append(_VARYING)

    def with_lines(rows: pd.DataFrame, names: list[str]) -> pd.DataFrame:
        if not names:
            return rows
        lines = table.loc[names, ["p_value", "edf"]].rename_axis(None)
        return pd.concat([rows, lines]) if len(rows) else lines

    # Programs read a basis's coefficients from the table, so only what is shown leaves them out.
    in_bases = [name for names in bases.values() for name in names]
    shown = with_lines(summary.table.drop(index=in_bases), curves) if bases else None
    return replace(
        summary, facts=facts, table=with_lines(summary.table, curves[len(bases) :]), notes=notes, shown=shown
    )
