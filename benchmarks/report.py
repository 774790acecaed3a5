"""`jaxsurv report` on a register and on one ten times as large. `python -m benchmarks.report [UNITS]` runs it alone."""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.running import ENVIRONMENT, seconds, verdict
from studies.common import table
from studies.register import simulated_register

_JOB = """
import sys
from benchmarks.work import peak_memory
from jaxsurv.cli import main
status = main(sys.argv[1:])
print(peak_memory())
sys.exit(status)
"""
_FLAGS = (
    "--installed installed --removed removed --reason reason --failures windingfault bushingfault --start 2005 "
    "--end 2025 --by make --id asset --planned-cost 1 --failure-cost 5"
)


def _measure(units: int) -> tuple[float, float, int]:
    """The seconds with an empty cache of compiled code and with a full one, and the peak of memory."""
    with tempfile.TemporaryDirectory() as folder:
        register = simulated_register(built=round(1.3 * units)).sample(units, random_state=0)
        register.to_csv(path := Path(folder, "register.csv"), index=False)
        outputs = ["--output", str(path.with_suffix(".html")), "--workbook", str(path.with_suffix(".xlsx"))]
        command = [sys.executable, "-c", _JOB, "report", str(path), *_FLAGS.split(), *outputs]
        times, peaks, environment = [], [], ENVIRONMENT | {"XDG_CACHE_HOME": folder, "JAXSURV_CACHE": "1"}
        for _ in range(2):
            started = time.perf_counter()
            done = subprocess.run(command, env=environment, capture_output=True, text=True)
            times.append(time.perf_counter() - started)
            if done.returncode or " is left out" in path.with_suffix(".html").read_text("utf-8"):
                sys.exit(f"The report on {units:,} units is not whole:\n{done.stderr[-2000:]}")
            peaks.append(json.loads(done.stdout.splitlines()[-1]))
    return times[0], times[1], max(peaks)


def report(units: int = 10_000) -> str:
    small, large = _measure(units), _measure(10 * units)
    rows = [
        [f"{count:,}", seconds(first), seconds(later), f"{peak / 1e9:.2f} GB"]
        for count, (first, later, peak) in ((units, small), (10 * units, large))
    ]
    ratios = [f"{large[at] / small[at]:.1f} times, {verdict(large[at] <= 10 * small[at])}" for at in (0, 1)]
    rows.append(["At most 10 times as long, in 2 GB", *ratios, verdict(large[2] < 2e9)])
    note = "The whole command on a simulated register, with three makes, two failure modes, costs and the workbook."
    return table(["Units", "First run", "Later runs", "Peak memory"], rows, note)


if __name__ == "__main__":
    print(report(*map(int, sys.argv[1:2])))
