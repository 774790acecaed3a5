"""What is to come: failures by period, by group and by mode."""

import numpy as np
import pandas as pd

from jaxsurv.errors import unheard
from jaxsurv.report.figures import draw_periods, draw_swing, picture
from jaxsurv.report.lives import unseen_youth
from jaxsurv.report.models import Models, noting
from jaxsurv.report.page import Block, Figure, PageTable, Section, with_limits
from jaxsurv.report.plan import Plan, about, about_age, count, length_heading, listed, number, percent
from jaxsurv.report.study import Study
from jaxsurv.results.forecast import Forecast

_APART = 1.25  # the ratio of two forecasts from which they disagree
_MOST_GROUPS = 20  # with more, those that the models merge are forecast as one
_COUNTS = ["expected", "lower", "upper"]


def groups_to_forecast(models: Models, name: str | None) -> pd.Series | None:
    if name is None:
        return None
    groups = models.study.covariates.table[name][models.study.serving.index]
    return groups if groups.nunique() <= _MOST_GROUPS else models.table[name][groups.index]


def expected_of(forecast: Forecast) -> pd.Series:
    """The failures of one unit of each row by the last horizon."""
    return forecast.ranking.iloc[:, -1]


def failures(models: Models, forecast: Forecast, plan: Plan, cautions: list[str]) -> Section:
    """`forecast` is by the groups of the models' factor, or else of the first."""
    study, names = models.study, plan.periods(plan.horizons)
    table = {
        plan.period_name: names,
        **with_limits("Failures", forecast.periods),
        **with_limits("Total", forecast.table),
    }
    caption = f"Expected failures, with {plan.percent} ranges."
    if not (study.is_repaired or plan.until):
        for name in models.for_new_units[:1]:
            if _may_fail_unseen(models, name, plan):
                caption += " The records say too little of young units to forecast the failures of replacements."
                break
            with noting(cautions, "The forecast with replacement"):
                own = forecast if name == models.name else models.forecast(name, plan.horizons, plan)
                renewed = models.forecast(name, plan.horizons, plan, replace=True)
                table |= with_limits("Failures if replaced", _added(forecast.periods, renewed.periods - own.periods))
                table |= with_limits("Total if replaced", _added(forecast.table, renewed.table - own.table))
                caption += f" The last two columns add the failures of the replacements ({name} model)."
                caption += unseen_youth(models, name)

    totals = {models.name: forecast.table.iloc[-1]}
    compared = f"Failures in {plan.ahead}, by each model that fits the records."
    for name in models.accepted[1:]:
        doubts: list[str] = []
        with noting(doubts, ""):
            totals[name] = models.forecast(name, plan.horizons[-1], plan).table.iloc[-1]
        if doubts and name in totals:
            compared += f" The {name}'s range may be too narrow."
    each = pd.DataFrame(totals).T
    figures: list[Figure] = []
    with picture(figures, "Failures in each period.", "Failures to expect", xlabel=plan.period_name) as ax:
        draw_periods(ax, names, forecast.periods, plan)
    if len(each) > 1:
        with picture(figures, compared, "Do the models agree?", xlabel="Model") as ax:
            draw_periods(ax, list(each.index), each, plan)

    findings = [_headline(study, forecast, plan)]
    share, reach = _extrapolation(models, forecast, plan)
    if share > 0.25:
        findings.append(f"Caution: {reach}")
    inner = (each.iloc[0] + each["expected"].iloc[0]) / 2  # the nearer half of the main model's range
    is_apart = each["expected"].max() > _APART * each["expected"].min()
    if is_apart and not each["expected"].between(inner["lower"], inner["upper"]).all():
        counts = listed(f"{about(expected)} ({name})" for name, expected in each["expected"].items())
        findings.append(f"Caution: Models that fit the records disagree. For {plan.ahead} they expect {counts}.")
    if unit := study.covariates.length_unit:
        factor, per = plan.rate(unit, study.rate)
        past, coming = (
            number(factor * rate) for rate in (study.rate, each["expected"].iloc[0] / _service(study, plan).sum())
        )
        against = "the same as" if past == coming else f"against {past}"
        findings.append(f"The forecast is {coming} failures {per}, {against} so far.")
    lots = _lots(models) if models.lots and models.lots.are_clear else ""
    shocks = _shocks(models, plan)
    findings += filter(None, [lots, shocks])
    swing, is_clear = _swing(models, plan)
    if is_clear:
        findings.append(swing)
        caption_of_past = "The failures so far, and those that the model expects without any swing."
        with picture(figures, caption_of_past, "Good and bad times", ylabel="Failures") as ax:
            assert models.swing
            draw_swing(ax, models.swing, plan)
    fate = (
        "that each failure is repaired, and that no unit is taken out"
        if study.is_repaired
        else "and that none is taken out before it fails"
    )
    opening = (
        "Each range allows for chance and for what the records leave unknown about the model. The forecast assumes "
        f"that units go on ageing as they have, {fate}."
    )
    if plan.until:
        opening += f" A failure counts only up to the age of {plan.span(plan.until)}."
    blocks: list[Block] = [opening, lots, shocks, swing, reach, figures]
    blocks.append(PageTable("Forecast", pd.DataFrame(table), caption))
    for at, name in enumerate(dict.fromkeys(filter(None, [models.factor, *study.covariates.factors]))):
        groups = groups_to_forecast(models, name)
        split = models.forecast(models.name, plan.horizons[[0, -1]], plan, by=groups) if at else forecast
        blocks.append(PageTable(f"Forecast by {name if at else 'group'}", _by_group(study, split, groups, plan)))
    return Section("Failures to expect", blocks, findings)


