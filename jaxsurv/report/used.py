"""What was read, how much of it was used, and which rows to check."""

import re

import pandas as pd

from jaxsurv.report.figures import fleet_pictures
from jaxsurv.report.page import Block, PageTable, Section
from jaxsurv.report.plan import Plan, count, first_sentence, number, percent
from jaxsurv.report.study import ALL_SERVE, Study

_TO_CHECK = "Records to check"
_MUCH = 0.05  # the share of the units or the failures whose loss calls for a caution
_SHOWN, _NAMED = 10, 3  # rows in the table, and doubts in the opening
_ROWS = re.compile(r" (\(|in )(?:row|line)s? .*?(?:\)|(?=, so |, which |[.;]$|; ))")
_LEFT_OUT = re.compile("^Left out|the ages there are missing")


def reading(study: Study, plan: Plan) -> Section:
    units, failures = study.units, count(study.failures, "failure")
    if study.is_repaired:
        failures += f" on {number(units['weight'] @ (units['failures'] > 0))} of them"
    opening = (
        f"The analysis uses {count(units['weight'].sum(), 'unit')}, with {failures}. {number(study.in_service)} are in "
        "service. A unit that was taken out working counts for as long as it served."
    )
    if late := units["weight"] @ (units["entry"] > 0):
        opening += f" The {number(late)} that were in service before the records began count from then on."
    table = PageTable("Read", study.account.loc[:, (study.account != "").any()])
    return Section("What was read", [opening, table, tuple(study.notes), fleet_pictures(study, plan)])


def to_check(study: Study, has_lines: bool) -> Section:
    """Its findings are how much was used, and the doubts, without their rows."""
    findings = [_how_much(study) + (f" {ALL_SERVE}" if ALL_SERVE in study.notes else "")]
    doubts = []
    for caution in map(first_sentence, study.cautions):
        if not _ROWS.search(caution):
            findings.append(f"Caution: {caution}")
        elif not _LEFT_OUT.search(caution):
            doubts.append(_ROWS.sub(lambda named: " in some rows" * (named[1] == "in "), caution).rstrip("."))
    if doubts:
        more = f"; and {count(len(doubts) - _NAMED, 'other doubt')}" if len(doubts) > _NAMED else ""
        findings.append(f"Under “{_TO_CHECK}”: {'; '.join(doubts[:_NAMED])}{more}.")
    left_out = study.left_out
    if not (study.cautions or len(left_out)):
        return Section("", [], findings)
    blocks: list[Block] = [tuple(study.cautions)]
    if len(left_out):
        why = left_out["file"].map({"register": "Rows ", "log": "Events "}) + left_out["why"]
        counts = why.value_counts().rename_axis("Left out").reset_index(name="Rows")
        rows = {
            "Of the": left_out["file"],
            "Line" if has_lines else "Row": left_out["row"].astype(str),
            "Identifier": left_out["id"].fillna("").astype(str),
            "Left out among": why,
        }
        table = pd.DataFrame(rows)
        is_telling = (table != "").any() & (table != "register").any()
        blocks += [PageTable("Left out", counts), PageTable("Rows left out", table.loc[:, is_telling], shown=_SHOWN)]
    return Section(_TO_CHECK, blocks, findings)


def _how_much(study: Study) -> str:
    """Only what lies inside the window counts: the rest was never wanted."""
    lost = study.left_out[study.left_out["is_inside"]]
    window = " inside the window" if len(lost) < len(study.left_out) else ""
    units, failures = study.units["weight"].sum(), study.failures
    if lost.empty:
        with_failures = f" and {count(failures, 'failure')}" if failures else ""
        return f"The analysis leaves nothing out{window}: it uses {count(units, 'unit')}{with_failures}."
    noun = "unit"
    if "subject" in study.rows and "Reason" not in study.account:  # a table of spells, and no register
        units, noun = study.rows["weight"].sum(), "spell"
    both = {noun: (units, lost["units"].sum()), "failure": (failures, lost["failures"].sum())}
    parts = [
        f"{number(used)} of the {count(used + gone, name)}" if gone else f"all {count(used, name)}"
        for name, (used, gone) in both.items()
        if gone or name == noun
    ]
    shares = {name: gone / (used + gone) for name, (used, gone) in both.items() if gone}
    worst = max(shares, key=shares.__getitem__)
    effect = "by as much" if worst == "failure" else "by the failures of those still in service"
    return (
        f"{'Caution: ' if shares[worst] >= _MUCH else ''}The analysis uses {' and '.join(parts)}{window}: "
        f"{percent(shares[worst])} of the {worst}s were left out for a value that is missing or does not fit, so the "
        f"forecast may be too low {effect}."
    )
