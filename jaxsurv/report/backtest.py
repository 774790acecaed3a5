"""The forecast that would have been made some time ago, beside what then happened."""

from dataclasses import replace

import numpy as np
import pandas as pd

from jaxsurv.report.advice import by_rate, worst
from jaxsurv.report.figures import draw_periods, picture
from jaxsurv.report.models import fit_models, with_groups
from jaxsurv.report.page import Block, Figure, PageTable, Section, with_limits
from jaxsurv.report.plan import Plan, about, count, number, percent
from jaxsurv.report.study import Study

_TITLE = "Would it have worked before?"
_PERIODS = 5


def backtest(study: Study, plan: Plan) -> Section:
    """Go back by up to five of the forecast's periods, and by no more than half of the records."""
    if "age_at_end" not in study.rows:
        return Section(_TITLE, ["A back-test needs the register's dates, and one date on which the records end."])
    recorded = (study.rows["age_at_end"] - study.rows["entry"]).max()
    horizons = plan.horizons
    if study.is_yearly:  # such records do not say what happened in a part of a year
        horizons = np.unique(np.round(horizons / study.calendar_step).clip(1)) * study.calendar_step
    horizons = horizons[horizons <= recorded / 2][:_PERIODS]
    if not len(horizons):
        return Section(_TITLE, [f"The records cover {plan.span(recorded)}, which is too short for a back-test."])
    lag = horizons[-1]
    # A chart may have fewer columns than its warranty has months, and says nothing of the ages past them.
    watched = study.last_age if "age_in_service" in study.rows and plan.until else np.inf
    is_cut = watched < (plan.until or 0) and (study.rows["age_at_end"] > watched).any()
    plan = replace(plan, progress=False, until=watched if is_cut else plan.until)
    past = replace(study.earlier(lag), until=plan.until)
    serving = f"{count(past.serving['weight'].sum(), 'unit')} {'still covered' if plan.until else 'in service'}"
    models = with_groups(past, [])
    for name in ("spline", "Weibull"):
        if not models.fits:
            models = fit_models(models, [name], plan)[0]
    if not models.fits or past.serving.empty:
        known = f"{count(past.failures, 'failure')} and {serving}"
        return Section(_TITLE, [f"{plan.span(lag)} before their end the records had {known}: too few for a back-test."])

    forecast = models.forecast(models.name, horizons, plan)
    followed = study.subjects[forecast.ranking.index]
    after = study.exits - study.rows["age_at_end"] + lag
    counts = study.failed & study.subjects.isin(followed) & (after > 0) & (study.exits <= (plan.until or np.inf))
    periods = np.searchsorted(horizons, after[counts]).clip(max=len(horizons) - 1)
    seen = np.bincount(periods, study.rows["weight"][counts], len(horizons))

    expected, lower, upper = forecast.table.iloc[-1]
    holds = lower <= seen.sum() <= upper
    finding = (
        f"Made {plan.span(lag)} earlier, this forecast would have said {about(expected)} failures ({number(lower)} to "
        f"{number(upper)}). The records show {number(seen.sum())}, "
        f"{'which is within the range' if holds else 'so the forecast above may miss its range too'}."
    )
    if len(horizons) > 1:
        within = ((forecast.periods["lower"] <= seen) & (seen <= forecast.periods["upper"])).sum()
        finding += f" Period by period, the range held in {within} of {len(seen)}."
    if study.covariates.length and seen.sum():
        rows = by_rate(past, forecast)
        first = worst(rows)
        caught = study.rows["weight"] @ (counts & study.subjects.isin(followed[first.index])) / seen.sum()
        share = percent(first["length"].sum() / rows["length"].sum())
        finding += f" The {share} of the length that then ranked worst had {percent(caught)} of them."
    opening = (
        f"The {models.name} model was fitted to the records as they stood {plan.span(lag)} before their end, with "
        f"{count(past.failures, 'failure')}. It then forecast for the {serving}."
    )
    if is_cut:
        opening += f" Only failures up to the age of {plan.span(watched)} are compared, since the chart ends there."
    units = study.units
    has_left = np.isinf(units["upper"]) & ~units["in_service"] & (units["age"] < (plan.until or np.inf))
    if removed := units["weight"] @ (has_left & study.subjects[units.index].isin(followed)):
        opening += f" Of those, {number(removed)} were then taken out working, which the forecast does not allow for."
    names = plan.periods(horizons, lag)
    heading = plan.period_name.replace("ahead", "on")
    figures: list[Figure] = []
    with picture(figures, "The forecast of that time, and the failures since.", "Back-test", xlabel=heading) as ax:
        draw_periods(ax, names, forecast.periods, plan, seen)
    both = pd.concat([forecast.periods, forecast.table.tail(1)])
    table = {heading: [*names, "Total"], **with_limits("Forecast", both), "What happened": np.r_[seen, seen.sum()]}
    blocks: list[Block] = [f"{opening} {finding}", figures, PageTable("Back-test", pd.DataFrame(table))]
    return Section(_TITLE, blocks, [finding if holds else f"Caution: {finding}"])
