"""The fits behind a report. One that the data cannot carry is left out, and the page says why."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxsurv import caps
from jaxsurv.curves.smooth import NEW
from jaxsurv.curves.swing import Swing
from jaxsurv.errors import ConvergenceError, DataError, first_few, heard, warn
from jaxsurv.estimators.mixture import mixture_aft
from jaxsurv.estimators.parametric import parametric_aft
from jaxsurv.estimators.spline import spline_hazard
from jaxsurv.formula.syntax import restore_backticks
from jaxsurv.parts import Result, parts_of
from jaxsurv.report.plan import Plan, count, listed
from jaxsurv.report.study import Study
from jaxsurv.report.years import ByYear, Hazards, Lots, Shocks, Years, by_year
from jaxsurv.results.fit import LikelihoodFit
from jaxsurv.results.forecast import Forecast, forecast
from jaxsurv.results.predictor import Predictor

ESTIMATORS: dict[str, Callable[..., Any]] = {
    "spline": spline_hazard,
    "Weibull": parametric_aft,
    "mixture": partial(mixture_aft, cure=False),  # a plan for replacements takes every unit to wear out in the end
}
LEAST_FAILURES = {"spline": 10, "Weibull": 3, "mixture": 10}
ENOUGH = 5  # failures, for a group to be named in a finding, or a mode to be modelled by itself
_ALL = "All units"
_LEAST_REPAIRS = 10  # with fewer, nothing bounds a forecast in which a unit can fail any number of times
_LEAST_FOR_EXPONENT = 100  # failures, from which they need not be in proportion to the length
_FRAILTY_KNOTS = 5  # a frailty makes each knot slow to fit
_NO_SIGN = 0.2  # the p-value above which groups are not worth a pattern each under a frailty
_MOST_GROUPS = 20  # of one column, since each has a curve of its own to fit
_BETTER_AIC = 10  # the lead from which one model clearly beats another
_OPTIONS = {"entry": "entry", "id": "subject", "truncated_at": "truncated_at"}  # of a response, and their columns


@dataclass(frozen=True)
class Models:
    """The fits by name, the one that the report leans on first.

    Attributes:
        study: What they are fitted to.
        table: Its covariates, with a bounded number of groups. Its own columns start with an underscore.
        factor: The column whose groups get figures of their own, if there is one.
        fits: The fits.
        ageing_p: For each column of groups, the p-value of the spline's test that they age alike.
        ages_differ: Whether those of `factor` clearly do not, or the formula says so.
        plain: The spline without the report's frailty, which the other models lack too. Its hazard is the mean rate of
            all units, where the other's is that of the units that have never failed.
        swing: How the years differ from the main fit, if the records have dates.
        years: Their effects, if they clearly differ. The fits then hold them, and answer for an average year.
        shocks: The years that the fits leave out, if any struck units whatever their age.
        lots: How those of a chart differ, if they seem to. Each then has a random effect in every fit.
        order: The groups from the one that matters most, if that is not the one with the most failures so far.
    """

    study: Study
    table: pd.DataFrame
    factor: str | None
    fits: dict[str, LikelihoodFit] = field(default_factory=dict)
    ageing_p: dict[str, float] = field(default_factory=dict)
    ages_differ: bool = False
    plain: LikelihoodFit | None = None
    swing: Swing | None = None
    years: Years | None = None
    shocks: Shocks | None = None
    lots: Lots | None = None
    order: pd.Index | None = None

    @property
    def name(self) -> str:
        return next(iter(self.fits))

    @property
    def main(self) -> LikelihoodFit:
        return self.fits[self.name]

    @property
    def accepted(self) -> list[str]:
        """The main model, and those that no other fits clearly better."""
        least = min((fit.aic for fit in self.fits.values()), default=0)
        return [name for name, fit in self.fits.items() if name == self.name or fit.aic < least + _BETTER_AIC]

    @property
    def has_shapes(self) -> bool:
        """Whether the Weibull describes the pattern of ageing about as well as the spline."""
        return "Weibull" in self.fits and self.fits["Weibull"].aic < (self.plain or self.main).aic + _BETTER_AIC

    @property
    def for_new_units(self) -> list[str]:
        """Those of them that cover all ages. The spline does only if some units were seen from new."""
        return [name for name in self.accepted if name != "spline" or self.study.rows["entry"].min() == 0]

    @property
    def labels(self) -> pd.Series:
        """Each row's group."""
        return self.table[self.factor] if self.factor else pd.Series(_ALL, self.table.index)

    def whose(self, labels: Iterable[str]) -> str:
        """Words such as " of make Fir and Yew", or none without groups."""
        named = listed(label.removeprefix(f"{self.factor} ") for label in labels)
        return f" of {self.factor} {named}" if self.factor else ""

    @property
    def heading(self) -> str:
        return f"By {self.factor}" if self.factor else "For"

    @cached_property
    def groups(self) -> pd.DataFrame:
        """For each group, in order: its `units` and `failures`, and the `first` and the `last` age in its records."""
        units = self.study.units
        by_group = units.assign(failures=units["weight"] * units["failures"]).groupby(self.labels)
        groups = by_group.agg(
            units=("weight", "sum"), failures=("failures", "sum"), first=("entry", "min"), last=("age", "max")
        )
        groups = groups.sort_values("failures", ascending=False, kind="stable")
        return groups if self.order is None else groups.loc[self.order.append(groups.index).unique()]

    @property
    def well_known(self) -> pd.Series:
        """Which groups have enough failures to be named in a finding."""
        return self.groups["failures"] >= min(ENOUGH, self.groups["failures"].max())

    @cached_property
    def profiles(self) -> pd.DataFrame:
        """A typical unit of each group: the medians and the commonest values of its covariates."""
        covariates, units = self.study.covariates, self.study.units
        own = "_length", "_ageing", "_years", "_start", *self.steps
        names = [name for name in self.table if name in (*covariates.needed, *own)]

        def typical(values: pd.Series) -> object:
            weights = units["weight"][values.index]
            if values.dtype.kind != "f":
                return weights.groupby(values, observed=True).sum().idxmax()
            return float(np.quantile(values, 0.5, weights=weights, method="inverted_cdf"))

        table = self.table.loc[units.index]
        rows = {
            label: {name: typical(members[name]) for name in names} for label, members in table.groupby(self.labels)
        }
        return pd.DataFrame([rows[label] for label in self.groups.index], self.groups.index)

    @property
    def steps(self) -> list[str]:
        """The columns that mark the lots from each step on."""
        return [f"_step{at}" for at in range(len(self.lots.steps))] if self.lots else []

    def over_lots(self, fit: LikelihoodFit) -> tuple[Predictor, pd.DataFrame]:
        """What gives the groups' curves, and its rows. If lots differ, those are the means of the lots in the records.

        The fit's own curve is for all that its lognormal allows, which after some very good lots is many very bad ones.
        """
        if not self.lots:
            return fit, self.profiles
        of_lots = ["_lot", "_start", *self.steps]
        lots = self.data.groupby(of_lots, as_index=False)["_weight"].sum()
        rows = self.profiles.drop(columns=of_lots[1:]).filter(parts_of(fit).study.covariates.columns)
        return fit.average(lots.assign(**rows.iloc[0]), "_weight"), rows

    @property
    def data(self) -> pd.DataFrame:
        """The rows to fit."""
        return self.table.loc[self.study.rows.index].join(self.study.rows.add_prefix("_"))

    @property
    def serving(self) -> pd.DataFrame:
        """The units in service and those planned."""
        return self.table.loc[self.study.serving.index].join(self.study.serving.add_prefix("_"))

    @property
    def varying(self) -> dict[str, str]:
        """The columns of groups that may age differently, with their terms. A formula that names any has its way."""
        covariates = self.study.covariates
        terms = {name: term for name, term in covariates.factors.items() if term and self.table[name].nunique() > 1}
        if asked := [*covariates.terms.tv, *covariates.terms.strata]:
            return {name: term for name, term in terms.items() if term in map(restore_backticks, asked)}
        return terms

    def fit(self, name: str, varying: Iterable[str] = (), frailty: bool = False, **more: Any) -> LikelihoodFit:
        """The spline takes the terms that are `varying` with age, and a `frailty` for each unit."""
        options = "".join(f", {key}=_{column}" for key, column in _OPTIONS.items() if column in self.study.rows)
        formula = f"Interval(_lower, _upper{options}) ~ {self._terms(name, varying, frailty)}"
        data = self.shocks.cut_from(self.data, list(self.study.covariates.factors)) if self.shocks else self.data
        data = self.years.split(data) if self.years else data
        return ESTIMATORS[name](formula, data, weights="_weight", robust=False, **more)

    def forecast(self, name: str, horizons: ArrayLike, plan: Plan, **options: Any) -> Forecast:
        """For the units in service and those planned. The ranking has the labels of their rows."""
        return self.forecast_by(self.fits[name], horizons, self.serving, plan, repair=self.study.is_repaired, **options)

    def forecast_by(
        self, fit: Result, horizons: ArrayLike, units: pd.DataFrame, plan: Plan, **options: Any
    ) -> Forecast:
        """That of any fit, for units with an `_age` and a `_weight`, and with the swing of the years."""
        options = {"replace": False, "by": None, "until": plan.until, "swing": self.swing} | options
        return forecast(parts_of(fit), horizons, units, "_age", "_weight", plan.level, plan.seed, **options)

    def cumulative_hazards(self, name: str, ages: np.ndarray, rows: pd.DataFrame | None = None) -> np.ndarray:
        """Those of each row, by default of those fitted, at its own row of `ages` and in an average year."""
        parts = parts_of(self.fits[name])
        x = parts.study.covariates.encode(self.data if rows is None else rows)
        blocks = caps.blocks(len(x), ages.shape[1] * (16 + parts.family.row_cost))
        each = [parts.family.curves(parts.estimates, x[at]).expected_events(NEW, ages[None, at])[0] for at in blocks]
        return np.concatenate(each)

    def hazards_met(self, name: str, ages: np.ndarray) -> np.ndarray:
        """The same in the years that each row met, up to a constant. They stand still in those of shocks."""
        hazards: Hazards = partial(self.cumulative_hazards, name)
        for years in filter(None, [self.years, self.shocks.runs if self.shocks else None]):
            hazards = partial(years.acting_on, hazards, self.study.rows["age_at_end"].to_numpy())
        return hazards(ages)

    @property
    def fitted_failures(self) -> pd.Series:
        """Marks the rows that failed, other than in a year of shock."""
        if not self.shocks:
            return self.study.failed
        runs, ago = self.shocks.runs, self.study.rows["age_at_end"] - self.study.exits
        return self.study.failed & (runs.factors[np.searchsorted(runs.edges[1:], ago + 1e-9)] > 0)

    def _terms(self, name: str, varying: Iterable[str], frailty: bool) -> str:
        """An offset measures exposure. That acts on the hazard, so in an AFT model it is a covariate."""
        study, covariates, terms = self.study, self.study.covariates, self.study.covariates.terms
        exposures = [f"I({each})" for each in terms.offset]
        added = []
        if covariates.length and covariates.length not in covariates.needed and covariates.lengths.nunique() > 1:
            exposures.append("np.log(_length)")
            added.append(exposures[-1] if study.failures >= _LEAST_FOR_EXPONENT else f"offset({exposures[-1]})")
        if self.years:
            exposures.append("_years")
            added.append("offset(_years)")
        dropped = [term for column, term in covariates.factors.items() if term and self.table[column].nunique() == 1]
        if name == "spline":
            added += [covariates.written, *(f"tv({term})" for term in varying if not terms.tv)]
            if frailty:
                added.append("frailty(_subject)")
        else:
            added = [terms.text, *(f"C({each})" for each in terms.strata), *exposures]
            added += [f"{kind}({each})" for kind in ("strata", "cluster", "frailty") for each in getattr(terms, kind)]
            if "_ageing" in self.table:
                added += ["strata(_ageing)", *(f"_ageing:{each}" for each in exposures)]
        if self.lots:
            added.append("frailty(_lot) + _start" if self.lots.have_trend else "frailty(_lot)")
        if self.steps:  # whose prior gives an answer even if no unit has failed since
            added.append(f"ridge({', '.join(self.steps)})")
        return restore_backticks(" - ".join([" + ".join(added), *dropped]))


