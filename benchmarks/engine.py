"""What the regression engine's options cost, each against a yardstick in the same run."""

import sys
from collections.abc import Callable
from functools import partial

import numpy as np

from benchmarks.running import Run, cohort, run, seconds, verdict
from studies.common import table

HEADER = ["Work", "Warm", "Memory", "Against", "Its time", "Ratio", "At most"]


def engine(only: list[str]) -> str:
    cases: dict[str, Callable[[], list[list[str]]]] = {
        "frailties": _frailties,
        "incidence": _incidence,
        "cure": _cure_and_truncation,
        "bands": _bands,
        "spline_vmap": partial(_batch, "spline"),
        "mixture_vmap": partial(_batch, "mixture"),
    }
    rows = []
    for name, case in cases.items():
        for row in case() if not only or name in only else []:
            rows.append(row)
            print(*row, sep=" | ", flush=True)
    return table(HEADER, rows)


def _row(work: str, ours: Run, against: str, theirs: Run, most: float | None, memory: float = np.inf) -> list[str]:
    ratio = ours.warm / theirs.warm
    target = f"{most}, {verdict(ratio <= most and ours.peak <= memory)}" if most else ""
    return [work, seconds(ours.warm), ours.memory, against, seconds(theirs.warm), f"{ratio:.2f}", target]


def _frailties() -> list[list[str]]:
    few, many = (cohort(3 * groups, 2, groups) for groups in (10_000, 100_000))
    return [
        _row(f"{name}, 100,000 frailties", run(job, many, 1), "10,000", run(job, few, 1), 13, 2e9)
        for name, job in (("Cox", "cox_frailty"), ("Weibull", "weibull_frailty"))
    ]


def _incidence() -> list[list[str]]:
    few, many = (run("averaged_incidence", cohort(n, 2), 2) for n in (2000, 20_000))
    return [_row("Band of an averaged incidence under Cox, 20,000 rows", many, "2,000 rows", few, 15)]


def _cure_and_truncation() -> list[list[str]]:
    data = cohort(100_000, 2)
    is_cured = data.index % 3 == 0
    cured = data.assign(time=data["time"].mask(is_cured, 30 + data["x0"].abs()), event=data["event"] * ~is_cured)
    limited = cohort(200_000, 2).assign(limit=lambda d: 10 + d.index / 5000)
    failed = limited.query("event == 1 and time < limit").head(100_000)
    return [
        _row(f"{name} Weibull, 100,000 rows", run(job, rows, 9), "the plain one", run("plain_weibull", rows, 9), 3)
        for name, job, rows in (("Cure", "cured_weibull", cured), ("Truncated", "truncated_weibull", failed))
    ]


def _bands() -> list[list[str]]:
    data = cohort(50_000, 2, 10_000)
    plain = run("cox", data, 3)
    return [
        _row("Clustered Cox fit and band, 50,000 rows", run("clustered_band", data, 3), "a plain fit", plain, None),
        _row("Plot of two adjusted curves, 50,000 rows", run("adjusted_plot", data, 1), "a plain fit", plain, None),
    ]


def _batch(name: str) -> list[list[str]]:
    data = cohort(500 * 200, 1)
    batch, loop = run(f"{name}_batch", data, 1), run(f"{name}_loop", data, 0)
    if (gap := np.quantile(np.abs(np.subtract(batch.answer, loop.answer)), 0.95)) > 1e-4:
        sys.exit(f"The {name} under vmap differs from the loop by {gap:.1e}.")
    return [_row(f"500 {name} fits of 200 rows under vmap", batch, "a loop", loop, 1)]
