"""Whatever device JAX finds, against the CPU: the five methods, a bootstrap and NUTS, each at three sizes."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from benchmarks.running import cohort, default_device, run, seconds, simulated
from studies.common import table

HEADER = ["Work", "Rows", "CPU, cold", "CPU, warm"]
DEVICE_HEADER = ["Device, cold", "Device, warm", "Times faster, warm", "Answers differ by"]


class Work(NamedTuple):
    """A job, its rows, and by how much its answers may differ."""

    job: str
    rows: Callable[[int], pd.DataFrame]
    sizes: tuple[int, int, int]
    tolerance: float = 1e-6


def _censored(rows: int) -> pd.DataFrame:
    return cohort(rows, 2)


WORK = {
    "Mixture path": Work("mixture", simulated, (1000, 30_000, 1_000_000)),
    "Spline path": Work("spline", simulated, (1000, 30_000, 500_000)),
    "Stute AFT with a band": Work("stute_band", _censored, (200, 2000, 20_000)),
    "Kernel Turnbull at 20 points": Work("kernel", simulated, (200, 5000, 50_000)),
    "NBU with a band": Work("nbu_band", _censored, (200, 5000, 50_000)),
    "Weibull bootstrap of 1,000": Work("weibull_bootstrap", simulated, (200, 3000, 30_000)),
    # Round-off sends two chains apart, so they agree only to their Monte Carlo error.
    "Weibull NUTS, 1,000 draws": Work("weibull_nuts", simulated, (200, 3000, 30_000), tolerance=0.3),
}


def devices(quick: bool) -> tuple[str, bool]:
    """The table, and whether the answers agree. `quick` leaves out the largest size."""
    kind = default_device()
    found, agree = [], True
    for name, work in WORK.items():
        for rows in work.sizes[: 2 if quick else 3]:
            data = work.rows(rows)
            cpu = run(work.job, data, 1, platform="cpu")
            row = [name, f"{rows:,}", seconds(cpu.cold), seconds(cpu.warm)]
            if kind != "cpu":
                device = run(work.job, data, 1)
                gap = float(np.abs(np.array(device.answer) - np.array(cpu.answer)).max())
                agree &= gap <= work.tolerance
                row += [seconds(device.cold), seconds(device.warm), f"{cpu.warm / device.warm:.1f}", f"{gap:.0e}"]
            found.append(row)
            print(*row, sep=" | ", flush=True)
    if kind == "cpu":
        return table(HEADER, found, "JAX found no device besides the CPU."), agree
    return table(HEADER + DEVICE_HEADER, found, f"The device is {kind}."), agree
