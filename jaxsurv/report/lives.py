"""How long units last that fail once, how often those fail that are repaired, and whether groups differ."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from jaxsurv.errors import unheard
from jaxsurv.parts import parts_of
from jaxsurv.plotting.curves import Chart, Curve
from jaxsurv.plotting.reliability import plot_probability
from jaxsurv.questions.effects import LIMITS, columns_by_term
from jaxsurv.report.figures import MOST_GROUPS, draw_models, draw_rates, picture
from jaxsurv.report.models import ENOUGH, Models
from jaxsurv.report.page import Block, Figure, PageTable, Section, with_limits
from jaxsurv.report.plan import FAR, NEAR, Plan, about, listed, number, p_value, percent
from jaxsurv.results.charts import chart, turnbull_overlay

B_LIVES = {"B1": 0.01, "B10": 0.1, "B50": 0.5}
_PANELS = 4
_BANDS = 10
_MOST_ROWS = 1000  # of a group, for which the model's mean is worked out
_MOST_VALUES = 12


def curves(models: Models, plan: Plan) -> Section:
    groups, rows = models.groups, models.profiles
    figures: list[Figure] = []
    for label, last in groups["last"][:_PANELS].items():
        ages = np.linspace(0, last + np.clip(plan.horizons[-1], 0.15 * last, last), 121)[1:]
        with unheard():  # the figure marks where the data end
            each = {name: Curve(name, fit.survival(ages, rows.loc[[label]])[0]) for name, fit in models.fits.items()}
        each[models.name] = _chart(models, models.name, [label], ages, plan.level).curves[0]
        caption = f"The share that have failed by each age, with {plan.percent} limits."
        with picture(figures, caption, str(label), xlabel=f"Age, {plan.unit}", ylabel="Failed, %") as ax:
            draw_models(ax, ages, each, last)
    ages = np.linspace(groups["first"], groups["last"], 61)[2:].T
    rates: dict[str, tuple[np.ndarray, ...]] = {
        label: (group_ages, models.main.hazard(group_ages, rows.loc[[label]])[0])
        for label, group_ages in zip(groups.index[:MOST_GROUPS], ages, strict=False)
    }
    caption = "How often units of each age fail. A rising curve means that they wear out."
    with picture(figures, caption, "Failure rate", xlabel=f"Age, {plan.unit}", ylabel=f"Per unit and {plan.one}") as ax:
        draw_rates(ax, rates)
    if "Weibull" in models.fits:
        ages = np.geomspace(models.study.exits[models.study.failed].min() / 1.3, models.study.last_age, 100)
        lines = _chart(models, "Weibull", list(rates), ages, plan.level if len(rows) == 1 else None)
        caption = "Weibull lives fall on a straight line. The points are the records, and the lines the fit."
        with picture(figures, caption, "Weibull paper", xlabel=f"Age, {plan.unit}") as ax:
            plot_probability(replace(lines, data_end=None), "weibull", ax)
            ax.legend(frameon=False, fontsize="small", loc="upper left")

    opening = (
        "A model that strays from the records describes them badly. The Weibull has a fixed form, and any other "
        f"follows the data. The forecasts use the {models.name}. In the shaded part, past the oldest age in the "
        "records, every curve is a guess."
    )
    if rejected := [f"the {name}" for name in models.fits if name not in models.accepted]:
        opening += f" No forecast or life comes from {listed(rejected, 'or')}, since another model fits far better."
    if typical := typical_unit(models):
        opening += f" The models are drawn for {typical}, and the records for all units, so they may differ a little."
    if len(groups) > _PANELS:
        opening += f" Of the {len(groups)} groups, those with the most failures to come are drawn."
    return Section("The models beside the records", [opening, figures])


def typical_unit(models: Models) -> str:
    """Words for the covariates that a group's figures assume, or none if there are no others."""
    covariates = models.study.covariates
    others = [
        name for name in dict.fromkeys([*covariates.needed, covariates.length]) if name not in (None, models.factor)
    ]
    others = [name for name in others if models.table[name].nunique() > 1]
    shared = models.profiles.filter(others).drop_duplicates()
    if others and shared.shape == (1, len(others)) and len(others) <= 3:
        values = {
            name: f"{value:.4g}" if isinstance(value, float) else str(value) for name, value in shared.iloc[0].items()
        }
        return f"a unit with {listed(f'{name} ' + value.removeprefix(f'{name} ') for name, value in values.items())}"
    return f"a unit of typical {listed(others) if len(others) <= 4 else 'covariates'}" if others else ""


