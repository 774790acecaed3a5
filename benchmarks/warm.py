"""Work that is repeated or long, once compiled: each against its yardstick in the same run."""

import sys
from pathlib import Path

import jaxsurv as js
from benchmarks.running import is_installed, run, seconds, simulated, verdict
from studies.common import table

HEADER = ["Work", "Ours", "Against", "Its figure", "Ratio", "Target"]
FLEETS = ("power_transformer", "insulator_string")


def warm(release: str | None, only: list[str]) -> str:
    """`release` is the folder that holds the package of release 0.1, without which its rows are left out."""
    if release and not Path(release, "jaxsurv", "__init__.py").exists():
        sys.exit(f"{release} holds no package jaxsurv.")
    cases = {"forecast": _forecast} | ({"mixture": _mixture} if is_installed("lifelines_weibull") else {})
    if release:
        cases["turnbull"] = lambda: _turnbull(release)
        cases |= {name: lambda name=name: _nuts(name, release) for name in FLEETS}  # type: ignore[misc]
    rows = []
    for name, case in cases.items():
        if not only or name in only:
            rows.append(case())
            print(*rows[-1], sep=" | ", flush=True)
    return table(HEADER, rows)


def _forecast() -> list[str]:
    ours, spline = (run(job, js.datasets.load(FLEETS[0]), 9).warm for job in ("mixture_forecast", "spline_forecast"))
    return _row("Mixture forecast, power_transformer", ours, "the spline's", spline, 3)


def _mixture() -> list[str]:
    ours, peer = (run(job, simulated(10**5), 3).warm for job in ("mixture", "lifelines_weibull"))
    return _row("Mixture path, 100,000 rows", ours, "lifelines' one Weibull", peer, 1)


def _turnbull(release: str) -> list[str]:
    ours, old = (run("turnbull", simulated(10**5), 7, source=source).warm for source in (None, release))
    return _row("Turnbull, 100,000 rows", ours, "release 0.1", old, 0.5)


def _row(work: str, ours: float, against: str, theirs: float, most: float) -> list[str]:
    target = f"at most {most}, {verdict(ours <= most * theirs)}"
    return [work, seconds(ours), against, seconds(theirs), f"{ours / theirs:.2f}", target]


def _nuts(name: str, release: str) -> list[str]:
    runs = [run("short_chains", js.datasets.load(name), 1, source=source) for source in (None, release)]
    rates = [found.answer[0] / found.warm for found in runs if found.answer]
    ours, old = (f"{rate:.3g}, over {seconds(found.warm)}" for rate, found in zip(rates, runs, strict=True))
    work, ratio = f"Mixture NUTS, {name}, effective draws a second", rates[0] / rates[1]
    return [work, ours, "release 0.1", old, f"{ratio:.1f}", f"at least 5, {verdict(ratio >= 5)}"]
