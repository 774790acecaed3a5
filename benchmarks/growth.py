"""Questions on many categories against their fit, and on competing causes and frailties against a tenth of the rows."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import jaxsurv as js
from benchmarks.questions import AGES, MOST_GROWTH, Y, simulate
from benchmarks.running import seconds, verdict
from jaxsurv.errors import unheard
from studies.common import table

MOST_FITS = 2


def _least_time(make: Callable[[], Any], ask: Callable[[Any], Any]) -> tuple[float, float]:
    """That of a fit and that of its first answer, each the least of three."""
    times = []
    for _ in range(3):
        with unheard():
            started = time.perf_counter()
            fit = make()
            fitted = time.perf_counter()
            ask(fit)
        times.append([fitted - started, time.perf_counter() - fitted])
    return tuple(np.min(times, axis=0))


def _study(rows: int, groups: int) -> pd.DataFrame:
    data, rng = simulate(rows), np.random.default_rng(1)
    group = rng.integers(0, groups, rows)
    stretch = np.exp(0.3 * rng.normal(size=groups))[group]
    return data.assign(time=data["time"] * stretch, group=group, cause=data["event"] * rng.integers(1, 3, rows))


def summaries(categories: int = 300) -> str:
    """With 3 and 10 rows for each category, the Weibull has likelihood-ratio limits."""
    cases: list[tuple[str, Callable[..., Any], int]] = [("Weibull", js.parametric_aft, each) for each in (3, 10, 50)]
    rows = []
    for name, estimator, each in [*cases, ("Cox", js.cox, 10), ("Spline", js.spline_hazard, 10)]:
        data = _study(each * categories, categories)
        fit, summary = _least_time(partial(estimator, Y + "b + C(group)", data), lambda fit: fit.summary())
        ratio = summary / fit
        rows.append(
            [name, f"{len(data):,}", seconds(fit), seconds(summary), f"{ratio:.2f}", verdict(ratio <= MOST_FITS)]
        )
    header = ["Model", "Rows", "Fit", "`summary()`", "Ratio", f"At most {MOST_FITS}"]
    return table(header, rows, f"Each model has {categories} categories.")


def _times(rows: int) -> dict[str, float]:
    data = _study(rows, rows // 10)
    cause = partial(js.competing_risks, "Surv(time, cause) ~ a + b", data, model=js.cox, censored=0)
    frailty = partial(js.cox, Y + "a + b + frailty(group)", data)
    return {
        "performance, a Cox cause": _least_time(
            cause, lambda fit: fit.cause(1).performance("Surv(time, cause)", data, AGES, censored=0)
        )[1],
        "band for one row in 100, a Cox cause": _least_time(
            cause, lambda fit: fit.cause(1).band("incidence", AGES, data[::100])
        )[1],
        "average with a band, a Cox frailty": _least_time(
            frailty, lambda fit: fit.average(data).band("survival", AGES, {"a": 1})
        )[1],
    }


def growth(fewer: int = 5000) -> str:
    small, large = _times(fewer), _times(10 * fewer)
    ratios = {name: large[name] / small[name] for name in small}
    rows = [
        [name, seconds(small[name]), seconds(large[name]), f"{ratio:.1f}", verdict(ratio <= MOST_GROWTH)]
        for name, ratio in ratios.items()
    ]
    header = ["Call", f"{fewer:,} rows", f"{10 * fewer:,} rows", "Growth", f"At most {MOST_GROWTH}"]
    return table(header, rows, "The frailty has a group for every ten rows.")
