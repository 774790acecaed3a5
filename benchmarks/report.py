"""`jaxsurv report`, and a forecast with replacement, beside release 0.2 if its folder is given.

`python -m benchmarks.report [--release FOLDER] [--sections N] [--units N]` runs it alone.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

from benchmarks.running import ENVIRONMENT, seconds, verdict
from studies.common import table
from studies.network import simulated_network
from studies.register import simulated_register

_ROOT = Path(__file__).parents[1]
_PEAK = """
import pathlib, re
status = pathlib.Path("/proc/self/status")
print(1024 * int(re.search(r"VmHWM:\\s*(\\d+)", status.read_text())[1]) if status.exists() else 0)
"""
_REPORT = f"import sys\nfrom jaxsurv.cli import main\nif main(sys.argv[1:]):\n    sys.exit(1){_PEAK}"
_FORECAST = """
import time, jaxsurv as js
data = js.datasets.load("insulator_string")
fit = js.spline_hazard("Surv(time, event, entry=entry) ~ pHCl + pH2SO4 + HNO3", data)
units = data[data["event"] == 0].drop_duplicates(["pHCl", "pH2SO4", "HNO3"]).sample(1000, random_state=0)
for _ in range(2):
    started = time.perf_counter()
    table = fit.forecast(range(1, 11), units, given="time", replace=True).table
print(time.perf_counter() - started, table["expected"].iloc[-1])
"""
_REGISTER = (
    "--installed installed --removed removed --reason reason --failures windingfault bushingfault --start 2005 "
    "--end 2025 --by make --id asset"
)
_NETWORK = (
    "--events breaks.csv --event-date date --id pipe --installed laid --removed abandoned --start 2006 --end 2025 "
    "--by material diameter_mm soil --length length_m"
)


class Measured(NamedTuple):
    time: float
    peak: float


def _python(code: str, arguments: list[str], folder: str, source: str | Path) -> list[float]:
    """The numbers in the last line that a new process prints. Its cache of compiled code starts empty."""
    with tempfile.TemporaryDirectory() as cache:
        settings = {"XDG_CACHE_HOME": cache, "PYTHONPATH": str(Path(source).resolve())}
        command = [sys.executable, "-c", code, *arguments]
        done = subprocess.run(command, cwd=folder, env=ENVIRONMENT | settings, capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"The job {' '.join(arguments)} failed:\n{done.stderr[-2000:]}")
    return list(map(float, done.stdout.splitlines()[-1].split()))


def _report(line: str, folder: str, source: str | Path = _ROOT) -> Measured:
    started = time.perf_counter()
    (peak,) = _python(_REPORT, ["report", *line.split()], folder, source)
    if " is left out" in Path(folder, "report.html").read_text("utf-8"):
        sys.exit(f"The report is not whole: {line}")
    return Measured(time.perf_counter() - started, peak)


def _row(work: str, ours: Measured, against: str, theirs: float, most: float) -> list[str]:
    memory = f"{ours.peak / 1e9:.2f} GB" if ours.peak else ""
    outcome = f"{ours.time / theirs:.2f}, at most {most:.2g}: {verdict(ours.time <= most * theirs and ours.peak < 2e9)}"
    return [work, seconds(ours.time), memory, f"{against}, {seconds(theirs)}", outcome]


def report(release: str | None = None, sections: int = 15_000, units: int = 100_000) -> str:
    """`release` is the folder that holds the package of release 0.2, without which its rows are left out."""
    if release and not Path(release, "jaxsurv", "report").is_dir():
        sys.exit(f"{release} holds no package jaxsurv that has a report.")
    with tempfile.TemporaryDirectory() as folder:
        sources, rows = [_ROOT, *filter(None, [release])], []
        for source in sources:  # so that neither pays for Python's own caches or Matplotlib's
            _python("import jaxsurv.cli, matplotlib.figure; print(0)", [], folder, source)
        readme, *old = (_report(f"simulated_register {_REGISTER}", folder, source) for source in sources)
        if release:
            rows.append(_row("The README's report", readme, "release 0.2", old[0].time, 1 / 3))
            (ours, expected), (theirs, before) = (_python(_FORECAST, [], folder, source) for source in sources)
            if abs(expected / before - 1) > 0.02:
                sys.exit(f"The forecasts differ: {expected:.4g} against {before:.4g}.")
            rows.append(
                _row("Forecast with replacement, 1,000 distinct units", Measured(ours, 0), "release 0.2", theirs, 0.1)
            )

        for name, frame in zip(("pipes", "breaks"), simulated_network(sections), strict=True):
            frame.to_csv(Path(folder, f"{name}.csv"), index=False)
        network = _report(f"pipes.csv {_NETWORK}", folder)
        rows.append(_row(f"Report on a network of {sections:,} sections", network, "the README's", readme.time, 5))

        sizes = []
        for count in (units // 10, units):
            register = simulated_register(built=round(1.3 * count)).sample(count, random_state=0)
            register.to_csv(Path(folder, "register.csv"), index=False)
            costs = "--planned-cost 1 --failure-cost 5 --workbook tables.xlsx"
            sizes.append(_report(f"register.csv {_REGISTER} {costs}", folder))
        work = f"Report on {units:,} units, with costs and workbook"
        rows.append(_row(work, sizes[1], f"{units // 10:,} units", sizes[0].time, 10))
    note = "A report is the whole command with empty caches, and may use 2 GB. The forecast is a second call."
    return table(["Work", "Time", "Peak memory", "Against", "Ratio"], rows, note)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.report")
    parser.add_argument("--release", metavar="FOLDER", help="the folder that holds release 0.2's package")
    parser.add_argument("--sections", type=int, default=15_000)
    parser.add_argument("--units", type=int, default=100_000)
    print(report(**vars(parser.parse_args())))
