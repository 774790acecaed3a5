"""`read_table` against `pandas.read_csv`, in fresh processes. `python -m benchmarks.reading [ROWS]` runs it alone."""

import json
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.running import ENVIRONMENT, seconds, verdict
from studies.common import table

# Both readers' processes import the same, so the growth of the peak is the reader's own.
_JOB = """
import json, sys, time, jaxsurv, pandas
from benchmarks.work import peak_memory
reader, path, options = sys.argv[1], sys.argv[2], json.loads(sys.argv[3])
before, started = peak_memory(), time.perf_counter()
table = jaxsurv.read_table(path) if reader == "jaxsurv" else pandas.read_csv(path, **options)
print(json.dumps([time.perf_counter() - started, peak_memory() - before, table["time"].sum()]))
"""


def _numbers(rows: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    covariates = {f"x{i}": rng.normal(size=rows).round(4) for i in range(4)}
    return pd.DataFrame({"time": 40 * rng.weibull(3, rows), "event": rng.integers(0, 2, rows), **covariates})


def _register(rows: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    installed = np.datetime64("1960-01-01") + rng.integers(0, 22_000, rows)
    return pd.DataFrame(
        {
            "asset": [f"T{i:07}" for i in range(rows)],
            "make": rng.choice(["Alder", "Birch, Ltd", "Müller"], rows),
            "installed": installed.astype(str),
            "time": (40 * rng.weibull(3, rows)).round(2),
            "event": rng.integers(0, 2, rows),
            "load": np.where(rng.random(rows) < 0.1, np.nan, rng.uniform(0, 100, rows).round(1)),
        }
    )


def _flags(rows: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    flags = {name: rng.random(rows) < 0.5 for name in ("event", "treated")}
    return pd.DataFrame({"time": (40 * rng.weibull(3, rows)).round(2), **flags, "age": rng.integers(20, 90, rows)})


_FILES: dict[str, tuple[Any, dict[str, str]]] = {
    "Numbers": (_numbers, {}),
    "A register, with quoted text and gaps": (_register, {}),
    "The same, with decimal commas": (_register, {"sep": ";", "decimal": ","}),
    "Short cells, with True and False": (_flags, {}),
    "Those, with decimal commas": (_flags, {"sep": ";", "decimal": ","}),
}


def _measure(reader: str, path: Path, options: dict[str, str]) -> list[float]:
    command = [sys.executable, "-c", _JOB, reader, str(path), json.dumps(options)]
    return json.loads(subprocess.run(command, env=ENVIRONMENT, capture_output=True, check=True).stdout)


def reading(size: int = 1_000_000, rounds: int = 3) -> str:
    rows = []
    for name, (make, options) in _FILES.items():
        with tempfile.TemporaryDirectory() as folder:
            make(size).to_csv(path := Path(folder, "table.csv"), index=False, **options)
            runs = [[_measure(reader, path, options) for reader in ("jaxsurv", "pandas")] for _ in range(rounds)]
        ours, theirs = ([statistics.median(part) for part in zip(*own, strict=True)] for own in zip(*runs, strict=True))
        if not np.isclose(ours[2], theirs[2]):
            sys.exit(f"The readers disagree on the file {name!r}.")
        time, memory = ours[0] / theirs[0], ours[1] / max(theirs[1], 1)
        times = [seconds(ours[0]), seconds(theirs[0]), f"{time:.1f}, {verdict(time <= 2)}"]
        rows.append(
            [
                name,
                *times,
                f"{ours[1] / 1e6:.0f} MB",
                f"{theirs[1] / 1e6:.0f} MB",
                f"{memory:.1f}, {verdict(memory <= 2)}",
            ]
        )
    header = ["File", "`read_table`", "pandas", "Ratio (at most 2)", "Memory", "pandas", "Ratio (at most 2)"]
    return table(header, rows, f"CSV files of {size:,} rows. Memory is the growth of the process's peak.")


if __name__ == "__main__":
    print(reading(*map(int, sys.argv[1:2])))
