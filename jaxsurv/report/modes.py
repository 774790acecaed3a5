"""Failures by mode, from a fit in which the modes compete."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from jaxsurv.errors import first_few
from jaxsurv.estimators.competing.competing_risks import competing_risks
from jaxsurv.report.outlook import near_and_far
from jaxsurv.report.page import Section, Table
from jaxsurv.report.plan import Plan
from jaxsurv.report.report_fits import ESTIMATORS, LEAST_FAILURES, Models, pooled
from jaxsurv.report.study import Study
from jaxsurv.report.words import listed, percent

TITLE = "Failures by mode"
_WORKING = "NOT FAILED"  # reasons are in lower case, so none can be this
_CLASSES = 12


def has_modes(study: Study) -> bool:
    return "cause" in study.rows and study.rows["cause"][study.failed].nunique() > 1


def by_mode(models: Models, plan: Plan) -> Section:
    failed = models.study.rows[models.study.failed]
    modes = pooled(failed["cause"], failed["weight"])
    if modes.nunique() < 2:
        return Section(TITLE, ["The modes have too few failures to be forecast one by one."])
    data = models.study.rows.assign(mode=modes, group=models.labels).fillna({"mode": _WORKING})
    seen = failed["weight"].groupby(modes).sum()
    name = "spline" if "spline" in models.fits and seen.min() >= LEAST_FAILURES["spline"] else "Weibull"
    # A group that has never failed of a mode has no estimate for it.
    has_groups = bool(models.factor) and pd.crosstab(data["group"], data["mode"])[seen.index].all(axis=None)
    options: dict[str, Any] = {"censored": _WORKING, "model": ESTIMATORS[name], "weights": "weight", "robust": False}
    fit = competing_risks(f"Surv(lower, mode, entry=entry) ~ {'group' if has_groups else 1}", data, **options)

    spans, classes = plan.horizons[[0, -1]], _age_classes(data[data["in_service"]], has_groups)
    options = {"given": "age", "weights": "units", "until": plan.until, "level": plan.level, "seed": plan.seed}
    tables = {mode: fit.cause(mode).forecast(spans, classes, **options).table for mode in seen.index}
    first, last = (pd.DataFrame({mode: table.iloc[at] for mode, table in tables.items()}).T for at in (0, -1))
    table = pd.DataFrame({"Mode": seen.index, "Failures so far": seen.to_numpy(), **near_and_far(first, last, plan)})
    opening = (
        f"Each mode has a {name} model of its own, by age{f' and {models.factor}' * int(has_groups)} alone, and a unit "
        "can fail of only one. So the modes do not add up to exactly the total above."
    )
    if len(merged := failed["cause"][modes != failed["cause"]].unique()):
        opening += f" The rarest are taken together: {first_few(sorted(merged), 12)}."
    expected = last["expected"].sort_values(ascending=False)
    shares, leaders = expected / expected.sum(), expected.index[:2]
    # A mode's forecast is known no better than the count of its failures so far.
    if np.log(expected.iloc[0] / expected.iloc[1]) > ndtri((1 + plan.level) / 2) * np.sqrt((1 / seen[leaders]).sum()):
        finding = (
            f"The main mode of failure will be {leaders[0]}, with {percent(shares.iloc[0])} of all in {plan.ahead}."
        )
    else:
        both = listed(f"{mode} ({percent(shares[mode])})" for mode in leaders)
        finding = f"No one mode of failure clearly leads. The commonest in {plan.ahead} will be {both}."
    caption = f"Expected failures among the units now in service, with {plan.percent} ranges."
    ranked = table.iloc[(-last["expected"].to_numpy()).argsort()]
    return Section(TITLE, [opening, Table("Forecast by mode", ranked, caption)], [finding])


def _age_classes(units: pd.DataFrame, has_groups: bool) -> pd.DataFrame:
    """Each group's units in a few classes, at their mean ages. A mode's risk is an integral, and slow to simulate."""
    position = np.ceil(_CLASSES * units["lower"] / units["lower"].max())
    keys = [position.rename("class"), *([units["group"]] if has_groups else [])]
    sums = pd.DataFrame({"units": units["weight"], "age": units["weight"] * units["lower"]}).groupby(keys).sum()
    return sums.assign(age=sums["age"] / sums["units"]).reset_index()
