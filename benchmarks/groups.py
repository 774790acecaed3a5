"""What a random slope costs, and how fits grow with their groups. Run `python -m benchmarks.groups`."""

import time
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

import jaxsurv as js
from benchmarks.running import seconds, verdict
from benchmarks.work import peak_memory
from studies.common import table

HEADER = ["Work", "Warm", "Against", "Its time", "Ratio", "At most"]
PLAIN = "Surv(time, event) ~ x + z"
MOST_MEMORY = 2e9


def centres(groups: int, size: int) -> pd.DataFrame:
    """Both the level and the effect of `x` differ between the groups."""
    rng, group = np.random.default_rng(0), np.arange(groups).repeat(size)
    x, z = rng.normal(size=(2, len(group)))
    level, slope = rng.normal(0, [0.5, 0.3], (groups, 2))[group].T
    life, end = rng.exponential(np.exp(-level - (0.5 + slope) * x - 0.3 * z)), rng.uniform(0, 3, len(group))
    return pd.DataFrame({"time": np.minimum(life, end), "event": life < end, "x": x, "z": z, "group": group})


def _warm(job: Callable[[], object], repeats: int) -> float:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        job()
        times.append(time.perf_counter() - start)
    return min(times)


def _row(work: str, ours: float, against: str, theirs: float, most: float, fits: bool = True) -> list[str]:
    met = verdict(ours <= most * theirs and fits)
    return [work, seconds(ours), against, seconds(theirs), f"{ours / theirs:.1f}", f"{most}, {met}"]


def groups(many: int = 100_000) -> str:
    """The memory is this process's peak, so run it in one of its own."""
    trial = centres(40, 60)
    slope, plain = (_warm(partial(js.cox, PLAIN + more, trial), 10) for more in (" + (1 + x | group)", ""))
    rows = [_row("Cox, a random slope in 40 centres of 60", slope, "No random term", plain, 25)]
    for term in ("frailty(group)", "(1 + x | group)"):
        jobs = (partial(js.cox, f"{PLAIN} + {term}", centres(count, 3)) for count in (many // 10, many))
        fewer, more = (_warm(job, 2) for job in jobs)
        work = f"Cox, `{term}` in {many:,} groups, {peak_memory() / 1e9:.2f} GB".replace("|", r"\|")
        rows.append(_row(work, more, f"{many // 10:,} groups", fewer, 13, peak_memory() <= MOST_MEMORY))
    return table(HEADER, rows)


if __name__ == "__main__":
    print(groups())
