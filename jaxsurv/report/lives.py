"""How long units last that fail once, and how often those fail that are repaired."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import gammainc, gammaincc, ndtri

from jaxsurv.errors import unheard
from jaxsurv.estimators.product_limit import kaplan_meier
from jaxsurv.estimators.turnbull import turnbull
from jaxsurv.parts import parts_of
from jaxsurv.plotting.curves import Chart, Curve
from jaxsurv.plotting.reliability import plot_probability
from jaxsurv.report.figures import MOST_GROUPS, draw_models, draw_rates, picture
from jaxsurv.report.models import ENOUGH, Models
from jaxsurv.report.page import Block, Figure, PageTable, Section, with_limits
from jaxsurv.report.plan import FAR, NEAR, Plan, about, about_age, listed, number, percent
from jaxsurv.results.charts import chart, turnbull_overlay

B_LIVES = {"B1": 0.01, "B10": 0.1, "B50": 0.5}
_PANELS = 4
_BANDS = 10
_MOST_ROWS = 1000  # of a group, for which the model's mean is worked out
_MISFIT = 1.1  # the ratio of the failures seen to those expected, from which a model's B-life is set aside
_YOUNG = 0.1  # the share of the oldest age, up to which a first age in the records is as good as new
_TURN = 1.25  # the factor by which a failure rate must go back for its trend to have ended


def curves(models: Models, plan: Plan) -> Section:
    groups = models.groups
    fits = {name: models.over_lots(fit)[0] for name, fit in models.fits.items()}
    main, rows = models.over_lots(models.main)
    figures: list[Figure] = []
    for label, last in groups["last"][:_PANELS].items():
        ages = np.linspace(0, last + np.clip(plan.horizons[-1], 0.15 * last, last), 121)[1:]
        with unheard():  # the figure marks where the data end
            each = {name: Curve(name, fit.survival(ages, rows.loc[[label]])[0]) for name, fit in fits.items()}
        each[models.name] = _chart(models, models.name, [label], ages, plan.level).curves[0]
        caption = f"The share that have failed by each age, with {plan.percent} limits."
        with picture(figures, caption, str(label), xlabel=f"Age, {plan.unit}", ylabel="Failed, %") as ax:
            draw_models(ax, ages, each, last)
    ages = np.linspace(groups["first"], groups["last"], 61)[2:].T
    rates: dict[str, tuple[np.ndarray, ...]] = {
        label: (group_ages, main.hazard(group_ages, rows.loc[[label]])[0])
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
    if models.lots:
        opening += " The models are for the mean of all lots, but only the early lots are in the records at late ages."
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


def unseen_youth(models: Models, name: str) -> str:
    """A sentence for figures that count from new, if the records open at a much later age."""
    groups = models.groups
    first = groups["first"] if models.ages_differ else pd.Series(groups["first"].min(), groups.index)
    if (late := first[first > _YOUNG * groups["last"]]).empty:
        return ""
    whose = models.whose(late.index) if len(late) < len(groups) else ""
    return f" No unit{whose} was seen before age {about_age(late.min())}: younger ages rest on the {name}'s form alone."


def b_lives(models: Models, plan: Plan) -> Section:
    """The Weibull's shape and scale if it fits, and the B-lives of the most flexible model that covers all ages."""
    rows, last, groups = models.profiles, models.study.last_age, models.groups
    best = next(iter(models.for_new_units), None)
    table = {models.heading: rows.index, "Units": groups["units"], "Failures": groups["failures"]}
    if "Weibull" in models.accepted:
        usual = models.fits["Weibull"].parameters(rows, level=plan.level)
        if models.ages_differ:  # the others have borrowed theirs
            usual = usual.where(models.well_known, axis=0)
        table |= with_limits("Shape", usual.filter(like="shape")) | with_limits("Scale", usual.filter(like="scale"))
        opening = (
            "A Weibull shape above 1 means wear, 1 means failures at random, and below 1 means early failures. The "
            "scale is the age by which 63% have failed."
        )
        finding = trend(models, plan)
    else:
        opening = "No Weibull describes these records, so there is no one shape."
        finding = f"No single Weibull fits these records.{_free_trend(models, plan)}"
    if best != "Weibull":
        follows = f" The B-lives are the {best}'s, which follows the records at each age."
        opening += follows if best else " No unit was seen from new, so there are no B-lives."
    caption = ""
    if best:
        fit, asked = models.over_lots(models.fits[best])
        lives = np.array(fit.band("quantile", list(B_LIVES.values()), asked, level=plan.level))
        for group, at in (misfits := np.argwhere(_misfits(models, best, lives[0], plan))):
            lives[:, group, at] = _from_the_records(models, rows.index[group], list(B_LIVES.values())[at], plan)
        if len(misfits):
            named = [list(B_LIVES)[at] + models.whose([rows.index[group]]) for group, at in misfits]
            opening += (
                f" The {best} does not fit at {listed(named)}. The table has the records' own value there, for all "
                "units of the group, or none if they do not show it."
            )
        for at, name in enumerate(B_LIVES):
            table |= with_limits(name, lives[..., at])
        finding += _tenth(lives[..., 1], models, plan) + unseen_youth(models, best)
        ends = f"age {number(last)}"
        if models.factor:
            table["Oldest"] = groups["last"]
            ends = "each group's oldest age"
        caption = (
            f"Ages are in {plan.unit}, with {plan.percent} limits. B1, B10 and B50 are the ages by which 1%, 10% and "
            f"50% have failed. The records end at {ends}, and later ages are extrapolated."
            f"{unseen_youth(models, best)}"
        )
        if typical := typical_unit(models):
            caption += f" Each row is for {typical}."
    covered = ""
    if best and plan.until and plan.until <= NEAR * last:
        shares = np.array(fit.band("incidence", [plan.until], asked, level=plan.level))
        covered = f"Failed by {number(plan.until)}"
        table |= with_limits(covered, shares)
        span = " to ".join(dict.fromkeys(map(percent, np.sort(shares[0, models.well_known, 0])[[0, -1]])))
        finding += f" Within {plan.span(plan.until)}, {span} of new units fail"
        finding += ", over all the lots so far." if models.lots else "."
    most = dict.fromkeys(["Scale", *B_LIVES], FAR * groups["last"].to_numpy())
    blocks: list[Block] = [opening, PageTable("Lives", pd.DataFrame(table), caption, (covered,), most=most)]
    return Section("Shape, scale and B-lives", blocks, [finding])


