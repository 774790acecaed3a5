"""Failures by mode, from a fit in which the modes compete."""

from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.errors import first_few
from jaxsurv.estimators.competing.fit import competing_risks
from jaxsurv.report.models import ESTIMATORS, LEAST_FAILURES, Models, pooled
from jaxsurv.report.outlook import near_and_far
from jaxsurv.report.page import Section, Table
from jaxsurv.report.plan import Plan
from jaxsurv.report.study import Study
from jaxsurv.report.words import about, percent

TITLE = "Failures by mode"
_WORKING = "NOT FAILED"  # reasons are in lower case, so none can be this
_CLASSES = 20


def has_modes(study: Study) -> bool:
    return "cause" in study.units and study.units["cause"][study.failed].nunique() > 1


def by_mode(study: Study, models: Models, plan: Plan) -> Section:
    failed = study.units[study.failed]
    modes = pooled(failed["cause"], failed["weight"])
    if modes.nunique() < 2:
        return Section(TITLE, ["The modes have too few failures to be forecast one by one."])
    data, seen = models.data.assign(_mode=modes).fillna({"_mode": _WORKING}), failed["weight"].groupby(modes).sum()
    name = "spline" if "spline" in models.fits and seen.min() >= LEAST_FAILURES["spline"] else "Weibull"
    # A group that has never failed of a mode has no estimate for it.
    is_full = models.terms == "group" and pd.crosstab(data["group"], data["_mode"])[seen.index].all(axis=None)
    terms = "group" if is_full else "1"
    options: dict[str, Any] = {"censored": _WORKING, "model": ESTIMATORS[name], "weights": "_weight"}
    fit = competing_risks(f"Surv(_lower, _mode, entry=_entry) ~ {terms}", data, **options)

    spans, classes = plan.horizons[[0, -1]], _age_classes(data[data["in_service"]], terms)
    options = {"given": "age", "weights": "units", "level": plan.level, "seed": plan.seed}
    tables = {mode: fit.cause(mode).forecast(spans, classes, **options).table for mode in seen.index}
    first, last = (pd.DataFrame({mode: table.iloc[at] for mode, table in tables.items()}).T for at in (0, -1))
    table = pd.DataFrame({"Mode": seen.index, "Failures so far": seen.to_numpy(), **near_and_far(first, last, plan)})
    opening = (
        f"Each mode has a {name} model of its own, and a unit can fail of only one. So the modes add up to about the "
        "total above, but not exactly."
    )
    if terms != models.terms:
        opening += " The groups are taken together here."
    if len(merged := failed["cause"][modes != failed["cause"]].unique()):
        opening += f" The rarest are taken together: {first_few(sorted(merged), 12)}."
    worst, expected = last["expected"].idxmax(), last["expected"].max()
    finding = (
        f"The main mode of failure will be {worst}: about {about(expected)} in {plan.ahead}, or "
        f"{percent(expected / last['expected'].sum())} of all."
    )
    caption = f"Expected failures among the units now in service, with {plan.percent} ranges."
    ranked = table.iloc[(-last["expected"].to_numpy()).argsort()]
    return Section(TITLE, [opening, Table("Forecast by mode", ranked, caption)], [finding])


def _age_classes(units: pd.DataFrame, terms: str) -> pd.DataFrame:
    """Each group's units in a few classes, at their mean ages. A mode's risk is an integral, and slow to simulate."""
    position = np.ceil(_CLASSES * units["_lower"] / units["_lower"].max())
    keys = [position.rename("class"), *([units["group"]] if terms == "group" else [])]
    sums = pd.DataFrame({"units": units["_weight"], "age": units["_weight"] * units["_lower"]}).groupby(keys).sum()
    return sums.assign(age=sums["age"] / sums["units"]).reset_index()
