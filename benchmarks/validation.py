"""Judging predictions, in fresh processes. `python -m benchmarks.validation [SHARE]` runs it on a share of the rows."""

import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxsurv as js
from benchmarks.competing import AGES, units
from benchmarks.running import ENVIRONMENT, Run, is_installed, seconds, verdict
from benchmarks.work import peak_memory
from studies.common import table

CALLS = 6
RESPONSE = "Surv(time, outcome != 'none')"
MODELS = {
    "cox": partial(js.cox, f"{RESPONSE} ~ a + b"),
    "cox with s()": partial(js.cox, f"{RESPONSE} ~ a + s(b)"),
    "spline_hazard": partial(js.spline_hazard, f"{RESPONSE} ~ a + b"),
}
_CRR = """
library(cmprsk)
rows <- read.csv(commandArgs(TRUE)[1])
took <- system.time(fit <- crr(rows$time, rows$outcome, rows[c("a", "b")], failcode = "wear", cencode = "none"))
answer <- toString(c(fit$coef, sqrt(diag(fit$var))))
cat(sprintf('{"times": [%s], "peak": 0, "answer": [%s]}', took[["elapsed"]], answer))
"""


def _fine_gray(rows: pd.DataFrame) -> Any:
    fit = js.fine_gray("Surv(time, outcome) ~ a + b", rows, cause="wear", censored="none")
    return np.r_[fit.coef, fit.se]


def _call(job: str, model: str, rows: pd.DataFrame) -> Callable[[], Any]:
    """What is timed. A fit that is only judged is made beforehand."""
    if job == "fine_gray":
        return partial(_fine_gray, rows)
    if job == "fit":
        return lambda: MODELS[model](rows).coef
    fit = MODELS[model](rows)
    return partial(fit.performance, RESPONSE, rows, AGES) if job == "performance" else partial(fit.cross_validate, AGES)


def work(job: str, model: str, path: str) -> None:
    call, times = _call(job, model, pd.read_csv(path)), []
    for _ in range(CALLS):
        started = time.perf_counter()
        answer = call()
        times.append(time.perf_counter() - started)
    print(json.dumps({"times": times, "peak": peak_memory(), "answer": np.ravel(answer).tolist()}))


def _run(job: str, rows: pd.DataFrame, model: str = "cox") -> Run:
    with tempfile.TemporaryDirectory() as folder:
        rows.to_csv(path := str(Path(folder, "rows.csv")), index=False)
        command = [sys.executable, "-c", f"from benchmarks.validation import work; work({job!r}, {model!r}, {path!r})"]
        if job == "crr":
            (script := Path(folder, "job.R")).write_text(_CRR)
            command = ["Rscript", str(script), path]
        return Run(**json.loads(subprocess.run(command, env=ENVIRONMENT, capture_output=True, check=True).stdout))


def validation(share: float = 1.0) -> str:
    few, many, lines = units(int(1e4 * share)), units(int(1e5 * share)), []

    def add(name: str, ours: Run, against: str, theirs: Run, ratio: str) -> None:
        times = seconds(ours.cold), seconds(ours.warm)
        lines.append([name, *times, ours.memory, f"{against}, {seconds(theirs.warm)}", ratio])

    for job in ("performance", "fine_gray"):
        small, large = _run(job, few), _run(job, many)
        is_met = large.warm <= 13 * small.warm and large.peak <= 1e9
        ratio = f"{large.warm / small.warm:.1f} times as long, {verdict(is_met)}"
        add(f"`{job}`, {len(many):,} rows", large, f"{len(few):,} rows", small, ratio)
    if is_installed("cmprsk"):
        theirs = _run("crr", few)
        if not np.allclose(small.answer or np.nan, theirs.answer or np.nan, atol=1e-4):
            sys.exit("The coefficients or their errors differ from R's.")
        ratio = f"{theirs.warm / small.warm:.0f} times as fast, {verdict(theirs.warm >= 20 * small.warm)}"
        add(f"`fine_gray`, {len(few):,} rows", small, "`crr`", theirs, ratio)
    for model in MODELS:
        fit, folds = _run("fit", few, model), _run("cross_validate", few, model)
        ratio = f"{folds.warm / fit.warm:.1f} fits, {verdict(folds.warm <= 10 * fit.warm)}"
        add(f"Ten folds of {model}, {len(few):,} rows", folds, "One fit", fit, ratio)
    note = "The targets are 13 times as long for ten times the rows, in 1 GB; 20 times the speed of R; and ten fits."
    return table(["Call", "Cold", "Warm", "Memory", "Against", "Ratio"], lines, note)


if __name__ == "__main__":
    print(validation(*map(float, sys.argv[1:2])))
