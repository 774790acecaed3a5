"""What a summary says of penalized terms, and of terms that have a basis of columns."""

from dataclasses import replace

import numpy as np
import pandas as pd

from jaxsurv.data.expressions import restore_names
from jaxsurv.engine.terms import SHRINK
from jaxsurv.parts import Parts
from jaxsurv.questions.term_tests import term_table
from jaxsurv.results.summary import Summary, format_number, format_p


def basis_terms(parts: Parts) -> dict[str, list[str]]:
    """The coefficients of each term that is a curve in one column, such as bs(age). Singly they mean nothing."""
    if not (parts.regression and parts.coefficients):
        return {}
    factors = [restore_names(factor) for factor in parts.regression.sample.design.levels]
    named = parts.coefficients
    return {
        term: [named.names[i] for i in at]
        for term, at in named.terms.items()
        if len(at) > 1
        and term not in factors
        and all(named.names[i].startswith(f"{term}[") for i in at)
        and "):" not in term
        and ":" not in term.partition("(")[0]
    }


def with_terms(parts: Parts, summary: Summary) -> Summary:
    """The summary with a line for each smooth, basis and effect that changes, and with the frailty and the shrinkage."""
    regression, bases = parts.regression, basis_terms(parts)
    if regression is None or parts.coefficients is None or not (bases or regression.optimum.has_chosen_terms):
        return summary
    sample, optimum, table = regression.sample, regression.optimum, term_table(regression, parts.coefficients)
    facts, notes = dict(summary.facts), list(summary.notes)
    curves = [term.name for term in optimum.terms if term.is_chosen and term.name != SHRINK]
    for term in (term for term in optimum.terms if term.name == SHRINK):
        edf = table["edf"][table.index.isin(parts.coefficients.terms)].sum()
        facts["Shrinkage"] = f"prior sd {term.sd:.3g}; the {len(term.root)} plain coefficients count as {edf:.3g}"
    if groups := sample.covariates.groups:
        row = table.iloc[-1]
        spread = "sd {} (95%: {} to {})".format(*map(format_number, row[["sd", "sd_lower", "sd_upper"]]))
        facts["Frailty"] = (
            f"{len(groups.labels):,} groups of {groups.name}, {spread}, p {format_p(row['p_value'])}".replace(
                "p 0", "p = 0"
            ).replace("p 1", "p = 1")
        )
        notes.append(
            "The coefficients compare units within one group. Without the group's column, a prediction averages over a new group."
        )
        if sample.entry.any():
            notes.append(
                "Late entry conditions each row on its own survival, given its group's effect. That suits a log of "
                "repairs or large groups; it does not allow for groups that are in the data only because they lasted."
            )
    if sample.covariates.varying:
        notes.append(
            "The coefficient of a term in tv() is its mean over time, and the p-value of tv() tests that it is constant."
        )

    def with_lines(terms: list[str], without: list[str]) -> pd.DataFrame:
        own = summary.table.drop(index=without)
        if not terms:
            return own
        whole = (
            pd.concat([own, table.loc[list(dict.fromkeys(terms)), ["p_value", "edf"]]])
            if len(own)
            else table.loc[list(dict.fromkeys(terms)), ["edf", "p_value"]]
        )
        return whole.rename_axis(None)

    hidden = list(np.concatenate([[], *bases.values()]))
    shown = with_lines([*bases, *curves], hidden) if bases else None
    return replace(summary, facts=facts, table=with_lines(curves, []), notes=notes, shown=shown)
