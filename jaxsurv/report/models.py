"""The fits behind a report. One that the data cannot carry is left out, and the page says why."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import chdtrc

from jaxsurv.errors import ConvergenceError, DataError, first_few, heard
from jaxsurv.estimators.mixture import mixture_aft
from jaxsurv.estimators.parametric import parametric_aft
from jaxsurv.estimators.spline import spline_hazard
from jaxsurv.formula.syntax import quote_name, restore_backticks
from jaxsurv.report.plan import Plan, count
from jaxsurv.report.study import Study
from jaxsurv.results.fit import LikelihoodFit
from jaxsurv.results.forecast import Forecast

ESTIMATORS: dict[str, Callable[..., Any]] = {
    "spline": spline_hazard,
    "Weibull": parametric_aft,
    "mixture": partial(mixture_aft, cure=False),  # a plan for replacements takes every unit to wear out in the end
}
LEAST_FAILURES = {"spline": 10, "Weibull": 3, "mixture": 10}
ENOUGH = 5  # failures, for a group or a mode to be modelled by itself
_ALL = "All units"
_LEAST_REPAIRS = 10  # with fewer, nothing bounds a forecast in which a unit can fail any number of times
_LEAST_FOR_AGEING = 10  # failures, for a group to have its own pattern of ageing
_LEAST_FOR_EXPONENT = 100  # failures, from which they need not be in proportion to the length
_FRAILTY_KNOTS = 10  # a frailty makes each knot slow to fit
_MOST_GROUPS = 12
_LEAST_IN_THE_REST = 2  # failures of the groups that are merged; with fewer, they join the next smallest
_BETTER_AIC = 10  # the lead from which one model clearly beats another
_Z = 1.959964
_OPTIONS = {"entry": "entry", "id": "subject", "truncated_at": "truncated_at"}  # of a response, and their columns


@dataclass(frozen=True)
class Models:
    """The fits by name, the one that the report leans on first.

    Attributes:
        study: What they are fitted to.
        table: Its covariates, with the small groups merged. Its own columns start with an underscore.
        factor: The column whose groups get figures of their own, if there is one.
        ageing_p: The p-value of the test that those age alike; NaN if there was none.
        ages_differ: Whether the fits let them differ.
        fits: The fits.
        order: The groups from the one that matters most, if that is not the one with the most failures so far.
    """

    study: Study
    table: pd.DataFrame
    factor: str | None
    ageing_p: float
    ages_differ: bool
    fits: dict[str, LikelihoodFit]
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
    def for_new_units(self) -> list[str]:
        """Those of them that cover all ages. The spline does only if some units were seen from new."""
        return [name for name in self.accepted if name != "spline" or self.study.rows["entry"].min() == 0]

    @property
    def labels(self) -> pd.Series:
        """Each row's group."""
        return self.table[self.factor] if self.factor else pd.Series(_ALL, self.table.index)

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
        names = [name for name in self.table if name in (*covariates.needed, "_length", "_ageing", "_rare")]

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
    def data(self) -> pd.DataFrame:
        """The rows to fit."""
        return self.table.loc[self.study.rows.index].join(self.study.rows.add_prefix("_"))

    def fit(self, name: str) -> LikelihoodFit:
        options = "".join(f", {key}=_{column}" for key, column in _OPTIONS.items() if column in self.study.rows)
        knots = {"knots": _FRAILTY_KNOTS} if name == "spline" and self.study.has_repeats else {}
        formula = f"Interval(_lower, _upper{options}) ~ {self._terms(name)}"
        return ESTIMATORS[name](formula, self.data, weights="_weight", robust=False, **knots)

    def forecast(self, name: str, horizons: ArrayLike, plan: Plan, **options: Any) -> Forecast:
        """For the units in service and those planned. The ranking has the labels of their rows."""
        serving = self.study.serving
        units = self.table.loc[serving.index].join(serving.add_prefix("_"))
        options |= {"repair": self.study.is_repaired, "until": plan.until, "level": plan.level, "seed": plan.seed}
        return self.fits[name].forecast(horizons, units, given="_age", weights="_weight", **options)

    def _terms(self, name: str) -> str:
        """An offset measures exposure. That acts on the hazard, so in an AFT model it is a covariate."""
        study, covariates, terms = self.study, self.study.covariates, self.study.covariates.terms
        exposures = [f"I({each})" for each in terms.offset]
        added = []
        if covariates.length and covariates.length not in covariates.needed and covariates.lengths.nunique() > 1:
            exposures.append("np.log(_length)")
            added.append(exposures[-1] if study.failures >= _LEAST_FOR_EXPONENT else f"offset({exposures[-1]})")
        dropped = [term for column, term in covariates.factors.items() if term and self.table[column].nunique() == 1]
        stratum = "_ageing" if "_ageing" in self.table else quote_name(self.factor or "")
        if name == "spline":
            added.append(covariates.written)
            if self.ages_differ and not np.isnan(self.ageing_p):
                dropped.append(covariates.factors[str(self.factor)])
                added.append(f"strata({stratum})")
                if "_rare" in self.table:
                    added.append("_rare")
            if study.has_repeats and not terms.frailty:
                added.append("frailty(_subject)")
        else:
            added = [terms.text, *(f"C({each})" for each in terms.strata), *exposures]
            added += [f"{kind}({each})" for kind in ("strata", "cluster", "frailty") for each in getattr(terms, kind)]
            if self.ages_differ and covariates.factors[str(self.factor)]:
                added += [f"strata({stratum})", *(f"{stratum}:{each}" for each in exposures)]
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