def b_lives(models: Models, plan: Plan) -> Section:
    """The Weibull's figures. If it fits badly, the B-lives are those of a better model."""
    rows, last, names = models.profiles, models.study.last_age, models.for_new_units
    best = "Weibull" if "Weibull" in names else next(iter(names), None)
    table = {models.heading: rows.index, "Units": models.groups["units"], "Failures": models.groups["failures"]}
    if best == "Weibull":
        usual = models.fits[best].parameters(rows, level=plan.level)
        table |= with_limits("Shape", usual.filter(like="shape")) | with_limits("Scale", usual.filter(like="scale"))
        opening = (
            "A shape above 1 means wear, 1 means failures at random, and below 1 means early failures. The scale is "
            "the age by which 63% have failed."
        )
        finding = trend(models, plan)
    else:
        opening = "No Weibull describes these records, so there is no one shape."
        opening += f" The B-lives are the {best}'s." if best else " No unit was seen from new, so there are no B-lives."
        finding = f"No single Weibull fits these records.{_free_trend(models, plan)}"
    caption = ""
    if best:
        lives = np.array(models.fits[best].band("quantile", list(B_LIVES.values()), rows, level=plan.level))
        for at, name in enumerate(B_LIVES):
            table |= with_limits(name, lives[..., at])
        finding += _tenth(lives[..., 1], models, plan)
        caption = (
            f"Ages are in {plan.unit}, with {plan.percent} limits. B1, B10 and B50 are the ages by which 1%, 10% and "
            f"50% have failed. The records end at age {number(last)}, and later ages are extrapolated."
        )
        if typical := typical_unit(models):
            caption += f" Each row is for {typical}."
    covered = ""
    if best and plan.until and plan.until <= NEAR * last:
        shares = np.array(models.fits[best].band("incidence", [plan.until], rows, level=plan.level))
        covered = f"Failed by {number(plan.until)}"
        table |= with_limits(covered, shares)
        span = " to ".join(dict.fromkeys(map(percent, np.sort(shares[0, models.well_known, 0])[[0, -1]])))
        finding += f" Within {plan.span(plan.until)}, {span} of new units fail."
    most = dict.fromkeys(["Scale", *B_LIVES], FAR * last)
    blocks: list[Block] = [opening, PageTable("Lives", pd.DataFrame(table), caption, (covered,), most=most)]
    return Section("Shape, scale and B-lives", blocks, [finding])


def trend(models: Models, plan: Plan) -> str:
    """What the Weibull's shapes say of ageing."""
    shapes = models.fits["Weibull"].parameters(models.profiles, level=plan.level)
    kinds = np.select(
        [shapes["shape_lower"] > 1, shapes["shape_upper"] < 1],
        ["grow with age", "become rarer with age"],
        "show no clear trend with age",
    )
    if not models.ages_differ:
        wear = "The units wear out: failures" if kinds[0].startswith("grow") else "Failures"
        return f"{wear} {kinds[0]} (Weibull shape {number(shapes['shape'].iloc[0])})."
    known = shapes.assign(kind=kinds)[shapes.index.isin(models.table.get("_ageing", models.labels))]
    parts = [
        f"{kind} for {listed(f'{label} (shape {number(shape)})' for label, shape in alike['shape'].items())}"
        for kind, alike in known.groupby("kind", sort=False)
    ]
    return f"Failures {'. They '.join(parts)}."


