"""Work that is repeated, once compiled, against an earlier release in the same run."""

import sys
from pathlib import Path

import numpy as np

import jaxsurv as js
from benchmarks.running import run, seconds, simulated, verdict
from benchmarks.work import LOOPED
from studies.common import table

HEADER, MOST = ["Work", "Ours", "The release", "Ratio", "At most"], 1.1
_JOBS = {
    "mixture_by_aic": ("breast_cosmesis", 15),
    "mixture": (100_000, 2),
    "weibull": (100_000, 9),
    "spline": (100_000, 2),
    "turnbull": (100_000, 2),
    "fleet_spline": ("power_transformer", 15),
    "fleet_regression": ("insulator_string", 9),
    "bootstrap": ("power_transformer", 1),
    "mixture_forecast": ("power_transformer", 9),
    "spline_forecast": ("power_transformer", 9),
}


def warm(release: str | None, only: list[str]) -> str:
    """`release` is the folder that holds that release's package."""
    if not release:
        return "No release was given (--release)."
    if not Path(release, "jaxsurv", "__init__.py").exists():
        sys.exit(f"{release} holds no package jaxsurv.")
    rows, sources = [], (None, release)
    for job, (name, repeats) in _JOBS.items():
        if not only or job in only:
            data = js.datasets.load(name) if isinstance(name, str) else simulated(name)
            rows.append(_row(f"{job}, {name}", *(run(job, data, repeats, source=each).warm for each in sources)))
    if not only or "loops" in only:
        lung = js.datasets.load("lung")
        ours, old = np.median(
            [[run("small_fits", lung, 0, source=s).answer for s in sources] for _ in range(3)], axis=0
        )
        rows += [_row(f"{name} on lung, in a loop", a, b) for name, a, b in zip(LOOPED, ours, old, strict=True)]
    if not only or "nuts" in only:
        runs = [run("short_chains", js.datasets.load("power_transformer"), 1, source=each) for each in sources]
        rows.append(_row("Mixture NUTS, an effective draw", *(each.warm / each.answer[0] for each in runs)))
    return table(HEADER, rows)


def _row(work: str, ours: float, theirs: float) -> list[str]:
    row = [work, seconds(ours), seconds(theirs), f"{ours / theirs:.2f}", f"{MOST}, {verdict(ours <= MOST * theirs)}"]
    print(*row, sep=" | ", flush=True)
    return row
