"""How long the units last: the models side by side, the Weibull's figures, and the groups."""

import warnings

import numpy as np
import pandas as pd

from jaxsurv.errors import DataWarning
from jaxsurv.estimators.comparing.compare import compare
from jaxsurv.estimators.turnbull import turnbull
from jaxsurv.parts import parts_of
from jaxsurv.plotting.curves import Curve
from jaxsurv.report.figures import draw_models, picture
from jaxsurv.report.models import Models, formula
from jaxsurv.report.page import Figure, Section, Table, with_limits
from jaxsurv.report.plan import Plan
from jaxsurv.report.study import Study
from jaxsurv.report.words import about, listed, number
from jaxsurv.results.plots.charts import chart

MOST_PANELS = 5
B_LIVES = {"B1": 0.01, "B10": 0.1, "B50": 0.5}
_APART = 1.5  # the ratio of two failure rates from which they disagree


def curves(study: Study, models: Models, plan: Plan) -> Section:
    last, shown = study.last_age, models.profiles.head(MOST_PANELS)
    ages = np.linspace(0, last + max(plan.horizons[-1], 0.15 * last), 121)[1:]
    figures: list[Figure] = []
    for at, name in enumerate(shown.index):
        found = _each_model(models, "survival", shown.iloc[[at]], ages, plan)
        caption = f"The share that reach each age, with {plan.percent} limits."
        with picture(figures, caption, name, xlabel=f"Age, {plan.unit}", ylabel="Surviving, %") as ax:
            draw_models(ax, ages, found, last, 100)
    rates = _each_model(models, "hazard", shown.iloc[[0]], ages, plan)
    caption = "How often units of each age fail. A rising curve means that they wear out."
    labels = {"xlabel": f"Age, {plan.unit}", "ylabel": f"Failures per unit and {plan.one}"}
    with picture(figures, caption, f"Failure rate: {shown.index[0]}", **labels) as ax:
        draw_models(ax, ages, rates, last, 1)

    opening = (
        "The nonparametric curve is what the records show by themselves; a model that strays from it describes them "
        "badly. The spline and the mixture follow the data, and the Weibull has a fixed form. The forecasts use the "
        f"{models.name}."
    )
    ending = f"The data end at age {number(last)}. In the shaded part, past that age, every curve is a guess."
    final = np.array([curve.values[-1] for curve in rates.values()])
    if len(final) > 1:
        verdict = "disagree" if final.max() > _APART * final.min() else "roughly agree"
        each = listed(f"{number(rate)} ({name})" for name, rate in zip(rates, final, strict=True))
        ending += f" The models {verdict} there: at age {about(ages[-1])} the failure rate is {each}."
    if study.covariates is not None:
        ending += " The models are drawn for typical covariates, and the nonparametric curve for all units together."
    if len(shown) < len(models.profiles):
        ending += f" Only {len(shown)} of the {len(models.profiles)} groups are drawn."
    return Section("The models beside the data", [opening, figures, ending])


def weibull(study: Study, models: Models, plan: Plan) -> Section:
    """The Weibull's figures. If it fits badly, the B-lives are those of a better model."""
    fit, rows, best = models.fits["Weibull"], models.profiles, models.name_for_lives
    found = fit.parameters(rows, level=plan.level)
    shape, scale = found.filter(like="shape"), found.filter(like="scale")
    lives = np.array(models.fits[best].band("quantile", list(B_LIVES.values()), rows, level=plan.level))
    table = {_heading(study, models): rows.index, **with_limits("Shape", shape), **with_limits("Scale", scale)}
    for at, name in enumerate(B_LIVES):
        table |= with_limits(name, lives[..., at])
    caption = (
        f"Ages are in {plan.unit}, with {plan.percent} limits. B1, B10 and B50 are the ages by which 1%, 10% and 50% "
        f"have failed, and the scale is that for 63%. Ages above {number(study.last_age)} are extrapolated."
    )
    if models.terms == "group":
        caption += " The groups share one shape."
    figures: list[Figure] = []
    for paper, name in (("weibull", "Weibull"), ("lognormal", "lognormal")):
        words = f"Points in a straight line suit the {name} distribution. The lines are the Weibull fit."
        with picture(figures, words, f"{name.capitalize()} paper", xlabel=f"Age, {plan.unit}") as ax:
            fit.plot(paper, ax, newdata=rows.head(MOST_PANELS), level=plan.level if len(rows) == 1 else None)
            for text in ax.legend(frameon=False, fontsize="small").get_texts():
                text.set_text(text.get_text().removeprefix("group = ")[:40])

    opening = "A shape above 1 means wear, 1 means failures at random, and below 1 means early failures."
    trend = _weibull_trend(*shape.iloc[0])
    if best != "Weibull":
        opening += (
            f" But no single Weibull describes these records: the {best} fits them far better. So the B-lives here are "
            f"the {best}'s, and the Weibull's shape and scale are only a rough summary."
        )
        trend = f"No single Weibull fits these records.{_free_trend(study, models, plan)}"
    finding = f"{trend} The B10 life, by which one in ten has failed, is {_tenth(lives[..., 1], models, plan)}."
    return Section(
        "Shape, scale and B-lives", [opening, Table("Lives", pd.DataFrame(table), caption), figures], [finding]
    )


