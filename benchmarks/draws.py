"""What draws that follow the likelihood cost, when failures are few and when they are many."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import jaxsurv as js
from benchmarks.running import seconds, verdict
from studies.common import table

MOST_SECONDS = 1.0
MODELS: dict[str, Callable[..., Any]] = {
    "Weibull": js.parametric_aft,
    "Gamma": partial(js.parametric_aft, family="gamma"),
    "Spline": js.spline_hazard,
    "Mixture": js.mixture_aft,
}
QUESTIONS: dict[str, Callable[[Any], Any]] = {
    "forecast": lambda fit: fit.forecast([0.2, 1]),
    "band of survival": lambda fit: fit.band("survival", [0.3, 0.6, 1], {"x": [1]}),
    "band of a mean": lambda fit: fit.band("mean", [1, 4], {"x": [1]}),
}


def warm_time(model: Callable[..., Any], ask: Callable[[Any], Any], units: int, failures: int) -> float:
    """The least of three first questions, each to a new fit, which has made no draws yet."""
    rng = np.random.default_rng(0)
    x, end = np.arange(units) % 2, rng.uniform(0.5, 1, units)
    life = np.exp(0.2 * x) * rng.weibull(2, units)
    life /= np.sort(life / end)[failures]
    times = []
    for _ in range(3):
        fit = model("Surv(time, event) ~ x", {"time": np.minimum(life, end), "event": life < end, "x": x})
        started = time.perf_counter()
        ask(fit)
        times.append(time.perf_counter() - started)
    return min(times)


def draws(units: int = 2000, few: int = 10, many: int = 600) -> str:
    rows = []
    for name, model in MODELS.items():
        for question, ask in QUESTIONS.items():
            short, long = (warm_time(model, ask, units, failures) for failures in (few, many))
            rows.append([f"{name}, {question}", seconds(long), seconds(short), verdict(short <= MOST_SECONDS)])
    return table([f"Of {units:,} units", f"{many} failures", f"{few} failures", f"At most {MOST_SECONDS:g} s"], rows)
