"""The wait on a new study, against lifelines. `python -m benchmarks.studies PACKAGE HALF` prints one figure."""

import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.running import ENVIRONMENT, cohort, is_installed, seconds, verdict
from studies.common import table

AGES, EACH = [2, 5, 10], 10
_TARGETS = {"A new study, cache empty": 2, "A new study, in a later process": 0.5}


def studies(rounds: int = 3) -> str:
    if not is_installed("lifelines_weibull"):
        return "lifelines was not found."
    rows = []
    for (name, most), pairs in zip(_TARGETS.items(), zip(*(_round() for _ in range(rounds)), strict=True), strict=True):
        own, peer = map(statistics.median, zip(*pairs, strict=True))
        rows.append([name, seconds(own), seconds(peer), f"{own / peer:.2f}", f"{most}, {verdict(own <= most * peer)}"])
    return table(["Work", "jaxsurv", "lifelines", "Ratio", "At most"], rows)


def _round() -> list[list[float]]:
    """Our time and the peer's on each half of the studies."""
    with tempfile.TemporaryDirectory() as cache:
        environment = ENVIRONMENT | {"XDG_CACHE_HOME": cache, "JAXSURV_CACHE": "1"}
        command = [sys.executable, "-m", "benchmarks.studies"]
        return [
            [float(subprocess.check_output([*command, name, half], env=environment)) for name in _ANALYSES]
            for half in "01"
        ]


def _ours(js: Any, rows: pd.DataFrame) -> None:
    for estimator in (js.cox, js.parametric_aft):
        fit = estimator("Surv(time, event) ~ .", rows)
        str(fit.summary()), fit.survival(AGES, rows[:50])


def _theirs(lifelines: Any, rows: pd.DataFrame) -> None:
    for fitter in (lifelines.CoxPHFitter(), lifelines.WeibullAFTFitter()):
        fit = fitter.fit(rows, "time", "event")
        fit.summary, fit.predict_survival_function(rows[:50], times=AGES)


_ANALYSES = {"jaxsurv": _ours, "lifelines": _theirs}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    name, rng = sys.argv[1], np.random.default_rng(int(sys.argv[2]))
    shapes = np.exp(rng.uniform(np.log([150, 3]), np.log([3000, 25]), (EACH, 2))).astype(int)
    package, tables = __import__(name), [cohort(n, columns, seed=n) for n, columns in shapes]
    started = time.perf_counter()
    for rows in tables:
        _ANALYSES[name](package, rows)
    print((time.perf_counter() - started) / EACH)