def _weibull_trend(shape: float, lower: float, upper: float) -> str:
    trend = "The records do not show whether failures become more frequent with age"
    if lower > 1 or upper < 1:
        trend = "The units wear out: failures grow with age" if lower > 1 else "Failures become rarer with age"
    return f"{trend} (Weibull shape {number(shape)})."


def _free_trend(study: Study, models: Models, plan: Plan) -> str:
    """Whether the failure rate of young and of old units is clearly above its lowest, as a sentence or nothing."""
    failed = study.units[study.failed]
    ages = np.quantile(failed["upper"], np.linspace(0.02, 0.9, 45), weights=failed["weight"], method="inverted_cdf")
    fit = models.fits[models.name_for_lives]
    rate, lower, upper = (part[0] for part in fit.band("hazard", ages, models.profiles.head(1), level=plan.level))
    least = rate.argmin()
    falls, rises = lower[[0, -1]] > upper[least]
    if falls and rises:
        return f" Some units fail early. Failures are rarest near age {about(ages[least])}, and then grow with wear."
    if falls:
        return " Young units fail more often than older ones."
    return " Old units fail more often than younger ones." if rises else ""


def _tenth(b10: np.ndarray, models: Models, plan: Plan) -> str:
    """`b10` has the estimates, the lower and the upper limits, each by profile."""
    spell = about if b10[0].min() >= 10 else number
    if len(models.profiles) == 1:
        return f"{spell(b10[0, 0])} {plan.unit} ({spell(b10[1, 0])} to {spell(b10[2, 0])})"
    ages = pd.Series(b10[0], models.profiles.index)[models.well_known]
    ends = [f"{spell(ages.iloc[at])} {plan.unit} ({ages.index[at]})" for at in (ages.argmin(), ages.argmax())]
    return f"between {' and '.join(ends)}"


def differences(study: Study, models: Models, plan: Plan) -> Section:
    """Whether the groups differ, or else which covariates matter."""
    if models.terms == "1":
        return Section("Do the groups differ?", ["Too few of the groups have enough failures to tell."])
    fit = models.fits["Weibull"]
    ratios = fit.time_ratios(plan.level).drop(index="Intercept", errors="ignore")
    if models.terms != "group":
        tests = fit.wald_tests().drop(index="Intercept", errors="ignore")
        clear = tests.index[tests["p_value"] < 1 - plan.level]
        finding = f"Life depends on {listed(clear)}." if len(clear) else "No covariate has a clear effect on life."
        table = pd.DataFrame({"Term": ratios.index, **with_limits("Life is multiplied by", ratios.iloc[:, :3])})
        caption = f"For one more unit of each term, by the Weibull model, with {plan.percent} limits."
        return Section("What matters for life?", [finding, Table("Effects", table, caption)], [finding])

    if (models.data["_lower"] == models.data["_upper"])[study.failed].all():
        test, p = "log-rank test", compare(formula("group"), models.data, weights="_weight", method="logrank").p_value
    else:
        test, p = "Wald test in the Weibull model", fit.wald_tests()["p_value"].loc["group"]
    evidence = f"({test}, {'p < 0.001' if p < 0.001 else f'p = {p:.2g}'})"
    rows, names = models.profiles, models.profiles.index
    medians = {name: one.band("quantile", [0.5], rows, level=plan.level) for name, one in models.fits.items()}
    median = pd.Series(medians[models.name_for_lives][0][:, 0], names)[models.well_known]
    if not np.isfinite(median).all():  # a flexible curve may never reach one half
        median = pd.Series(medians["Weibull"][0][:, 0], names)[models.well_known]
    finding = f"The records show no clear difference by {study.group_name} {evidence}."
    if p < 1 - plan.level:
        finding = (
            f"Life differs by {study.group_name} {evidence}: {median.idxmax()} lasts about "
            f"{100 * (median.max() / median.min() - 1):.0f}% longer than {median.idxmin()}."
        )
    weight = models.data["_weight"]
    sums = pd.DataFrame({"Units": weight, "Failures": weight * study.failed}).groupby(models.data["group"]).sum()
    table = {_heading(study, models): names, **sums.loc[names].reset_index(drop=True)}
    for name, band in medians.items():
        table |= with_limits(f"B50, {name}", band)
    caption = f"The age by which half have failed, in {plan.unit}, by each model and with {plan.percent} limits."
    return Section("Do the groups differ?", [finding, Table("Groups", pd.DataFrame(table), caption)], [finding])


def _heading(study: Study, models: Models) -> str:
    return f"By {study.group_name}" if models.terms == "group" else "For"


def _each_model(models: Models, what: str, row: pd.DataFrame, ages: np.ndarray, plan: Plan) -> dict[str, Curve]:
    """The main model's curve comes with its band and the nonparametric estimate."""
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # the figure marks where the data end
        first = chart(parts_of(models.main), what, row, ages, None, plan.level, False).curves[0]
        others = {name: Curve(name, getattr(fit, what)(ages, row)[0]) for name, fit in models.fits.items()}
    if what == "survival" and first.overlay is None:
        steps = parts_of(turnbull(formula("1"), models.data, weights="_weight"))
        whole = chart(steps, what, None, None, None, None, False)
        first = first._replace(overlay=(whole.ages.repeat(2)[1:], whole.curves[0].values.repeat(2)[:-1]))
    return others | {models.name: first}