def _free_trend(models: Models, plan: Plan) -> str:
    """Whether the failure rate of young and of old units is clearly above its lowest, as a sentence or nothing."""
    study, label = models.study, models.groups.index[0]
    failed = study.failed & ((models.labels[study.rows.index] == label) | (not models.ages_differ))
    shares, weights = np.linspace(0.02, 0.9, 45), study.rows["weight"][failed]
    ages = np.quantile(study.exits[failed], shares, weights=weights, method="inverted_cdf")
    rate, lower, upper = (part[0] for part in models.main.band("hazard", ages, models.profiles[:1], level=plan.level))
    least = rate.argmin()
    whose = f" of {label}" if models.ages_differ else ""
    falls, rises = lower[[0, -1]] > upper[least]
    if falls and rises:
        return f" Some units{whose} fail early. Failures are rarest near age {about(ages[least])}, and then grow."
    if falls:
        return f" Young units{whose} fail more often than older ones."
    return f" Old units{whose} fail more often than younger ones." if rises else ""


def _tenth(b10: np.ndarray, models: Models, plan: Plan) -> str:
    """Sentences on the B10 lives that lie within their groups' records. `b10` has them and their limits."""
    groups = models.groups.assign(age=b10[0], lower=b10[1], upper=b10[2])[models.well_known]
    is_late = ~(groups["age"] <= NEAR * groups["last"])
    is_early = NEAR * groups["age"] < (groups["first"] if models.ages_differ else groups["first"].min())
    seen = groups[~is_late & ~is_early].sort_values("age")
    typical = typical_unit(models)
    spell = about if seen["age"].min() >= 10 else number
    ages = [f"{spell(age)} {plan.unit} ({label})" for label, age in seen["age"].items()]
    if len(models.groups) == len(seen) == 1:
        age, lower, upper = seen.iloc[0][["age", "lower", "upper"]]
        span = (
            f"{spell(lower)} to {spell(upper)}" if upper <= FAR * seen["last"].iloc[0] else f"at least {spell(lower)}"
        )
        ages = [f"{spell(age)} {plan.unit} ({span})"]
    text = ""
    if ages:
        lives = listed(ages) if len(ages) <= 3 else f"between {ages[0]} and {ages[-1]}"
        for_whom = f", for {typical}" if typical else ""
        text = f" The B10 life, by which one in ten has failed, is {lives}{for_whom}."
    if is_late.any() and not plan.until:
        whose = f" of {listed(groups.index[is_late])}" if models.factor else ""
        text += f" Fewer than one unit in ten{whose} fails within the ages that the records cover."
    return text


def _chart(models: Models, name: str, labels: list[str], ages: np.ndarray, level: float | None) -> Chart:
    """A model's survival for some groups, each with the nonparametric estimate from all its rows."""
    parts, rows = parts_of(models.fits[name]), models.profiles.loc[labels]
    with unheard():
        plain = chart(parts, "survival", rows, ages, None, level, False, overlay=False)
    sample = parts.sample
    drawn = []
    for label, x, curve in zip(labels, sample.covariates.encode(rows), plain.curves, strict=True):
        group_rows = np.unique(sample.positions[models.labels[sample.labels] == label])
        overlay = turnbull_overlay(parts, x, 0, ages[-1], group_rows) if sample.truncation is None else None
        drawn.append(curve._replace(label=label[:40], overlay=overlay))
    return replace(plain, curves=drawn, assumed="")


