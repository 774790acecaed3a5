"""Running one job in a fresh process."""

import importlib.util
import json
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.work import package_of
from studies.mixture import lifetimes

R_PEERS = ("survival", "mgcv", "smoothSurv", "icenReg", "gte", "cmprsk")
# Without a cache of compiled code, so that a first call is truly cold; with Python's own, as users have it.
ENVIRONMENT = {k: v for k, v in os.environ.items() if "COMPILATION_CACHE" not in k and "BYTECODE" not in k}


@dataclass(frozen=True)
class Run:
    """The times of a job's calls in one process. A job that was stopped has the limit as its time, and no answer."""

    times: list[float]
    peak: float
    answer: list[float] | None

    @property
    def cold(self) -> float:
        return self.times[0]

    @property
    def warm(self) -> float:
        return statistics.median(self.times[1:] or self.times)

    @property
    def memory(self) -> str:
        return f"{self.peak / 1e9:.2f} GB" if self.peak else ""


def simulated(n: int) -> pd.DataFrame:
    """The mixture paper's design, with a visit every six months at a random offset, so that no rows merge."""
    rng = np.random.default_rng(0)
    x, life = lifetimes(rng, n)
    offset = rng.uniform(0, 6, n)
    upper = offset + 6 * np.ceil((life - offset) / 6)
    return pd.DataFrame({"lower": np.maximum(upper - 6, 0), "upper": upper, "z1": x[:, 0], "z2": x[:, 1]})


def cohort(n: int, columns: int, groups: int = 0, seed: int = 0) -> pd.DataFrame:
    """Right-censored Weibull lifetimes with normal covariates, of which the first acts along a curve."""
    rng = np.random.default_rng(seed)
    x, group = rng.normal(size=(n, columns)), np.arange(n) % max(groups, 1)
    risk = np.sin(x[:, 0]) + x[:, 1:] @ rng.normal(0, 0.5 / columns**0.5, columns - 1)
    risk += rng.normal(0, 0.5, groups)[group] if groups else 0
    life, end = 10 * (rng.exponential(size=n) * np.exp(-risk)) ** (1 / 1.5), rng.uniform(5, 30, n)
    rows = pd.DataFrame(x).add_prefix("x").assign(time=np.minimum(life, end), event=(life < end).astype(int))
    return rows.assign(group=group) if groups else rows


def is_installed(job: str) -> bool:
    if (package := job.partition("_")[0]) not in R_PEERS:
        return importlib.util.find_spec(package_of(job)) is not None
    check = ["Rscript", "-e", f"library({package})"]
    return bool(shutil.which("Rscript")) and not subprocess.run(check, capture_output=True, check=False).returncode


def default_device() -> str:
    """The kind of JAX's. Another process asks, so that this one takes none of a card's memory."""
    code = "import jax; print(jax.devices()[0].device_kind)"
    return subprocess.check_output([sys.executable, "-c", code], text=True).strip()


def run(
    job: str,
    data: pd.DataFrame,
    repeats: int,
    limit: float | None = None,
    *,
    source: str | None = None,
    platform: str | None = None,
) -> Run:
    """`source` is a folder from which to import another jaxsurv, and `platform` the one that JAX must use."""
    settings = {"PYTHONPATH": source, "JAX_PLATFORMS": platform}
    environment = ENVIRONMENT | {name: value for name, value in settings.items() if value}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "rows"
        if job.partition("_")[0] in R_PEERS:
            data.to_csv(path, index=False)
            command = ["Rscript", str(Path(__file__).with_name("work.R"))]
        else:
            data.to_parquet(path)
            command = [
                sys.executable,
                *(["-P", str(Path(__file__).with_name("work.py"))] if source else ["-m", "benchmarks.work"]),
            ]
        try:
            arguments = [*command, job, str(path), str(repeats)]
            done = subprocess.run(arguments, env=environment, capture_output=True, text=True, timeout=limit)
        except subprocess.TimeoutExpired as stopped:
            return Run([stopped.timeout], 0, None)
    if done.returncode:
        sys.exit(f"The job {job} ended with status {done.returncode}:\n{done.stderr[-2000:]}")
    return Run(**json.loads(done.stdout.splitlines()[-1]))


def seconds(time: float) -> str:
    return f"{1000 * time:.3g} ms" if time < 0.9995 else f"{time:,.0f} s" if time >= 99.5 else f"{time:.3g} s"


def verdict(met: bool) -> str:
    return "met" if met else "**missed**"