@contextmanager
def noting(cautions: list[str], topic: str) -> Iterator[None]:
    """Keep a block's warnings for the page. If it fails, keep the reason and go on after it."""
    with heard() as messages, np.errstate(all="ignore"):  # a limit of 0 or infinity is for the page to judge
        try:
            yield
        except (DataError, ConvergenceError) as error:
            cautions.append(f"{topic} is left out: {error}")
    for message in messages:
        if not any(message in caution for caution in cautions):
            cautions.append(f"{topic}: {message}")


def with_groups(study: Study, cautions: list[str]) -> Models:
    """Models without fits. Groups are merged only if they are too many to fit."""
    covariates = study.covariates
    table = covariates.table.loc[study.rows.index.append(study.planned.index)]
    failures = (study.rows["weight"] * study.failed).reindex(table.index, fill_value=0)
    for name in covariates.factors:
        table[name] = pooled(covariates.table[name][table.index], failures, least=0)
        cautions += _grouping_cautions(name, covariates.table[name][table.index], table[name], failures)
    factors = [name for name in covariates.factors if table[name].nunique() > 1]
    strata = [name for name in factors if not covariates.factors[name]]
    return Models(study, table, next(iter(strata + factors), None), ages_differ=bool(strata))


def _with_spline(models: Models, plan: Plan) -> Models:
    """With the spline, in which groups age differently as far as the data say. The clearest such get the figures.

    The other models cannot share a shape in part. If the difference is clear each group has its own there, but for
    those with too few failures, which borrow the largest group's.
    """
    study, varying = models.study, models.varying
    knots: dict[str, Any] = {"knots": _FRAILTY_KNOTS} if study.has_repeats else {}
    needs_frailty = study.has_repeats and not study.covariates.terms.frailty
    with heard() as messages:
        fit: Any = models.fit("spline", varying.values(), **knots)
    table = _by_year(models, fit)
    for allow in (_with_shocks, _with_years) if "truncated_at" not in study.rows else ():
        if table and (changed := allow(models, table)):
            with heard() as messages:
                models, fit = changed, changed.fit("spline", varying.values(), **knots)
            table = _by_year(models, fit) if allow is _with_shocks else None
    for message in [] if needs_frailty else messages:
        warn(message)
    tests = fit.terms()["p_value"].rename(lambda term: term.replace("`", "")) if varying else {}
    p_values = {name: tests.get(f"tv({term})".replace("`", ""), 1.0) for name, term in varying.items()}
    models = replace(models, plain=fit)
    if needs_frailty:  # which makes a fit many times slower, so the one without has chosen what it can
        kept = [term for name, term in varying.items() if p_values[name] < _NO_SIGN]
        regression = parts_of(fit).regression
        penalty = None if regression and regression.optimum.model.kernel.has_onset else np.exp(fit.log_penalty)
        fit = models.fit("spline", kept, frailty=True, penalty=penalty, **knots)
    p_values = {name: min(1, p * len(p_values)) for name, p in p_values.items()}
    models = replace(models, fits=models.fits | {"spline": fit}, ageing_p=p_values)
    if models.ages_differ or not min(p_values.values(), default=1) < 1 - plan.level:
        return models
    models = replace(models, factor=min(p_values, key=p_values.__getitem__), ages_differ=True)
    shapes = models.labels.where(models.labels.map(models.well_known), models.groups.index[0])
    return replace(models, table=models.table.assign(_ageing=shapes)) if shapes.nunique() > 1 else models


