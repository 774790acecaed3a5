"""The fits behind a report. One that the data cannot carry is left out, and the page says why."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import pandas as pd

from jaxsurv.errors import ConvergenceError, DataError, DataWarning, first_few
from jaxsurv.estimators.mixture import mixture_aft
from jaxsurv.estimators.parametric import parametric_aft
from jaxsurv.estimators.spline.fit import spline_hazard
from jaxsurv.parts import parts_of
from jaxsurv.report.plan import Plan
from jaxsurv.report.study import Study
from jaxsurv.report.words import count

ESTIMATORS: dict[str, Callable[..., Any]] = {"spline": spline_hazard, "Weibull": parametric_aft, "mixture": mixture_aft}
LEAST_FAILURES = {"spline": 10, "Weibull": 3, "mixture": 10}
LEAST_IN_A_GROUP, MOST_GROUPS = 5, 12
OTHERS = "(others)"


@dataclass(frozen=True)
class Models:
    """Fits by name, the one that the report leans on first.

    Attributes:
        fits: The fits.
        data: Their table. Its own columns start with an underscore.
        terms: Their right-hand side.
        profiles: The rows of covariates to show, indexed by their names.
    """

    fits: dict[str, Any]
    data: pd.DataFrame
    terms: str
    profiles: pd.DataFrame

    @property
    def name(self) -> str:
        return next(iter(self.fits))

    @property
    def main(self) -> Any:
        return self.fits[self.name]

    @property
    def name_for_new_units(self) -> str:
        """The model for units that start at age 0. The spline will do only if some units were seen from new."""
        is_seen = self.data["_entry"].min() == 0
        return next((name for name in self.fits if is_seen or name != "spline"), self.name)


@contextmanager
def noting(cautions: list[str], topic: str) -> Iterator[None]:
    """Keep a block's warnings for the page. If it fails, keep the reason and go on after it."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            yield
        except (DataError, ConvergenceError) as error:
            cautions.append(f"{topic} is left out. {error}")
    for message in (str(found.message) for found in caught if issubclass(found.category, DataWarning)):
        if not any(message in caution for caution in cautions):
            cautions.append(f"{topic}: {message}")


def formula(terms: str) -> str:
    return f"Interval(_lower, _upper, entry=_entry) ~ {terms}"


def fit_models(study: Study, names: list[str], plan: Plan, cautions: list[str]) -> Models:
    data = study.units[["lower", "upper", "entry", "weight"]].add_prefix("_")
    data, terms = data.assign(in_service=study.units["in_service"]), study.terms
    if study.covariates is not None:
        data = data.join(study.covariates.drop(columns="in_service", errors="ignore"))
    elif "group" in study.units:
        data["group"] = pooled(study.units["group"], study.units["weight"] * study.failed)
        terms = "group" if data["group"].nunique() > 1 else "1"
        if terms == "1" and study.units["group"].nunique() > 1:
            cautions.append("The groups have too few failures to be told apart, so the models treat them alike.")
        elif len(merged := study.units["group"][data["group"] == OTHERS].unique()):
            cautions.append(f"The models treat these as one group, {OTHERS}: {first_few(sorted(merged), 12)}.")
    fits = {}
    for name in names:
        if study.failures < LEAST_FAILURES[name]:
            cautions.append(f"The {name} model is left out: it needs {count(LEAST_FAILURES[name], 'failure')}.")
            continue
        plan.announce(f"Fitting the {name} model to {count(len(data), 'row')}")
        with noting(cautions, f"The {name} model"):
            fits[name] = ESTIMATORS[name](formula(terms), data, weights="_weight")
    return Models(fits, data, terms, _profiles(fits, data, terms))


def pooled(labels: pd.Series, failures: pd.Series) -> pd.Series:
    """Merge the labels with the fewest failures, until each that is left has enough for a fit."""
    totals = failures.groupby(labels).sum().sort_values(ascending=False, kind="stable")
    kept = int((totals >= LEAST_IN_A_GROUP).sum())
    if kept < len(totals) or kept > MOST_GROUPS:
        kept = min(kept, MOST_GROUPS - 1)
        kept -= kept > 0 and totals.iloc[kept:].sum() < LEAST_IN_A_GROUP
    return labels.where(labels.isin(totals.index[:kept]), OTHERS)


def _profiles(fits: dict[str, Any], data: pd.DataFrame, terms: str) -> pd.DataFrame:
    if terms == "1" or not fits:
        return pd.DataFrame(index=["All units"])
    if terms == "group":
        names = data.groupby("group")["_weight"].sum().sort_values(ascending=False, kind="stable").index
        return pd.DataFrame({"group": names}, list(names))
    rows = pd.DataFrame(parts_of(next(iter(fits.values()))).sample.covariates.profiles)
    varied = rows.loc[:, rows.nunique() > 1].map(lambda value: f"{value:.4g}" if isinstance(value, float) else value)
    return rows.set_axis([", ".join(f"{k} = {v}" for k, v in row.items()) for _, row in varied.iterrows()])
