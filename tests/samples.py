"""Data that several test files share."""

import numpy as np
import pandas as pd

import jaxsurv as js

BREAST = "Interval(lower, upper) ~ treatment"
LUNG = "Surv(time, status) ~ age + sex + ecog"
FLEET = "Surv(time, event, entry=entry) ~ 1"

ESTIMATORS = [
    "mixture_aft",
    "parametric_aft",
    "spline_hazard",
    "cox",
    "stute_aft",
    "local_linear",
    "kaplan_meier",
    "nelson_aalen",
    "turnbull",
    "kernel_turnbull",
    "nbu",
]
LIKELIHOODS, REGRESSIONS = ESTIMATORS[:3], ESTIMATORS[:5]
WITH_ENTRY = ESTIMATORS[:-1]
ANY_CENSORING = [*LIKELIHOODS, "turnbull", "kernel_turnbull"]


def breast():
    return js.datasets.load("breast_cosmesis")


def lung():
    return js.datasets.load("lung")


def channing():
    return js.datasets.load("channing_house").query("entry < exit")


def units(n=100, seed=0):
    """Right-censored Weibull lifetimes, half again as long when x is 1."""
    rng = np.random.default_rng(seed)
    x = np.arange(n) % 2
    life, end = 10 * 1.5**x * rng.weibull(2, n), rng.uniform(10, 60, n)
    return pd.DataFrame({"time": np.minimum(life, end), "event": (life <= end).astype(int), "x": x})


def fit(name, data, formula="Surv(time, event) ~ x", **options):
    """Any estimator, with a small bootstrap where it has one."""
    return getattr(js, name)(formula, data, **({"draws": 200} if name == "stute_aft" else {}) | options)


def visits(n, seed=0, error=None, truncated=True):
    """log T = 2 + 0.5 x + 0.6 error, seen at visits one unit apart, by units that survived to their entry."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=3 * n)
    noise = (
        (np.log(rng.exponential(size=3 * n)) + np.euler_gamma) * 6**0.5 / np.pi if error is None else error(rng, 3 * n)
    )
    life, entry = np.exp(2 + 0.5 * x + 0.6 * noise), truncated * rng.uniform(-3, 8, 3 * n).clip(0)
    lower = entry + np.floor(life - entry)
    censored = lower >= entry + 20
    table = {
        "lower": np.minimum(lower, entry + 20),
        "upper": np.where(censored, np.inf, lower + 1),
        "entry": entry,
        "x": x,
    }
    return pd.DataFrame(table)[life > entry].head(n)


def mixed(n=60, seed=0):
    """Arrays with every kind of censoring, and some late entries."""
    rng = np.random.default_rng(seed)
    life, kind = rng.weibull(1.5, n) + 0.05, np.arange(n) % 4
    entry = np.where(np.arange(n) % 3 == 0, life * rng.uniform(0, 0.6, n), 0)
    lower = np.choose(kind, [life, life * rng.uniform(0.6, 1, n), life * 0.8, entry])
    upper = np.choose(kind, [life, life * rng.uniform(1, 2, n), np.inf, life * 1.3])
    return lower, upper, entry, rng.normal(size=(n, 2)), rng.uniform(0.5, 2, n)


def from_day_zero():
    """At time 0 three fail, of two causes, and two are censored."""
    i = np.arange(40)
    columns = {"time": i * 7 % 9, "cause": (i + i // 7) % 3, "x": i * 11 % 13 / 4, "arm": i % 2, "site": i % 8}
    return pd.DataFrame(columns).assign(event=lambda data: data.cause > 0)