def _by_year(models: Models, fit: LikelihoodFit) -> ByYear | None:
    return by_year(models.study, partial(replace(models, fits={"": fit}).cumulative_hazards, ""))


def _with_shocks(models: Models, table: ByYear) -> Models | None:
    """Without the years that struck units whatever their age, if there are any."""
    marks = table.shocks(pd.factorize(models.labels[models.study.rows.index])[0])
    return None if marks is None else replace(models, shocks=Shocks(table.step, marks))


def _with_years(models: Models, table: ByYear) -> Models | None:
    """With the effects of the years and of a chart's lots, if they differ from the table's model."""
    study, now = models.study, models.study.rows["age_at_end"]
    table = table.without(models.shocks.marks) if models.shocks else table
    numbers = pd.factorize(study.rows["lot"])[0] if "lot" in study.rows else None
    years, lots = table.effects(pd.factorize(models.labels[study.rows.index])[0], numbers, now.to_numpy(float))
    if not (years or lots):
        return None
    models = replace(models, years=years, lots=lots)
    columns: dict[str, Any] = {"_years": 0.0} if years else {}
    if lots:
        ages = now.reindex(models.table.index).fillna(study.planned["age"].astype(float))
        columns["_start"] = -ages
        columns |= {name: 1.0 * (ages < age + 1e-6) for name, age in zip(models.steps, lots.steps, strict=True)}
    return replace(models, table=models.table.assign(**columns))