def _misfits(models: Models, name: str, ages: np.ndarray, plan: Plan) -> np.ndarray:
    """For each group and each of its `ages`: whether the failures up to then clearly differ from the model's."""
    study, rows = models.study, models.study.rows
    if "truncated_at" in rows or rows["entry"].min() > 0:  # such records have no B-lives of their own
        return np.zeros(ages.shape, bool)
    group = models.groups.index.get_indexer(models.labels[rows.index])
    latest = rows["upper"].where(study.failed, rows["lower"])
    entry, lower, exits = (np.asarray(each)[:, None] for each in (rows["entry"], rows["lower"], latest))
    asked = np.nan_to_num(ages[group], nan=0, posinf=np.inf)
    hazards = models.hazards_met(name, np.hstack([entry, lower, exits, np.clip(asked, entry, exits)]))
    at_entry, at_lower, at_exit, reached = np.split(hazards, [1, 2, 3], axis=1)
    # A failure in an interval that holds the age came before it with the chance that the model gives.
    within = np.maximum(reached - at_lower, 0)
    before = np.where(asked >= exits, 1, np.nan_to_num(np.expm1(-within) / np.expm1(at_lower - at_exit)))
    both = before * models.fitted_failures.to_numpy()[:, None], reached - at_entry - within * before / 2
    seen, expected = (
        pd.DataFrame(each).mul(rows["weight"].array, axis=0).groupby(group).sum().to_numpy() for each in both
    )
    p_values = 2 * np.minimum(gammaincc(seen + 1, expected), gammainc(seen.clip(1e-9), expected))  # Poisson's tails
    is_far = np.maximum(seen, expected) > _MISFIT * np.minimum(seen, expected)
    return (p_values < 1 - plan.level) & is_far & (ages <= models.groups[["last"]].to_numpy())