def rates(models: Models, plan: Plan) -> Section:
    study, groups = models.study, models.groups
    rows = study.rows.assign(exit=study.exits, failed=study.failed, length=study.covariates.lengths)
    by_age = {label: _by_age(models, rows[models.labels[rows.index] == label]) for label in groups.index[:MOST_GROUPS]}
    figures: list[Figure] = []
    caption = f"The points are the records, and the lines the {models.name} model for the same units."
    labels = {"xlabel": f"Age, {plan.unit}", "ylabel": f"Failures {plan.rate(study.covariates.length_unit)}"}
    with picture(figures, caption, "Failure rate by age", **labels) as ax:
        draw_rates(ax, by_age)

    service = (rows["weight"] * rows["length"] * (rows["exit"] - rows["entry"])).groupby(models.labels).sum()
    table = {models.heading: groups.index, "Units": groups["units"], "Failures": groups["failures"]}
    table[plan.rate(study.covariates.length_unit).capitalize()] = groups["failures"] / service[groups.index]
    opening = "A repair is taken to leave a unit as old as it was."
    findings = [trend(models, plan)] if "Weibull" in models.fits else []
    frailty = models.main.terms(plan.level).filter(["frailty(_subject)", f"frailty({study.id_name})"], axis=0)
    if len(frailty) and frailty["p_value"].iloc[0] < 1 - plan.level:
        times = number(round(np.exp(ndtri(0.9) * frailty["sd"].iloc[0]), 1))
        findings.append(
            "A unit that has failed is likelier to fail again: of units that look alike, one in ten fails at least "
            f"{times} times as often as the middle one. The ranking allows for that."
        )
    elif len(frailty):
        opening += " The records do not show that a unit which has failed is likelier to fail again."
    return Section(
        "How often they fail", [opening, *findings, figures, PageTable("Rates", pd.DataFrame(table))], findings
    )


