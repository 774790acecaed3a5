"""The fits behind a report. One that the data cannot carry is left out, and the page says why."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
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
_ENOUGH = 5  # failures, for a group or a mode to be modelled by itself
_MOST_GROUPS = 12
_LEAST_IN_THE_REST = 2  # failures of the groups that are merged; with fewer, they join the next smallest
_BETTER_AIC = 10  # the lead from which another model clearly beats the Weibull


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

    @property
    def name_for_lives(self) -> str:
        """The Weibull, unless another model that covers all ages fits the records clearly better."""
        rival = "spline" if self.name_for_new_units == "spline" else "mixture"
        is_better = rival in self.fits and self.fits[rival].aic < self.fits["Weibull"].aic - _BETTER_AIC
        return rival if is_better else "Weibull"

    @property
    def well_known(self) -> np.ndarray:
        """Which profiles have enough failures to be named in a finding. If fewer than two have, all are."""
        every = np.ones(len(self.profiles), bool)
        if self.terms != "group":
            return every
        failures = (self.data["_weight"] * np.isfinite(self.data["_upper"])).groupby(self.data["group"]).sum()
        enough = (failures[self.profiles.index] >= _ENOUGH).to_numpy()
        return enough if enough.sum() > 1 else every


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
        failures = study.units["weight"] * study.failed
        data["group"] = pooled(study.units["group"], failures, _LEAST_IN_THE_REST)
        terms = "group" if data["group"].nunique() > 1 else "1"
        cautions += _grouping_cautions(study.units["group"], data["group"], failures)
    fits = {}
    for name in names:
        if study.failures < LEAST_FAILURES[name]:
            cautions.append(f"The {name} model is left out: it needs {count(LEAST_FAILURES[name], 'failure')}.")
            continue
        plan.announce(f"Fitting the {name} model to {count(len(data), 'row')}")
        with noting(cautions, f"The {name} model"):
            fits[name] = ESTIMATORS[name](formula(terms), data, weights="_weight")
    return Models(fits, data, terms, _profiles(fits, data, terms))


def pooled(labels: pd.Series, failures: pd.Series, least_in_the_rest: int = _ENOUGH) -> pd.Series:
    """Merge the labels with few failures under one name, such as "a + b"."""
    totals = failures.groupby(labels).sum().sort_values(ascending=False, kind="stable")
    kept = int((totals >= _ENOUGH).sum())
    if kept < len(totals) or kept > _MOST_GROUPS:
        kept = min(kept, _MOST_GROUPS - 1)
        kept -= kept > 0 and totals.iloc[kept:].sum() < least_in_the_rest
    rest = totals.index[kept:]
    return labels.mask(labels.isin(rest), " + ".join(rest) if len(rest) <= 3 else f"{len(rest):,} others")


def _grouping_cautions(groups: pd.Series, merged: pd.Series, failures: pd.Series) -> list[str]:
    if merged.nunique() == 1:
        alike = "The groups have too few failures to be told apart, so the models treat them alike."
        return [alike] if groups.nunique() > 1 else []
    cautions = [
        f"The figures for {name} rest on only {count(total, 'failure')}, and on the other groups' pattern of ageing."
        for name, total in failures.groupby(merged).sum().items()
        if total < _ENOUGH
    ]
    if len(rest := sorted(groups[groups != merged].unique())):
        cautions.append(f"The models treat these as one group: {first_few(rest, 12)}.")
    return cautions


def _profiles(fits: dict[str, Any], data: pd.DataFrame, terms: str) -> pd.DataFrame:
    if terms == "1" or not fits:
        return pd.DataFrame(index=["All units"])
    if terms == "group":
        names = data.groupby("group")["_weight"].sum().sort_values(ascending=False, kind="stable").index
        return pd.DataFrame({"group": names}, list(names))
    rows = pd.DataFrame(parts_of(next(iter(fits.values()))).sample.covariates.profiles)
    varied = rows.loc[:, rows.nunique() > 1].map(lambda value: f"{value:.4g}" if isinstance(value, float) else value)
    return rows.set_axis([", ".join(f"{k} = {v}" for k, v in row.items()) for _, row in varied.iterrows()])