def _swing(models: Models) -> Swing | None:
    """That of the years around the main fit, if the records have dates."""
    table = _by_year(models, models.main) if models.fits else None
    if table is None:
        return None
    swing = table.swing
    if models.shocks:
        marks, usual = models.shocks.marks, table.without(models.shocks.marks).swing
        service = table.service.sum(axis=0)
        excess = marks * (table.observed - table.expected).sum(axis=0).clip(0)
        swing = replace(usual, shocks=tuple(excess[service > 0] / service[service > 0]))
    return replace(swing, looks_like_ageing=models.lots is not None)


def fit_models(models: Models, names: list[str], plan: Plan) -> tuple[Models, dict[str, list[str]]]:
    """The models with those fits that succeed, and the cautions about each. The mixture stands in for a bad Weibull."""
    study = models.study
    cautions: dict[str, list[str]] = {name: [] for name in names}
    for name in names:
        if name == "mixture" and (study.is_repaired or "Weibull" in models.accepted):
            continue
        least = max(LEAST_FAILURES[name], _LEAST_REPAIRS) if study.is_repaired else LEAST_FAILURES[name]
        if study.failures < least:
            cautions[name].append(f"The {name} model is left out: it needs {count(least, 'failure')}.")
            continue
        plan.announce(f"Fitting the {name} model to {count(len(study.rows), 'row')}")
        with noting(cautions[name], f"The {name} model"):
            if name == "spline":
                models = _with_spline(models, plan)
            else:
                models = replace(models, fits=models.fits | {name: models.fit(name)})
    return replace(models, swing=_swing(models)), cautions


