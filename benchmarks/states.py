"""Several states, in fresh processes. `python -m benchmarks.states [SHARE]` runs it, on a share of the subjects."""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import jaxsurv as js
from benchmarks.running import ENVIRONMENT, Run, is_installed, seconds, verdict
from benchmarks.work import peak_memory
from studies.common import table
from studies.states import GRAFTS, simulate, transitions

LEAST_RATIO, MOST_GROWTH, MOST_MEMORY = 5, 13, 2e9
_MSM = """
suppressMessages(library(msm))
arguments <- commandArgs(TRUE)
rows <- read.csv(arguments[1])
rows$number <- match(rows$state, c("well", "mild", "severe", "dead"))
moves <- rbind(c(0, 1, 0, 1), c(1, 0, 1, 1), c(0, 1, 0, 1), 0)
times <- numeric(as.integer(arguments[2]))
for (i in seq_along(times)) {
  times[i] <- system.time(fit <- msm(number ~ time, id, rows, moves, gen.inits = TRUE, deathexact = 4,
    covariates = ~ a + b, control = list(fnscale = 4000, maxit = 1000)))[["elapsed"]]
}
cat(sprintf('{"times": [%s], "peak": 0, "answer": [%.4f]}', toString(times), -fit$minus2loglik / 2))
"""


def work(path: str, calls: int) -> None:
    rows, times = pd.read_csv(path), []
    options = {"transitions": transitions(GRAFTS), "exact": ["dead"], "model": js.parametric_aft}
    for _ in range(calls):
        started = time.perf_counter()
        loglik = js.multistate("State(time, state, id=id) ~ a + b", rows, **options, family="exponential").loglik
        times.append(time.perf_counter() - started)
    print(json.dumps({"times": times, "peak": peak_memory(), "answer": [loglik]}))


def _run(subjects: int, visits: int, gap: float, calls: int, in_r: bool = False) -> Run:
    with tempfile.TemporaryDirectory() as folder:
        rows = simulate(GRAFTS, subjects, np.random.default_rng(0), gap, visits)
        rows.to_csv(path := str(Path(folder, "rows.csv")), index=False)
        command = [sys.executable, "-c", f"from benchmarks.states import work; work({path!r}, {calls})"]
        if in_r:
            (script := Path(folder, "job.R")).write_text(_MSM)
            command = ["Rscript", str(script), path, str(calls)]
        done = subprocess.run(command, env=ENVIRONMENT, capture_output=True, check=True)
    return Run(**json.loads(done.stdout))


def states(share: float = 1.0) -> str:
    like_cav = max(int(620 * share), 200), 4, 1.7
    ours, ratio = _run(*like_cav, 4), "msm is not installed"
    if is_installed("msm"):
        theirs = _run(*like_cav, 2, in_r=True)
        if ours.answer and theirs.answer and ours.answer[0] < theirs.answer[0] - 0.5:
            sys.exit("The likelihood is below msm's.")
        is_met = theirs.warm >= LEAST_RATIO * ours.warm and theirs.cold >= ours.cold
        warm, cold = theirs.warm / ours.warm, theirs.cold / ours.cold
        ratio = f"{warm:.1f} times as fast as `msm`, and {cold:.1f} cold, {verdict(is_met)}"
    lines = [[f"{like_cav[0]:,}, four visits", seconds(ours.cold), seconds(ours.warm), ours.memory, ratio]]
    counts = int(1e4 * share), int(1e5 * share)
    few, many = (_run(count, 10, 0.5, 1) for count in counts)
    is_met = many.cold <= MOST_GROWTH * few.cold and many.peak <= MOST_MEMORY
    ratios = "", f"{many.cold / few.cold:.1f} times as long, {verdict(is_met)}"
    for count, run, ratio in zip(counts, (few, many), ratios, strict=True):
        lines.append([f"{count:,}, ten visits", seconds(run.cold), "", run.memory, ratio])
    note = (
        "Seven constant hazards with two covariates. The targets are five times the speed of msm and no slower cold, "
        "at most 13 times as long for ten times the subjects, and 2 GB."
    )
    return table(["Subjects", "Cold", "Warm", "Memory", "Ratio"], lines, note)


if __name__ == "__main__":
    print(states(*map(float, sys.argv[1:2])))