def _by_age(models: Models, rows: pd.DataFrame) -> tuple[np.ndarray, ...]:
    """The middles of some bands of age, and in them the model's rate and that of the records."""
    edges = np.linspace(rows["entry"].min(), rows["exit"].max(), min(_BANDS, max(3, rows["failed"].sum() // 5)) + 1)
    reached = np.clip(edges, rows[["entry"]].to_numpy(), rows[["exit"]].to_numpy())
    service = (rows["weight"] * rows["length"]).to_numpy()[:, None] * np.diff(reached)
    failures = np.histogram(rows["exit"], edges, weights=rows["weight"] * rows["failed"])[0]
    parts = parts_of(models.main)
    some = slice(None, None, 1 + len(rows) // _MOST_ROWS)
    covariates = parts.study.covariates
    curves = parts.family.curves(
        parts.estimates, covariates.encode(models.table.loc[rows.index[some], covariates.columns])
    )
    cumulative = curves.expected_events(np.zeros((1, 1, 1)), reached[None, some])[0]
    expected = rows["weight"].to_numpy()[some] @ np.diff(cumulative)
    is_seen = service[some].sum(axis=0) > 0.01 * service[some].sum()
    middles = (edges[1:] + edges[:-1]) / 2
    return (
        middles[is_seen],
        expected[is_seen] / service[some].sum(axis=0)[is_seen],
        failures[is_seen] / service.sum(axis=0)[is_seen],
    )


def differences(models: Models, plan: Plan) -> Section:
    covariates, fit = models.study.covariates, models.main
    tests, terms = fit.terms()["p_value"].dropna(), columns_by_term(parts_of(fit).study.covariates)
    claims, unclear, tables = [], [], []
    for name in covariates.needed:
        held = [term for term, columns in terms.items() if name in columns]
        p_values = tests[tests.index.isin([*held, *(f"tv({term})" for term in held)])]
        if p_values.empty or name == covariates.length or (name == models.factor and models.ages_differ):
            continue
        ratios = _ratios(models, name, plan)
        tables.append(ratios)
        if len(held) > 1:  # a term that is crossed with another is tested where that is 0, which may be nowhere
            estimate, lower, upper = np.log(ratios[LIMITS][1:].to_numpy().T)
            z = np.abs(estimate).clip(1e-9) / (upper - lower).clip(1e-9) * 2 * ndtri((1 + plan.level) / 2)
            p_values = pd.Series([*p_values, 2 * ndtr(-z.max()) * len(z)])
        # Groups were merged for their few failures, so those that are left were picked from many.
        picked_from = (
            1 + covariates.table[name].nunique() - models.table[name].nunique() if name in covariates.factors else 1
        )
        p = min(1, p_values.min() * len(p_values) * picked_from)
        known = ratios[ratios["is_known"]]
        if p < 1 - plan.level and len(known) > 1:
            claims.append(f"{_claim(models, name, known)} ({p_value(p)}).")
        elif p >= 1 - plan.level:
            unclear.append(f"{name} ({p_value(p)})")
    if unclear:
        claims.append(f"The records show no clear effect of {listed(unclear, 'or')}.")

    ageing = _ageing(models)
    is_tested = not np.isnan(models.ageing_p)
    blocks: list[Block] = [ageing, " ".join(claims)]
    if tables:
        both = pd.concat(tables)
        table = {"Column": both["name"], "Value": both["label"], **with_limits("Ratio", both[LIMITS])}
        what = "The failure rate at one age" if models.name == "spline" else "The length of life"
        caption = f"{what}, other things equal, against the row with a ratio of 1 and with {plan.percent} limits."
        if set(both["name"]) - set(covariates.factors):
            caption += " A measurement is shown at its quartiles."
        blocks.append(PageTable("Effects", pd.DataFrame(table), caption))
    elif not ageing:
        blocks.append("The records have too few failures to tell.")
    finding = " ".join([ageing, *claims] if is_tested and models.ages_differ else claims)
    return Section("What makes a difference?", blocks, [finding] if finding else [])


def _ageing(models: Models) -> str:
    if not models.factor:
        return ""
    if np.isnan(models.ageing_p):
        if models.ages_differ:
            return f"As the formula asks, the pattern of ageing may differ by {models.factor}."
        return f"Whether ageing differs by {models.factor} could not be tested, so all groups share one pattern."
    verdict, outcome = (
        ("differs", "each has its own") if models.ages_differ else ("does not clearly differ", "all share one")
    )
    return f"The pattern of ageing {verdict} by {models.factor} ({p_value(models.ageing_p)}), so {outcome}."


def _claim(models: Models, name: str, ratios: pd.DataFrame) -> str:
    """The highest of the ratios against the lowest."""
    (least, low), *_, (most, high) = ratios.sort_values("estimate")[["estimate", "label"]].to_numpy()
    times = f"{number(float(f'{most / least:.2g}')) if most < 100 * least else 'over 100'} times"
    verb = f"fails {times} as often as" if models.name == "spline" else f"lasts {times} as long as"
    if name not in models.study.covariates.factors:
        return f"At {name} {high} a unit {verb} at {low}"
    return f"{'A unit with' if high.startswith(f'{name} ') else f'By {name},'} {high} {verb} {low}"


def _ratios(models: Models, name: str, plan: Plan) -> pd.DataFrame:
    """The effects of a column's groups or quartiles against the first, and which can be named in a finding."""
    rows, values = models.study.rows, models.table[name][models.study.rows.index]
    if values.dtype.kind == "f":
        shown = np.quantile(values, [0.25, 0.75], weights=rows["weight"], method="inverted_cdf")
        shown = shown if np.ptp(shown) else np.array([values.min(), values.max()])
        labels, is_known = [f"{value:.6g}" for value in shown], np.ones(2, bool)
    else:
        failures = (rows["weight"] * models.study.failed).groupby(values, observed=True).sum().nlargest(_MOST_VALUES)
        shown = failures.index.to_numpy()
        labels = list(map(str, failures.index))
        is_known = failures.to_numpy() >= ENOUGH
    others = models.profiles[:1].drop(columns=name)
    ratios = models.main.effect(name, list(shown), shown[0], newdata=others if others.size else None, level=plan.level)
    ratios.iloc[0, 1:] = np.nan
    return ratios.reset_index(drop=True).assign(name=name, label=labels, is_known=is_known)