def pooled(labels: pd.Series, failures: pd.Series, least: int = ENOUGH) -> pd.Series:
    """Merge the labels with under `least` failures, and the smallest of very many, under one name such as "a + b"."""
    totals = failures.groupby(labels).sum().sort_values(ascending=False, kind="stable")
    kept = int((totals >= least).sum())
    if kept < len(totals) or kept > _MOST_GROUPS:
        kept = min(kept, _MOST_GROUPS - 1)
        if kept > 0 and totals.iloc[kept:].sum() < least:
            kept -= 1
    rest = totals.index[kept:]
    return labels.mask(labels.isin(rest), " + ".join(rest) if len(rest) <= 3 else f"{len(rest):,} others")


def _grouping_cautions(name: str, groups: pd.Series, merged: pd.Series, failures: pd.Series) -> list[str]:
    totals = failures.groupby(merged).sum()
    cautions = []
    if len(totals) > 1 and len(few := totals.index[totals < ENOUGH]):
        cautions.append(
            f"The figures for {listed(few)} rest on under {ENOUGH} failures of their own, and so partly on the other "
            "groups' pattern of ageing."
        )
    if len(rest := sorted(groups[groups != merged].unique())):
        cautions.append(
            f"{name} has over {_MOST_GROUPS} groups, so the models treat these as one: {first_few(rest, 12)}."
        )
    return cautions
