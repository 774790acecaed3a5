"""A result in brief: as text, a frame, Markdown, LaTeX or HTML."""

import re
import textwrap
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from html import escape

import numpy as np
import pandas as pd

from jaxsurv.data.sample import Sample
from jaxsurv.parts import Parts
from jaxsurv.results.labels import column_label, term_labels

_P_VALUES = ("p_value", "p_holm")
_LATEX = {
    **{sign: f"\\{sign}" for sign in "&%$#_{}"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "|": r"\textbar{}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", "[": "{[}", "]": "{]}", "*": "{*}", "×": r"$\times$", "\n": " "},
}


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
        parts += [self._formatted().to_string()] if len(self.table) else []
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
    own = {"Formula": sample.formula} | describe_units(sample)
    if sample.has_sampling_weights:
        effective = sample.weights.sum() ** 2 / (sample.weights**2 / sample.counts).sum()
        total, worth = format_number(sample.weights.sum()), format_number(round(effective))
        own["Sampling weights"] = f"{total} in all, worth {worth} rows of equal weight"
    if sample.clusters is not None and not sample.is_clustered_by_subject:
        own["Clusters"] = f"{sample.clusters.max() + 1:,}"
    own |= {"Strata": f"{len(strata):,}"} if strata else {}
    return Summary(
        parts.family.title, own | facts, table, [*sample.notes, *notes], term_labels(sample.covariates, table.index)
    )


def describe_units(sample: Sample) -> dict[str, str]:
    if sample.subjects is not None:
        first = np.lexsort([sample.entry, sample.subjects])[np.unique(np.sort(sample.subjects), return_index=True)[1]]
        late = sample.counts[first] @ (sample.entry[first] > 0)
        counts = map(
            format_number, (sample.counts[first].sum(), sample.counts.sum(), sample.counts @ sample.failed, late)
        )
        return {"Subjects": ("{}, with {} spells and {} events" + "; {} entered late" * bool(late)).format(*counts)}
    kinds = {
        "exact": sample.exact,
        "left-censored": sample.bounded & (sample.lower == 0),
        "interval-censored": sample.bounded & (sample.lower > 0),
        "right-censored": ~sample.failed,
    }
    parts = [f"{format_number(sample.counts @ rows)} {kind}" for kind, rows in kinds.items() if rows.any()]
    more = f"; {format_number(sample.counts @ (sample.entry > 0))} entered late" if sample.entry.any() else ""
    more += "; right-truncated" * (sample.truncation is not None)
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
