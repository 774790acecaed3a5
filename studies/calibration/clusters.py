"""Regressions and step curves on few clusters, on few treated ones, and with one that holds much of the data."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy import stats

import jaxsurv as js
from studies.calibration.design import Design, at_each
from studies.calibration.worlds import Columns, Estimator

AGES = np.array([3.0, 7.0, 11.0])
TREATED, CONTROL = {"a": [1.0], "b": [0.0]}, {"a": [0.0], "b": [0.0]}
LABELS = ["cluster's covariate", "unit's covariate", *at_each("survival", AGES), "difference at 7", "failures to come"]


def _lives(rng: np.random.Generator, site: np.ndarray, log_scale: np.ndarray) -> np.ndarray:
    """Weibull ones of shape 1.5, whose normal scores are correlated at 0.3 within a site."""
    score = 0.3**0.5 * rng.normal(size=site.max() + 1)[site] + 0.7**0.5 * rng.normal(size=len(site))
    return 10 * np.exp(log_scale) * (-stats.norm.logsf(score)) ** (1 / 1.5)


def clustered(estimator: Estimator, sizes: Sequence[int], treated: int) -> Design:
    """The first sites are treated, and the curves are theirs. The forecast is for many new units of that kind.

    The yardstick is a Weibull fit that knows the sites to be few, so its widths differ only by the baseline.
    """
    count = len(LABELS) - (estimator is js.cox)  # which makes no forecast
    site = np.arange(len(sizes)).repeat(sizes)
    treated_curve, control_curve = (np.exp(-((AGES / 10 / np.exp(shift)) ** 1.5)) for shift in (0.4, 0))

    def simulate(rng: np.random.Generator) -> tuple[Columns, np.ndarray]:
        a, b = 1.0 * (site < treated), rng.normal(size=len(site))
        life, end = _lives(rng, site, 0.4 * a - 0.3 * b), rng.uniform(5, 25, len(site))
        data = {"time": np.minimum(life, end), "event": life < end, "a": a, "b": b, "site": site}
        failures = rng.binomial(10_000, 1 - treated_curve[1])
        return data, np.r_[0.4, -0.3, treated_curve, treated_curve[1] - control_curve[1], failures][:count]

    def answer(method: Estimator, data: Columns) -> Any:
        fit = method("Surv(time, event) ~ a + b + cluster(site)", data)
        is_hazard = method in (js.cox, js.spline_hazard)
        ratios = np.log((fit.hazard_ratios() if is_hazard else fit.time_ratios()).to_numpy().T)
        difference = fit.contrast("survival", [7], TREATED, CONTROL)[["estimate", "lower", "upper"]]
        curve = np.reshape(fit.band("survival", AGES, TREATED), (3, -1))
        limits = [ratios[[0, 2, 1]] / -1.5 if is_hazard else ratios, curve, difference.T]
        if estimator is not js.cox:
            forecast = fit.forecast([7], TREATED, given=[0], weights=[10_000])
            limits.append(forecast.table[["expected", "lower", "upper"]].T)
        return np.hstack(limits)

    return Design(simulate, partial(answer, estimator), partial(answer, js.parametric_aft), labels=LABELS[:count])


def steps(estimator: Estimator, sizes: Sequence[int], treated: int) -> Design:
    """The curve of all sites, and then that of the treated ones, which do not differ."""
    site = np.arange(len(sizes)).repeat(sizes)
    has_causes = estimator is js.competing_risks
    incidence = -np.expm1(-((AGES / 10) ** 1.5)) * (0.6 if has_causes else 1)

    def simulate(rng: np.random.Generator) -> tuple[Columns, np.ndarray]:
        life, end = _lives(rng, site, np.zeros(len(site))), rng.uniform(5, 25, len(site))
        event = (life < end) * (1 + has_causes * (rng.uniform(size=len(site)) > 0.6))
        data = {"time": np.minimum(life, end), "event": event, "a": 1 * (site < treated), "site": site}
        return data, np.tile(incidence, 2)

    def band(right: str, data: Columns, new: Any) -> np.ndarray:
        formula = f"Surv(time, event) ~ {right}cluster(site)"
        fit = estimator(formula, data, censored=0).cause(1) if has_causes else estimator(formula, data)
        return np.reshape(fit.band("incidence", AGES, new), (3, -1))

    def answer(data: Columns) -> np.ndarray:
        return np.hstack([band("", data, None), band("a + ", data, {"a": [1]})])

    return Design(simulate, answer, labels=[*at_each("incidence", AGES), *at_each("that of the treated", AGES)])


def smoothed(estimator: Estimator, sizes: Sequence[int], treated: int) -> Design:
    """The curve of a treated site, which does not differ, by an estimator whose limits are otherwise the bootstrap's.

    Turnbull's estimators see each unit at visits two years apart. The kernel's covariate is one of the site.
    """
    site = np.arange(len(sizes)).repeat(sizes)
    what = "hazard" if estimator is js.local_linear else "cumulative_hazard"
    truth = 0.15 * (AGES / 10) ** 0.5 if what == "hazard" else (AGES / 10) ** 1.5
    has_visits = estimator in (js.turnbull, js.kernel_turnbull)
    formula = f"{'Interval(lower, upper)' if has_visits else 'Surv(time, event)'} ~ a + cluster(site)"

    def simulate(rng: np.random.Generator) -> tuple[Columns, np.ndarray]:
        life, end = _lives(rng, site, np.zeros(len(site))), 2 * rng.integers(3, 13, len(site)) + 1
        visit = 2 * np.ceil((life - 1) / 2) + 1
        a = 1 * (site < treated) + (rng.normal(0, 0.1, len(sizes))[site] if estimator is js.kernel_turnbull else 0)
        data = {"time": np.minimum(life, end), "event": life < end, "a": a, "site": site}
        return data | {"lower": np.clip(visit - 2, 0, end), "upper": np.where(life < end, visit, np.inf)}, truth

    def answer(data: Columns) -> np.ndarray:
        return np.reshape(estimator(formula, data).band(what, AGES, {"a": [1]}), (3, -1))

    return Design(simulate, answer, labels=at_each(what.replace("_", " "), AGES))


def wards(estimator: Estimator, sizes: Sequence[int], treated: int) -> Design:
    """Wards of five have a frailty. Half of its variance is their site's, which only `cluster()` allows for."""
    site = np.arange(len(sizes)).repeat(sizes)
    ward = np.unique(site * len(site) + np.concatenate([np.arange(size) // 5 for size in sizes]), return_inverse=True)[
        1
    ]
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    survival = np.exp(-np.outer((AGES / 10 / np.exp(0.4)) ** 1.5, np.exp(0.7 * nodes))) @ weights / weights.sum()

    def simulate(rng: np.random.Generator) -> tuple[Columns, np.ndarray]:
        a, b = 1.0 * (site < treated), rng.normal(size=len(site))
        frailty = 0.7 / 2**0.5 * (rng.normal(size=len(sizes))[site] + rng.normal(size=ward.max() + 1)[ward])
        life = 10 * np.exp(0.4 * a - 0.3 * b - frailty / 1.5) * rng.weibull(1.5, len(site))
        end = rng.uniform(5, 25, len(site))
        data = {"time": np.minimum(life, end), "event": life < end, "a": a, "b": b, "site": site, "ward": ward}
        return data, np.r_[0.4, -0.3, survival, 0.7 / 1.5]

    def answer(data: Columns) -> np.ndarray:
        fit = estimator("Surv(time, event) ~ a + b + frailty(ward) + cluster(site)", data)
        sd = fit.variance_components()[["sd", "sd_lower", "sd_upper"]].to_numpy().T
        if estimator is js.cox:
            ratios, sd = np.log(fit.hazard_ratios().to_numpy().T)[[0, 2, 1]] / -1.5, sd / 1.5
        else:
            ratios = np.log(fit.time_ratios().to_numpy().T)
        return np.hstack([ratios, np.reshape(fit.band("survival", AGES, TREATED), (3, -1)), sd])

    return Design(simulate, answer, labels=[*LABELS[:5], "sd"])


_STEPS = {"kaplan-meier": js.kaplan_meier, "nelson-aalen": js.nelson_aalen, "aalen-johansen": js.competing_risks}
_ESTIMATORS = {"weibull": js.parametric_aft, "cox": js.cox, "spline": js.spline_hazard, "mixture": js.mixture_aft}
_SITES = {"8": ([20] * 8, 4), "3 of 24 treated": ([10] * 24, 3), "one of half the units": ([120] + [6] * 20, 8)}

DESIGNS = {
    f"few clusters {name}, {kind}": clustered(estimator, *sites)
    for name, estimator in _ESTIMATORS.items()
    for kind, sites in _SITES.items()
}
DESIGNS |= {
    f"few clusters {name}, {kind}": steps(estimator, *sites)
    for name, estimator in _STEPS.items()
    for kind, sites in _SITES.items()
}
_SMOOTHED = {
    "stute": js.stute_aft,
    "turnbull": js.turnbull,
    "kernel": js.kernel_turnbull,
    "local linear": js.local_linear,
}
for kind in ("8", "one of half the units"):
    DESIGNS |= {f"few clusters {name}, {kind}": smoothed(each, *_SITES[kind]) for name, each in _SMOOTHED.items()}
    DESIGNS |= {
        f"few clusters {name} with a frailty, {kind}": wards(_ESTIMATORS[name], *_SITES[kind])
        for name in ("weibull", "cox")
    }
