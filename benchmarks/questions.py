"""How the questions grow with the rows. `python -m benchmarks.questions ROWS QUESTION...` runs some and prints JSON."""

import json
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

import jaxsurv as js
from benchmarks.running import seconds, verdict
from benchmarks.work import peak_memory
from studies.common import table

SIZES, MOST_GROWTH, MOST_MEMORY = (10_000, 100_000), 13, 1e9
Y, AGES, TREATED, CONTROL = "Surv(time, event) ~ ", [4, 8, 12], {"a": [1], "b": [0]}, {"a": [0], "b": [0]}

# Each is a fit, made once, and what is then asked of it and timed. The first four must also stay under the memory.
QUESTIONS: dict[str, tuple[Callable[..., Any], str, Callable[[Any, pd.DataFrame], Any]]] = {
    "score, Cox": (js.cox, "a + b", lambda fit, data: fit.score("Surv(time, event)", data, AGES)),
    "score, Weibull": (js.parametric_aft, "a + b", lambda fit, data: fit.score("Surv(time, event)", data, AGES)),
    "average with a band, Cox": (js.cox, "a + b", lambda fit, data: fit.average(data).band("survival", AGES, {"a": 1})),
    "average with a band, Weibull": (
        js.parametric_aft,
        "a + b",
        lambda fit, data: fit.average(data).band("survival", AGES, {"a": 1}),
    ),
    "contrast of means, Kaplan-Meier": (
        js.kaplan_meier,
        "a",
        lambda fit, _: fit.contrast("mean", 12, TREATED, CONTROL),
    ),
    "contrast, Cox": (js.cox, "a + b", lambda fit, _: fit.contrast("survival", AGES, TREATED, CONTROL)),
    "residuals, Weibull": (js.parametric_aft, "a + b", lambda fit, _: fit.residuals("deviance")),
    "at_risk": (js.kaplan_meier, "a", lambda fit, _: fit.at_risk(AGES)),
    "parameters of every row": (js.parametric_aft, "a + b", lambda fit, data: fit.parameters(data)),
    "compare_models": (js.parametric_aft, "a + b", lambda fit, _: js.compare_models({"one": fit, "other": fit})),
    "Cox with strata and clusters": (js.cox, "1", lambda _, data: js.cox(Y + "b + strata(a) + cluster(id)", data).se),
    "score test, intervals": (
        js.cox,
        "1",
        lambda _, data: js.compare("Interval(lower, upper) ~ a", data, method="logrank"),
    ),
}


def simulate(n: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    a, b, end = rng.integers(0, 2, n), rng.normal(size=n), rng.uniform(5, 30, n)
    life = 10 * np.exp(0.4 * a - 0.3 * b) * rng.weibull(1.5, n)
    data = pd.DataFrame({"time": np.minimum(life, end), "event": life <= end, "a": a, "b": b, "id": np.arange(n) // 4})
    lower = np.floor(data["time"] / end * 8) * end / 8
    return data.assign(lower=lower, upper=np.where(data["event"], lower + end / 8, np.inf))


def warm_time(name: str, data: pd.DataFrame) -> float:
    """The least of three calls."""
    estimator, right, ask = QUESTIONS[name]
    fit, times = estimator(Y + right, data), []
    for _ in range(3):
        started = time.perf_counter()
        ask(fit, data)
        times.append(time.perf_counter() - started)
    return min(times)


def questions() -> str:
    def run(rows: int, *names: str) -> dict[str, float]:
        command = [sys.executable, "-m", "benchmarks.questions", str(rows), *names]
        return json.loads(subprocess.run(command, capture_output=True, check=True).stdout)

    names = list(QUESTIONS)
    small, bounded, others = run(SIZES[0], *names), run(SIZES[1], *names[:4]), run(SIZES[1], *names[4:])
    growth = {name: (others | bounded)[name] / small[name] for name in names}
    rows = [
        [name, seconds(small[name]), seconds(small[name] * ratio), f"{ratio:.1f}", verdict(ratio <= MOST_GROWTH)]
        for name, ratio in growth.items()
    ]
    header = ["Call", *(f"{size:,} rows" for size in SIZES), "Growth", f"At most {MOST_GROWTH}"]
    note = (
        f"The process that ran the first four on {SIZES[1]:,} rows peaked at {bounded['peak'] / 1e9:.2f} GB, fits "
        f"included (under {MOST_MEMORY / 1e9:g} GB: {verdict(bounded['peak'] < MOST_MEMORY)})."
    )
    return table(header, rows, note)


if __name__ == "__main__":
    simulated = simulate(int(sys.argv[1]))
    print(json.dumps({name: warm_time(name, simulated) for name in sys.argv[2:]} | {"peak": peak_memory()}))
