"""The fits whose estimates themselves would describe a few units."""

from typing import NoReturn

import numpy as np

from jaxsurv.data.design import Design
from jaxsurv.data.expressions import restore_names
from jaxsurv.data.formula_terms import parse
from jaxsurv.data.grouping import FrailtyGroups, Grouping
from jaxsurv.data.sample import Sample
from jaxsurv.engine.problem import Optimum
from jaxsurv.errors import DataError, first_few
from jaxsurv.estimators.without_rows.rounding import FEWEST, Held

_SMALLEST_STUDY = 20
MERGE = "Merge small groups, or leave out their rows, and fit again."


def refuse(reason: str, remedy: str) -> NoReturn:
    raise DataError(f"With rows=False a file may describe no fewer than {FEWEST} units, but {reason}. {remedy}")


def require_enough_units(sample: Sample, optimum: Optimum | None) -> None:
    """For the model of one cause."""
    if sample.lacks_ids and sample.families is None:
        refuse(
            "the rows look like spells, so the units cannot be counted",
            "Say whose they are, as in Surv(start, stop, event, id=patient).",
        )
    everyone, only_summary = Held.of(sample, sample.last), "Share the summary's table instead."
    if (units := everyone.units) < _SMALLEST_STUDY:
        refuse(f"the study has only {units:g}, and under {_SMALLEST_STUDY} its estimates give them away", only_summary)
    if 0 < (failed := everyone[sample.failed].units) < FEWEST:
        refuse(f"only {failed:g} have the event", f"{only_summary} A rare cause can be merged with another.")
    if optimum:
        bends = sum(columns[:, 1:].size for columns in sample.design.smooths.values())
        if units < FEWEST * (size := optimum.model.layout.coefficients.stop - bends):
            refuse(f"there are only {units:g} for {size} coefficients, which gives them away", "Use fewer terms.")
    for part in sample.covariates.parts:
        x = sample.x[:, sample.covariates.place(part)]
        if type(part) is Design:
            _require_common_terms(part, x, everyone)
        elif isinstance(part, Grouping) and not isinstance(part, FrailtyGroups):
            groups = everyone.having(x[:, 0])
            for held, verb in ((groups, "are in"), (groups[sample.failed], "have the event in")):
                if len(held.rare):
                    refuse(f"fewer {verb} {first_few([f'({part.names[int(at)]})' for at in held.rare])}", MERGE)


def _require_common_terms(design: Design, x: np.ndarray, everyone: Held) -> None:
    """A coefficient that rests on a few units gives away their lifetimes."""
    factors = {tuple(factor.expr for factor in term.factors) for term in parse(design.text).formula}
    coded = {own: design.terms[restore_names(":".join(own))] for own in factors if set(own) <= set(design.levels)}
    for own in sorted(coded, key=lambda own: (len(own), own)):
        columns = [at for other in coded if set(other) <= set(own) for at in coded[other]]
        cells = everyone.having(np.unique(x[:, columns], axis=0, return_inverse=True)[1].ravel())
        if len(cells.rare):
            name, fewest = restore_names(":".join(own)), cells.tally[1].min()
            refuse(f"a category of {name} has only {fewest:g}", MERGE)
    one_each = np.unique(everyone.unit, return_index=True)[1]
    for name, values in zip(design.names, x.T, strict=True):
        usual = np.quantile(values[one_each], 0.5, weights=everyone.counts[one_each], method="inverted_cdf")
        if 0 < (others := everyone[values != usual].units) < FEWEST:
            refuse(f"{name} is the same in all but {others:g}", "Remove that term, or leave out their rows.")
