"""What a summary says of penalized terms, and of terms that have a basis of columns."""

from dataclasses import replace

import pandas as pd

from jaxsurv.data.expressions import restore_names
from jaxsurv.engine.penalized_terms import SHRINK
from jaxsurv.parts import Parts
from jaxsurv.questions.effects import terms
from jaxsurv.results.summary import Summary, format_number, format_p

_FRAILTY = (
    "The coefficients compare units within one group. Without the group's column, a prediction averages over a new "
    "group."
)
_LATE_FRAILTY = (
    "Late entry conditions each row on its own survival, given its group's effect. That suits a log of repairs or "
    "large groups; it does not allow for groups that are in the data only because they lasted."
)
_VARYING = "The coefficient of a term in tv() is its mean over time, and the p-value of tv() tests that it is constant."
_ARRHENIUS = (
    "The coefficient of arrhenius() is the activation energy in eV. effect() gives the acceleration factor between two "
    "temperatures."
)


def p_equals(p_value: float) -> str:
    text = format_p(p_value)
    return f"p {text}" if text.startswith("<") else f"p = {text}"


def basis_terms(parts: Parts) -> dict[str, list[str]]:
    """The coefficients of each term that is a curve in one column, such as bs(age). Singly they mean nothing."""
    if not (parts.regression and parts.coefficients):
        return {}
    factors, named = (
        [restore_names(factor) for factor in parts.regression.covariates.designs[0].levels],
        parts.coefficients,
    )
    names = {term: [named.names[i] for i in at] for term, at in named.terms.items() if term not in factors}
    is_single = {term: "):" not in term and ":" not in term.partition("(")[0] for term in names}
    return {t: own for t, own in names.items() if is_single[t] and len(own) > 1 and own[0].startswith(f"{t}[")}


def curve_terms(parts: Parts) -> list[str]:
    """The terms that get one line each: the bases, then the smooths and the effects that change."""
    penalized = parts.regression.optimum.terms if parts.regression else ()
    return list(dict.fromkeys([*basis_terms(parts), *(t.name for t in penalized if t.is_chosen and t.name != SHRINK)]))


def with_terms(parts: Parts, summary: Summary) -> Summary:
    """The summary with a line for each of the `curve_terms`, and with the frailty and the shrinkage."""
    if (regression := parts.regression) is None or parts.coefficients is None:
        return summary
    design, optimum = regression.covariates.designs[0], regression.optimum
    bases, curves = basis_terms(parts), curve_terms(parts)
    facts, notes = dict(summary.facts), list(summary.notes)
    notes += [_ARRHENIUS] * (optimum.model.layout.intercepts and any("arrhenius(" in t for t in design.terms))
    if not (bases or optimum.has_chosen_terms):
        return replace(summary, notes=notes)
    table = terms(parts, 0.95)
    for term in (term for term in optimum.terms if term.name == SHRINK):
        edf = table["edf"][table.index.isin(parts.coefficients.terms)].sum()
        facts["Shrinkage"] = f"prior sd {term.sd:.3g}; the {len(term.root)} plain coefficients count as {edf:.3g}"
    if groups := regression.covariates.groups:
        row = table.iloc[-1]
        spread = "sd {} (95%: {} to {})".format(*map(format_number, row[["sd", "sd_lower", "sd_upper"]]))
        facts["Frailty"] = f"{len(groups.labels):,} groups of {groups.name}, {spread}, {p_equals(row['p_value'])}"
        notes.append(_FRAILTY)
        if parts.sample.entry.any() and not parts.study.has_repeats:
            notes.append(_LATE_FRAILTY)
    notes += [_VARYING] * bool(regression.covariates.varying)

    def with_lines(own: pd.DataFrame, names: list[str]) -> pd.DataFrame:
        lines = table.loc[names, ["p_value", "edf"]].rename_axis(None)
        return own if not names else pd.concat([own, lines]) if len(own) else lines

    # Programs read a basis's coefficients from the table, so only what is shown leaves them out.
    shown = with_lines(summary.table.drop(index=sum(bases.values(), list[str]())), curves) if bases else None
    return replace(
        summary, facts=facts, table=with_lines(summary.table, curves[len(bases) :]), notes=notes, shown=shown
    )
