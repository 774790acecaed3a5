"""Work that is repeated or long, once compiled: each against its yardstick in the same run."""

import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

import jaxsurv as js
from benchmarks.running import run, seconds, verdict
from benchmarks.work import LOOPED
from studies.common import table

HEADER = ["Work", "Ours", "Against", "Its figure", "Ratio", "Target"]
FLEETS = ("power_transformer", "insulator_string")


def warm(release: str | None, only: list[str]) -> str:
    """`release` is the folder that holds the package of release 0.1, without which its rows are left out."""
    if release and not Path(release, "jaxsurv", "__init__.py").exists():
        sys.exit(f"{release} holds no package jaxsurv.")
    cases: dict[str, Callable[[], list[list[str]]]] = {"forecast": _forecast}
    if release:
        cases["loops"] = partial(_loops, release)
        cases |= {name: partial(_nuts, name, release) for name in FLEETS}
    rows = []
    for name, case in cases.items():
        for row in case() if not only or name in only else []:
            rows.append(row)
            print(*row, sep=" | ", flush=True)
    return table(HEADER, rows)


def _forecast() -> list[list[str]]:
    ours, spline = (run(job, js.datasets.load(FLEETS[0]), 9).warm for job in ("mixture_forecast", "spline_forecast"))
    return [_row("Mixture forecast, power_transformer", ours, "the spline's", spline, 3)]


def _loops(release: str) -> list[list[str]]:
    rounds = [
        [run("small_fits", js.datasets.load("lung"), 0, source=source).answer for source in (None, release)]
        for _ in range(3)
    ]
    ours, old = np.median(np.array(rounds), axis=0)
    return [
        _row(f"`{name}` on lung, in a loop", a, "release 0.1", b, 1)
        for name, a, b in zip(LOOPED, ours, old, strict=True)
    ]


def _row(work: str, ours: float, against: str, theirs: float, most: float) -> list[str]:
    target = f"at most {most}, {verdict(ours <= most * theirs)}"
    return [work, seconds(ours), against, seconds(theirs), f"{ours / theirs:.2f}", target]


def _nuts(name: str, release: str) -> list[list[str]]:
    runs = [run("short_chains", js.datasets.load(name), 1, source=source) for source in (None, release)]
    rates = [found.answer[0] / found.warm for found in runs if found.answer]
    ours, old = (f"{rate:.3g}, over {seconds(found.warm)}" for rate, found in zip(rates, runs, strict=True))
    work, ratio = f"Mixture NUTS, {name}, effective draws a second", rates[0] / rates[1]
    return [[work, ours, "release 0.1", old, f"{ratio:.1f}", f"at least 5, {verdict(ratio >= 5)}"]]
