"""Competing risks, in fresh processes. `python -m benchmarks.competing [SHARE]` runs it, on a share of the rows."""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxsurv as js
from benchmarks.running import ENVIRONMENT, Run, is_installed, seconds, verdict
from benchmarks.work import peak_memory
from studies.common import table

CALLS, LIMIT = 4, 600
AGES = [1000.0, 3000.0]
_SURVFIT = """
library(survival)
arguments <- commandArgs(TRUE)
rows <- read.csv(arguments[1])
rows$outcome <- factor(rows$outcome, c("none", "shock", "wear"))
times <- numeric(as.integer(arguments[2]))
for (i in seq_along(times)) {
  times[i] <- system.time(fit <- survfit(Surv(time, outcome) ~ 1, rows, se.fit = FALSE))[["elapsed"]]
}
answer <- fit$pstate[findInterval(c(1000, 3000), fit$time), 3]
cat(sprintf('{"times": [%s], "peak": 0, "answer": [%s]}', toString(times), toString(answer)))
"""


def units(n: int) -> pd.DataFrame:
    """Shocks and wear, in days. Visits come every two years from a random start, so that no rows merge."""
    rng = np.random.default_rng(0)
    a, b = rng.integers(0, 2, n), rng.normal(size=n)
    shock, wear = 9000 * rng.weibull(0.8, n) * np.exp(0.3 * b), 3600 * rng.weibull(3, n) * np.exp(-0.2 * a)
    life, end, offset = np.minimum(shock, wear), rng.uniform(1500, 7000, n), rng.uniform(0, 730, n)
    cause, upper = np.where(shock < wear, "shock", "wear"), offset + 730 * np.ceil((life - offset) / 730)
    exact = {"time": np.minimum(life, end), "outcome": np.where(life < end, cause, "none")}
    return pd.DataFrame({**exact, "lower": np.maximum(upper - 730, 0), "upper": upper, "cause": cause, "a": a, "b": b})


def _aalen_johansen(rows: pd.DataFrame) -> Any:
    return js.competing_risks("Surv(time, outcome) ~ 1", rows, censored="none").cause("wear").incidence(AGES)


def _single(rows: pd.DataFrame) -> Any:
    return js.spline_hazard("Interval(lower, upper) ~ a + b", rows).coef


def _joint(rows: pd.DataFrame) -> Any:
    return js.competing_risks(
        "Interval(lower, upper, cause=cause) ~ a + b", rows, censored=[], model=js.spline_hazard
    ).coef


_JOBS = {job.__name__: job for job in (_aalen_johansen, _single, _joint)}


def work(job: str, path: str) -> None:
    rows, times = pd.read_csv(path), []
    for _ in range(CALLS):
        started = time.perf_counter()
        answer = _JOBS[job](rows)
        times.append(time.perf_counter() - started)
    print(json.dumps({"times": times, "peak": peak_memory(), "answer": list(answer)}))


def _run(job: str, rows: pd.DataFrame) -> Run:
    with tempfile.TemporaryDirectory() as folder:
        rows.to_csv(path := str(Path(folder, "rows.csv")), index=False)
        command = [sys.executable, "-c", f"from benchmarks.competing import work; work({job!r}, {path!r})"]
        if job == "survfit":
            (script := Path(folder, "job.R")).write_text(_SURVFIT)
            command = ["Rscript", str(script), path, "2"]
        try:
            done = subprocess.run(command, env=ENVIRONMENT, capture_output=True, check=True, timeout=LIMIT)
        except subprocess.TimeoutExpired:
            return Run([LIMIT / 2], 0, None)
    return Run(**json.loads(done.stdout))


def competing(share: float = 1.0) -> str:
    lines, many = [], units(int(1e6 * share))[["time", "outcome"]]
    for name, rows in {"whole days": many.assign(time=np.ceil(many.time)), "no ties": many}.items():
        ours, against, ratio = _run("_aalen_johansen", rows), "R is not installed", ""
        if is_installed("survival"):
            theirs = _run("survfit", rows)
            if theirs.answer and not np.allclose(ours.answer or np.nan, theirs.answer, atol=1e-5):
                sys.exit("The incidences differ from R's.")
            over = "" if theirs.answer else "over "
            against = f"`survfit`, {over}{seconds(theirs.warm)}"
            ratio = f"{over}{theirs.warm / ours.warm:.1f} times as fast, {verdict(theirs.warm >= 2 * ours.warm)}"
        lines.append(
            [
                f"Aalen-Johansen, {len(rows):,} rows, {name}",
                seconds(ours.cold),
                seconds(ours.warm),
                ours.memory,
                against,
                ratio,
            ]
        )
    rows = units(int(1e5 * share))
    single, joint = _run("_single", rows), _run("_joint", rows)
    ratio = f"{joint.warm / single.warm:.1f} fits, {verdict(joint.warm <= 10 * single.warm and 0 < joint.peak <= 2e9)}"
    name, against = f"Two spline causes, {len(rows):,} intervals", f"`spline_hazard`, {seconds(single.warm)}"
    lines.append([name, seconds(joint.cold), seconds(joint.warm), joint.memory, against, ratio])
    note = "The targets are twice the speed of R without its errors, and at most ten fits of one cause in 2 GB."
    return table(["Fit", "Cold", "Warm", "Memory", "Against", "Ratio"], lines, note)


if __name__ == "__main__":
    print(competing(*map(float, sys.argv[1:2])))