def _may_fail_unseen(models: Models, name: str, plan: Plan) -> bool:
    """Whether most new units might fail before the first age in the records. Nothing then bounds their renewals."""
    if not (first := models.groups["first"].min()):
        return False
    fit, rows = models.over_lots(models.fits[name])
    with unheard():
        return bool((fit.band("incidence", [first], rows, level=plan.level)[2] > 0.5).any())


def _added(counts: pd.DataFrame, rise: pd.DataFrame) -> pd.DataFrame:
    """A forecast with the replacements' failures, which another model may give as the `rise` in its own."""
    more = rise["expected"].clip(lower=0)
    return counts + rise.assign(
        expected=more, lower=rise["lower"].clip(0, np.floor(more)), upper=rise["upper"].clip(lower=more.round())
    )


def _lots(models: Models) -> str:
    """Words on how the lots of a chart differ."""
    assert models.lots
    lots = models.data.drop_duplicates("_lot").sort_values("_start").set_index("_lot", drop=False)
    coef = models.main.coef
    own = models.main.random_effects("_lot")["estimate"].reindex(lots.index, fill_value=0)
    terms = [name for name in ("_start", *models.steps) if name in coef]
    rates = own + lots[terms] @ coef[terms]
    rates = np.exp(rates - rates.median())
    worst = f": lot {rates.idxmax()} fails {number(rates.max())} times as often as the middle one"
    sentences = [f"Some lots are worse than others{worst if rates.max() >= _APART or not models.steps else ''}."]
    for name in models.steps:
        times = number(float(f"{np.exp(coef[name]):.2g}"))
        sentences.append(f"From lot {lots[name].idxmax()} on they fail {times} times as often as just before.")
    if models.lots.have_trend:
        goes_on = ", and those yet to start are taken to go on so" if len(models.study.planned) else ""
        sentences.append(f"Later lots are steadily {'worse' if coef['_start'] > 0 else 'better'}{goes_on}.")
    elif models.steps and len(models.study.planned):
        sentences.append("Those yet to start are taken to be like the latest.")
    sentences.append("Each lot is forecast at its own rate as far as its returns show, and ageing is read within lots.")
    return " ".join(sentences)


def _shocks(models: Models, plan: Plan) -> str:
    """Words on the years that struck units whatever their age."""
    if not (models.shocks and models.swing):
        return ""
    study, step, ago = models.study, plan.step_name(models.shocks.step), np.flatnonzero(models.shocks.marks)[::-1]
    when = f"{step}{'s' if len(ago) > 1 else ''} {listed(ago + 1)} back from the records' end"
    if plan.last_year and step == "year":
        when = listed(plan.last_year - ago)
    failures = study.failures - study.rows["weight"] @ models.fitted_failures
    return (
        f"In {when} something struck units whatever their age, as a storm does, and there were "
        f"{count(failures, 'failure')}. The expected failures, the lives and any replacement age are for {step}s "
        f"without such a shock. The forecast's ranges allow for {len(ago)} in {len(models.swing.shocks)} {step}s."
    )


def _swing(models: Models, plan: Plan) -> tuple[str, bool]:
    """Words on how the failures of all units swing together, and whether they clearly do."""
    swing = models.swing
    if swing is None:
        return "The ranges do not allow for good and bad years: that needs dates, and three years of records.", False
    step = plan.step_name(swing.step)
    other = "other " if models.shocks else ""
    seasons = " They do not allow for seasons." if np.diff(plan.horizons, prepend=0).min() < 0.99 * swing.step else ""
    if swing.sd(1 - plan.level) > 0:
        return (
            f"Some {step}s are worse than others for all units together: beyond chance, a {step}'s failures differ "
            f"from the model's by {percent(swing.sd()) if swing.sd() < 0.99 else 'over 100%'} or so. The ranges allow "
            f"for that{f', and ageing is read apart from it, for an average {step}' if models.years else ''}.{seasons}"
        ), True
    return (
        f"The {other}{step}s so far differ no more than chance could explain. The ranges allow for as much of a swing "
        f"as the records leave open.{seasons}"
    ), False


