"""Whatever device JAX finds, against the CPU."""

import jax
import numpy as np

import jaxsurv as js
from benchmarks.running import run, seconds, simulated
from studies.common import table

HEADER = ["Work", "CPU, cold", "CPU, warm", "Device, cold", "Device, warm", "Times faster, warm", "Answers differ by"]


def devices(quick: bool) -> tuple[str, bool]:
    """The table, and whether the answers agree. `quick` takes a tenth of the rows."""
    fleet, rows = js.datasets.load("power_transformer"), 100 if quick else 1000
    work = {
        f"Mixture path, {100 * rows:,} rows": ("mixture", simulated(100 * rows)),
        "Spline bootstrap of 10,000": ("bootstrap", fleet),
        f"Weibull survival of {rows:,} rows at 100 times, 4,000 draws": ("prediction", simulated(rows)),
        "NBU on a grid of 20,000": ("nbu", fleet),
    }
    has_device, found, agree = jax.default_backend() != "cpu", [], True
    for name, (job, data) in work.items():
        cpu = run(job, data, 1, platform="cpu")
        row = [name, seconds(cpu.cold), seconds(cpu.warm)]
        if has_device:
            device = run(job, data, 1)
            gap = float(np.abs(np.subtract(device.answer, cpu.answer)).max())  # type: ignore[arg-type]
            agree &= gap <= 1e-6
            row += [seconds(device.cold), seconds(device.warm), f"{cpu.warm / device.warm:.1f}", f"{gap:.0e}"]
        found.append(row)
        print(*row, sep=" | ", flush=True)
    note = f"The device is {jax.devices()[0].device_kind}." if has_device else "JAX found no device besides the CPU."
    return table(HEADER[: len(found[0])], found, note), agree