def _from_the_records(models: Models, label: str, share: float, plan: Plan) -> np.ndarray:
    """A group's nonparametric quantile and its limits. NaN if it was not seen from new, or not until so many failed."""
    rows = models.study.rows[models.labels[models.study.rows.index] == label]
    if rows["entry"].min() > 0:
        return np.full(3, np.nan)
    is_exact = ((rows["lower"] == rows["upper"]) | np.isinf(rows["upper"])).all()
    with unheard():
        fit = (kaplan_meier if is_exact else turnbull)(
            "Interval(lower, upper, entry=entry) ~ 1",
            rows[["lower", "upper", "entry", "weight"]],
            weights="weight",
            robust=False,
        )
        return np.ravel(fit.band("quantile", [share], level=plan.level))


def trend(models: Models, plan: Plan) -> str:
    """What the Weibull's shapes say of ageing, as far as the model of the forecasts bears them out."""
    shapes = models.fits["Weibull"].parameters(models.profiles, level=plan.level)
    kinds = np.select(
        [shapes["shape_lower"] > 1, shapes["shape_upper"] < 1],
        ["grow with age", "become rarer with age"],
        "show no clear trend with age",
    )
    known = shapes.assign(kind=kinds)[models.well_known][: None if models.ages_differ else 1]
    turns = {label: _turn(models, label, kind, plan) for label, kind in known["kind"].items()}
    known, turned = known[[not turn for turn in turns.values()]], "".join(turns.values())
    if known.empty:
        return turned.strip()
    if not models.ages_differ:
        shape, kind = known.iloc[0][["shape", "kind"]]
        wear = "The units wear out: failures" if kind.startswith("grow") else "Failures"
        return f"{wear} {kind} (Weibull shape {number(shape)})."
    parts = [
        f"{kind} for {listed(f'{label} (shape {number(shape)})' for label, shape in alike['shape'].items())}"
        for kind, alike in known.groupby("kind", sort=False)
    ]
    return f"Failures {'. They '.join(parts)}.{turned}"


def _turn(models: Models, label: str, kind: str, plan: Plan) -> str:
    """A sentence in place of a group's trend of this `kind`, if the main fit's rate turns back within its records."""
    if kind.startswith("show"):
        return ""
    grows = kind.startswith("grow")
    ages = np.linspace(models.groups["first"][label], models.groups["last"][label], 61)[2:]
    fit, rows = models.over_lots(models.plain or models.main)
    rates = fit.hazard(ages, rows.loc[[label]])[0]
    at = rates.argmax() if grows else rates.argmin()
    if max(rates[at], rates[-1]) <= _TURN * min(rates[at], rates[-1]):
        return ""
    failures = f" Failures for {label}" if models.ages_differ else " Failures"
    if at == 0:
        return f"{failures} follow no steady trend with age."
    age = about_age(float(f"{ages[at]:.2g}"))
    return (
        f"{failures} {kind} up to about {age} {plan.unit}. The records do not show that this goes on: the fitted rate "
        f"then {'falls' if grows else 'rises'} again."
    )


def _free_trend(models: Models, plan: Plan) -> str:
    """Whether the failure rate of young and of old units is clearly above its lowest, as sentences or nothing."""
    study, (fit, rows) = models.study, models.over_lots(models.plain or models.main)
    labels = models.groups.index[models.well_known][:MOST_GROUPS]
    sentences: dict[str, list[str]] = {}
    for label in labels:
        failed = study.failed & (models.labels[study.rows.index] == label)
        shares, weights = np.linspace(0.02, 0.9, 45), study.rows["weight"][failed]
        ages = np.quantile(study.exits[failed], shares, weights=weights, method="inverted_cdf")
        rate, lower, upper = np.squeeze(fit.band("hazard", ages, rows.loc[[label]], level=plan.level))
        least = rate.argmin()
        falls, rises = lower[[0, -1]] > upper[least]
        if falls and rises:
            text = f" Some units{{}} fail early. Failures are rarest near age {about_age(ages[least])}, and then grow."
        elif falls:
            text = " Young units{} fail more often than older ones."
        elif rises:
            text = " Old units{} fail more often than younger ones."
        else:
            continue
        sentences.setdefault(text, []).append(label)
    return "".join(
        text.format(models.whose(whose) if len(whose) < len(models.groups) else "") for text, whose in sentences.items()
    )