def choose_terms(study: Study, plan: Plan, cautions: list[str]) -> Models:
    """Models without fits. Small groups are merged, and the others age differently if they clearly do."""
    covariates = study.covariates
    table = covariates.table.loc[study.rows.index.append(study.planned.index)]
    failures = (study.rows["weight"] * study.failed).reindex(table.index, fill_value=0)
    for name in covariates.factors:
        table[name] = pooled(covariates.table[name][table.index], failures, _LEAST_IN_THE_REST)
        cautions += _grouping_cautions(name, covariates.table[name][table.index], table[name], failures)
    factors = [name for name in covariates.factors if table[name].nunique() > 1]
    varying = [name for name in factors if not covariates.factors[name] or name in covariates.terms.tv]
    common = Models(study, table, next(iter(varying + factors), None), np.nan, bool(varying), {})
    if varying or covariates.terms.strata or not factors:
        return common
    plan.announce("Testing whether the groups age alike")
    tests = [test for name in factors if (test := _test_ageing(replace(common, factor=name)))]
    if clear := [test for test in tests if test.ageing_p * len(tests) < 1 - plan.level]:
        return min(clear, key=lambda test: test.ageing_p)
    return replace(common, ageing_p=next((test.ageing_p for test in tests if test.factor == common.factor), np.nan))


def _test_ageing(common: Models) -> Models | None:
    """With a Weibull shape for each group, and Wald's test that they are equal. Small groups take the largest's."""
    groups, labels, table = common.groups, common.labels, common.table
    large = groups.index[groups["failures"] >= _LEAST_FOR_AGEING]
    if len(large) < 2:
        return None
    if len(large) < len(groups):
        table = table.assign(
            _ageing=labels.where(labels.isin(large), large[0]), _rare=labels.mask(labels.isin(large), large[0])
        )
    apart = replace(common, table=table, ageing_p=1.0, ages_differ=True)
    with noting([], ""):
        shapes = np.log(apart.fit("Weibull").parameters(apart.profiles.loc[large]).filter(like="shape").to_numpy())
        weights = (2 * _Z / (shapes[:, 2] - shapes[:, 1])) ** 2
        statistic = weights @ (shapes[:, 0] - weights @ shapes[:, 0] / weights.sum()) ** 2
        return replace(apart, ageing_p=float(chdtrc(len(large) - 1, statistic))) if np.isfinite(statistic) else None
    return None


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
            models = replace(models, fits=models.fits | {name: models.fit(name)})
    return models, cautions


def pooled(labels: pd.Series, failures: pd.Series, least_in_the_rest: int = ENOUGH) -> pd.Series:
    """Merge the labels with few failures under one name, such as "a + b"."""
    totals = failures.groupby(labels).sum().sort_values(ascending=False, kind="stable")
    kept = int((totals >= ENOUGH).sum())
    if kept < len(totals) or kept > _MOST_GROUPS:
        kept = min(kept, _MOST_GROUPS - 1)
        if kept > 0 and totals.iloc[kept:].sum() < least_in_the_rest:
            kept -= 1
    rest = totals.index[kept:]
    return labels.mask(labels.isin(rest), " + ".join(rest) if len(rest) <= 3 else f"{len(rest):,} others")


def _grouping_cautions(name: str, groups: pd.Series, merged: pd.Series, failures: pd.Series) -> list[str]:
    if merged.nunique() == 1:
        alike = f"The groups of {name} have too few failures to be told apart, so the models treat them alike."
        return [alike] if groups.nunique() > 1 else []
    cautions = [
        f"The figures for {label} rest on only {count(total, 'failure')}, and on the other groups' pattern of ageing."
        for label, total in failures.groupby(merged).sum().items()
        if total < ENOUGH
    ]
    if len(rest := sorted(groups[groups != merged].unique())):
        cautions.append(f"The models treat these as one group: {first_few(rest, 12)}.")
    return cautions
