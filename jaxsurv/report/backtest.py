"""The forecast that would have been made some time ago, beside what then happened."""

from dataclasses import replace

import numpy as np
import pandas as pd

from jaxsurv.report.figures import draw_periods, picture
from jaxsurv.report.models import fit_models
from jaxsurv.report.page import Figure, Section, Table, with_limits
from jaxsurv.report.plan import Plan
from jaxsurv.report.study import Study
from jaxsurv.report.words import about, count, number

TITLE = "Would it have worked before?"
_PERIODS = 5


def backtest(study: Study, plan: Plan) -> Section:
    """Go back by up to five of the forecast's periods, and by no more than half of the records."""
    if "age_at_end" not in study.units:
        return Section(TITLE, ["A back-test needs the register's dates, and one date on which the records end."])
    recorded = (study.units["age_at_end"] - study.units["entry"]).max()
    horizons = plan.horizons[plan.horizons <= recorded / 2][:_PERIODS]
    if not len(horizons):
        return Section(TITLE, [f"The records cover {plan.span(recorded)}, which is too short for a back-test."])
    lag = horizons[-1]
    past = study.earlier(lag)
    for name in ("spline", "Weibull"):
        if (models := fit_models(past, [name], replace(plan, progress=False), [])).fits:
            break
    if not models.fits or not past.in_service:
        known = f"{count(past.failures, 'failure')} and {count(past.in_service, 'unit')} in service"
        return Section(TITLE, [f"{plan.span(lag)} before its end the register had {known}: too few for a back-test."])

    forecast = models.main.forecast(horizons, level=plan.level, seed=plan.seed)
    watched = study.units.loc[forecast.ranking.index]
    failed = np.isfinite(watched["upper"])
    after = (watched["lower"] - watched["age_at_end"] + lag)[failed]
    periods = np.searchsorted(horizons, after).clip(max=len(horizons) - 1)
    seen = np.bincount(periods, watched["weight"][failed], len(horizons))

    expected, lower, upper = forecast.table.iloc[-1]
    verdict = "which is within the range" if lower <= seen.sum() <= upper else "so treat today's forecast with care"
    finding = (
        f"Made {plan.span(lag)} earlier, this forecast would have said {about(expected)} failures ({number(lower)} to "
        f"{number(upper)}). The register shows {number(seen.sum())}, {verdict}."
    )
    opening = (
        f"The {models.name} model was fitted to the register as it stood {plan.span(lag)} before its end, with "
        f"{count(past.failures, 'failure')}. It then forecast for the {count(past.in_service, 'unit')} in service."
    )
    if removed := watched["weight"] @ (~failed & ~watched["in_service"]):
        opening += f" Of those, {number(removed)} left without a failure, which the forecast does not allow for."
    names = plan.periods(horizons, lag)
    heading = plan.period_name.replace("ahead", "on")
    figures: list[Figure] = []
    with picture(figures, "The forecast of that time, and the failures since.", "Back-test", xlabel=heading) as ax:
        draw_periods(ax, names, forecast.periods, plan, seen)
    both = pd.concat([forecast.periods, forecast.table.tail(1)])
    table = {heading: [*names, "Total"], **with_limits("Forecast", both), "What happened": np.r_[seen, seen.sum()]}
    return Section(TITLE, [f"{opening} {finding}", figures, Table("Back-test", pd.DataFrame(table))], [finding])