def _tenth(b10: np.ndarray, models: Models, plan: Plan) -> str:
    """Sentences on the B10 lives that lie within their groups' records. `b10` has them and their limits."""
    groups = models.groups.assign(age=b10[0], lower=b10[1], upper=b10[2])[models.well_known]
    groups = groups.dropna(subset="age")
    is_late = groups["age"] > NEAR * groups["last"]
    is_early = NEAR * groups["age"] < (groups["first"] if models.ages_differ else groups["first"].min())
    seen = groups[~is_late & ~is_early].sort_values("age")
    typical = typical_unit(models)
    spell = about if seen["age"].min() >= 10 else number
    ages = []
    for label, (age, lower, upper, last, failures) in seen[["age", "lower", "upper", "last", "failures"]].iterrows():
        span = f"{spell(lower)} to {spell(upper)}" if upper <= FAR * last else f"at least {spell(lower)}"
        beside = span if len(models.groups) == 1 else f"{label}, {span}" if failures < ENOUGH else label
        ages.append(f"{spell(age)} {plan.unit} ({beside})")
    text = ""
    if ages:
        lives = listed(ages) if len(ages) <= 3 else f"between {ages[0]} and {ages[-1]}"
        for_whom = f", for {typical}" if typical else ""
        text = f" The B10 life, by which one in ten has failed, is {lives}{for_whom}."
    is_sure = groups["lower"] > groups["last"]
    if plan.until:
        return text
    if (is_late & is_sure).any():
        whose = models.whose(groups.index[is_late & is_sure])
        text += f" Fewer than one unit in ten{whose} fails by the oldest age that such units have reached."
    if len(unsure := groups[is_late & ~is_sure]):
        least = [
            f"{about_age(age)} {plan.unit}" + (f" for {label}" if models.factor else "")
            for label, age in unsure["lower"].items()
        ]
        text += f" The records show only that the B10 life is at least {listed(least)}."
    return text


def _chart(models: Models, name: str, labels: list[str], ages: np.ndarray, level: float | None) -> Chart:
    """A model's survival for some groups, each with the nonparametric estimate from all its rows."""
    parts, rows = parts_of(models.fits[name]), models.profiles.loc[labels]
    fit, asked = models.over_lots(models.fits[name])
    with unheard():
        plain = chart(parts_of(fit), "survival", asked.loc[labels], ages, None, level, False, overlay=False)
    sample = parts.sample
    drawn = []
    for label, x, curve in zip(labels, sample.covariates.encode(rows), plain.curves, strict=True):
        group_rows = np.unique(sample.positions[models.labels[sample.labels] == label])
        last = min(ages[-1], models.groups["last"][label])  # an interval may reach past all units that still work
        overlay = turnbull_overlay(parts, x, 0, last, group_rows) if sample.truncation is None else None
        drawn.append(curve._replace(label=label[:40], overlay=overlay))
    return replace(plain, curves=drawn, assumed="")


def rates(models: Models, plan: Plan) -> Section:
    study, groups = models.study, models.groups
    rows = study.rows.assign(exit=study.exits, failed=study.failed, length=study.covariates.lengths)
    by_age = {label: _by_age(models, rows[models.labels[rows.index] == label]) for label in groups.index[:MOST_GROUPS]}
    figures: list[Figure] = []
    caption = f"The points are the records, and the lines the {models.name} model for the same units."
    factor, per = plan.rate(study.covariates.length_unit, study.rate)
    labels = {"xlabel": f"Age, {plan.unit}", "ylabel": f"Failures {per}"}
    with picture(figures, caption, "Failure rate by age", **labels) as ax:
        draw_rates(ax, {label: (ages, *(factor * each for each in both)) for label, (ages, *both) in by_age.items()})

    service = (rows["weight"] * rows["length"] * (rows["exit"] - rows["entry"])).groupby(models.labels).sum()
    table = {models.heading: groups.index, "Units": groups["units"], "Failures": groups["failures"]}
    table[per.capitalize()] = factor * groups["failures"] / service[groups.index]
    opening = "A repair is taken to leave a unit as old as it was."
    findings = [trend(models, plan) if models.has_shapes else _free_trend(models, plan).strip()]
    findings = list(filter(None, findings))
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