def near_and_far(first: pd.DataFrame, last: pd.DataFrame, plan: Plan) -> dict[str, np.ndarray]:
    """The columns for failures by the first horizon and by the last."""
    near = with_limits(f"Failures in {plan.span(plan.horizons[0])}", first[_COUNTS])
    return near | with_limits(f"Failures in {plan.span(plan.horizons[-1])}", last[_COUNTS])


def _by_group(study: Study, forecast: Forecast, groups: pd.Series, plan: Plan) -> pd.DataFrame:
    assert forecast.groups is not None
    last = forecast.groups.xs(plan.horizons[-1], level=1).sort_values("expected", ascending=False)
    first = forecast.groups.xs(plan.horizons[0], level=1).loc[last.index]
    table = {f"By {groups.name}": last.index, "Units": last["units"].to_numpy()} | near_and_far(first, last, plan)
    if unit := study.covariates.length_unit:
        lengths = (study.serving["weight"] * study.covariates.lengths[groups.index]).groupby(groups).sum()
        table[length_heading("Length", unit)] = lengths[last.index].to_numpy()
        rates = last["expected"] / _service(study, plan).groupby(groups).sum()
        factor, per = plan.rate(unit, study.rate)
        table[per.capitalize()] = factor * rates[last.index].to_numpy()
    return pd.DataFrame(table)


def _service(study: Study, plan: Plan) -> pd.Series:
    """The length times the time for which each row's failures count."""
    serving = study.serving
    return serving["weight"] * study.covariates.lengths[serving.index] * plan.counted(serving["age"])


def _extrapolation(models: Models, forecast: Forecast, plan: Plan) -> tuple[float, str]:
    """The share of the failures that comes at ages past the records, and a sentence on it."""
    ranking, study = forecast.ranking, models.study
    groups = study.covariates.table[models.factor] if models.factor else models.labels  # before any were merged
    ends = groups[ranking.index].map(study.exits.groupby(groups).max()).astype(float).fillna(0)
    counted = plan.counted(ranking["age"])
    older = (ranking["age"].clip(lower=0) + counted > ends) & (counted > 0)
    if not older.any():
        return 0, ""
    expected = ranking["units"] * expected_of(forecast)
    start = ranking["age"].clip(lower=0)
    ages = np.column_stack([start, np.maximum(start, ends), start + counted])[older]
    hazards = models.cumulative_hazards(models.name, ages, models.serving.loc[ranking.index[older]])
    _, within, whole = (hazards - hazards[:, :1]).T
    if not study.is_repaired:
        within, whole = -np.expm1([-within, -whole])
    share = expected[older] @ np.nan_to_num(1 - within / whole) / max(expected.sum(), 1e-300)
    edge = f"age {about_age(study.last_age)}, where the records end"
    if models.factor:
        edge = f"the oldest age in the records of their {models.factor}"
    return share, (
        f"Within {plan.ahead}, {count(ranking['units'] @ older, 'unit')} will pass {edge}. Their risk past "
        f"that age is extrapolated, and makes up {percent(share)} of the forecast."
    )


def _headline(study: Study, forecast: Forecast, plan: Plan) -> str:
    def expect(at: int, what: str) -> str:
        expected, lower, upper = forecast.table.iloc[at]
        return f"about {about(expected)}{what} in {plan.next(plan.horizons[at])} ({number(lower)} to {number(upper)})"

    opening, what = ("Among", " failures") if study.is_repaired else ("Of", " to fail")
    later = f", and {expect(-1, '')}" if len(plan.horizons) > 1 else ""
    return f"{opening} the {counted_units(study, plan)}, expect {expect(0, what)}{later}.{age_limit(plan)}"


def counted_units(study: Study, plan: Plan) -> str:
    """Those whose failures count, in words."""
    serving = study.units[study.units["in_service"]]
    units = f"{count(serving['weight'] @ (serving['age'] < (plan.until or np.inf)), 'unit')} in service"
    if plan.until:
        units += f" that {'is' if units.startswith('1 ') else 'are'} still covered"
    if len(study.planned):
        units += f", and the {number(study.planned['weight'].sum())} yet to start"
    return units


def age_limit(plan: Plan) -> str:
    return f" Failures after {plan.span(plan.until)} in service are not counted." if plan.until else ""


def nothing_to_forecast(study: Study) -> str:
    return f"No unit is {'still covered' if study.in_service else 'in service'}, so there is nothing to forecast."
