"""A result in brief, as text or as HTML."""

import textwrap
from dataclasses import dataclass
from html import escape

import pandas as pd

from jaxsurv.data.sample import Sample
from jaxsurv.parts import Parts


@dataclass(frozen=True, repr=False, eq=False)
class Summary:
    """What `summary()` returns.

    Attributes:
        title: The method.
        facts: Figures about the whole fit, by name.
        table: The coefficients, or a row for each group.
        notes: What to keep in mind.
    """

    title: str
    facts: dict[str, str]
    table: pd.DataFrame
    notes: list[str]

    def __repr__(self) -> str:
        width = max(map(len, self.facts), default=0)
        parts = [self.title, "\n".join(f"{name:<{width}}  {value}" for name, value in self.facts.items())]
        parts += [self._formatted().to_string()] if len(self.table) else []
        parts += ["\n".join(textwrap.fill(note, 100) for note in self.notes)]
        return "\n\n".join(filter(None, parts))

    def _repr_html_(self) -> str:
        facts = "".join(
            f"<tr><th>{escape(name)}</th><td>{escape(value)}</td></tr>" for name, value in self.facts.items()
        )
        table = self._formatted().to_html(escape=True) if len(self.table) else ""
        notes = "".join(f"<p>{escape(note)}</p>" for note in self.notes)
        # The classes keep MathJax from reading dollar signs in the user's names.
        body = f"<b>{escape(self.title)}</b><table>{facts}</table>{table}{notes}"
        return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'

    def _formatted(self) -> pd.DataFrame:
        return self.table.apply(lambda column: column.map(format_p if column.name == "p_value" else format_number))


def summarize(parts: Parts, facts: dict[str, str], table: pd.DataFrame, notes: list[str]) -> Summary:
    """An estimator's own facts, table and notes, after what every summary says of its sample."""
    sample = parts.sample
    facts = {"Formula": sample.formula, "Units": describe_units(sample), **facts}
    return Summary(parts.family.title, facts, table, [*sample.notes, *notes])


def describe_units(sample: Sample) -> str:
    kinds = {
        "exact": sample.exact,
        "left-censored": sample.bounded & (sample.lower == 0),
        "interval-censored": sample.bounded & (sample.lower > 0),
        "right-censored": ~sample.failed,
    }
    counts = [f"{format_number(sample.weights @ rows)} {kind}" for kind, rows in kinds.items() if rows.any()]
    late = f"; {format_number(sample.weights @ (sample.entry > 0))} entered late" if sample.entry.any() else ""
    return f"{format_number(sample.weights.sum())} ({', '.join(counts)}{late})"


def robust_notes(sample: Sample) -> list[str]:
    return ["Standard errors are robust, for sampling weights."] if sample.robust else []


def format_number(value: float) -> str:
    if pd.isna(value):
        return ""
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e12 else f"{value:.4g}"


def format_p(value: float) -> str:
    return "<0.0001" if value < 1e-4 else "" if pd.isna(value) else f"{value:.4f}"
