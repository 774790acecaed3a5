"""The wait on a new study, against lifelines. `python -m benchmarks.studies PACKAGE SEED` prints one figure."""

import statistics
import subprocess
import sys
import time
import warnings
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.running import ENVIRONMENT, cohort, is_installed, seconds, verdict
from studies.common import table

AGES, EACH = [2, 5, 10], 10
_MOST = 0.5  # of lifelines' time


def studies(rounds: int = 3) -> str:
    if not is_installed("lifelines_weibull"):
        return "lifelines was not found."
    own, peer = map(statistics.median, zip(*map(_round, range(rounds)), strict=True))
    row = ["A new study", seconds(own), seconds(peer), f"{own / peer:.2f}", f"{_MOST}, {verdict(own <= _MOST * peer)}"]
    return table(["Work", "jaxsurv", "lifelines", "Ratio", "At most"], [row])


def _round(seed: int) -> list[float]:
    """Our time and the peer's, each in a new process."""
    command = [sys.executable, "-m", "benchmarks.studies"]
    return [float(subprocess.check_output([*command, name, str(seed)], env=ENVIRONMENT)) for name in _ANALYSES]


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
