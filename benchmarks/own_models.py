"""Draws from elsewhere. `python -m benchmarks.own_models WIDTH UNITS` runs the ensemble alone and prints JSON."""

import json
import subprocess
import sys
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxsurv as js
from benchmarks.questions import Y, simulate
from benchmarks.running import seconds, verdict
from benchmarks.work import peak_memory
from studies.common import table

MOST_RATIO, MOST_MEMORY, MEMBERS = 2, 2e9, 5


def weibull(params: dict[str, jax.Array], time: jax.Array, x: jax.Array) -> jax.Array:
    return (time / jnp.exp(params["level"] + x @ params["slopes"])) ** params["shape"]


def network(params: list[jax.Array], time: jax.Array, x: jax.Array) -> jax.Array:
    first, second, last = params
    return (time / 10) ** 1.5 * jnp.exp(jax.nn.relu(jax.nn.relu(x @ first) @ second) @ last)


def band_times(units: int, draws: int, ages: int) -> list[float]:
    """The least of three calls, for a Weibull of one's own and for the built-in one's posterior."""
    data, times = simulate(units), np.linspace(12, 1, ages)
    theirs = js.parametric_aft(Y + "a + b", data).sample(draws, chains=1, method="laplace")
    coef = theirs.coef_draws.to_numpy()
    drawn = {"level": coef[:, 0], "slopes": coef[:, 1:], "shape": np.random.default_rng(0).normal(1.5, 0.05, draws)}

    def once(result: Any) -> float:
        started = time.perf_counter()
        result.band("survival", times, data)
        return time.perf_counter() - started

    mine = js.from_draws(Y + "a + b", data, weibull, drawn)
    return [min(once(result) for _ in range(3)) for result in (mine, theirs)]


def ensemble(width: int, units: int) -> dict[str, float]:
    rng, data = np.random.default_rng(0), simulate(units)
    members = [rng.normal(0, shape[0] ** -0.5, (MEMBERS, *shape)) for shape in ((2, width), (width, width), (width,))]
    started = time.perf_counter()
    js.from_draws(Y + "a + b", data, network, members).band("survival", [4, 8, 12], data)
    return {"time": time.perf_counter() - started, "peak": peak_memory()}


def own_models(units: int = 1000, draws: int = 1000, width: int = 1000, fleet: int = 100_000) -> str:
    rows = []
    for ages in (1, 20):
        mine, theirs = band_times(units, draws, ages)
        rows.append(
            [str(ages), seconds(mine), seconds(theirs), f"{mine / theirs:.2f}", verdict(mine <= MOST_RATIO * theirs)]
        )
    command = [sys.executable, "-m", "benchmarks.own_models", str(width), str(fleet)]
    large = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    note = (
        f"Bands for {units:,} units from {draws:,} draws of a Weibull. {MEMBERS} networks with {width * (width + 3):,} "
        f"parameters each gave bands at three ages for {fleet:,} units in {seconds(large['time'])}, in a process that "
        f"peaked at {large['peak'] / 1e9:.2f} GB "
        f"(under {MOST_MEMORY / 1e9:g} GB: {verdict(large['peak'] < MOST_MEMORY)})."
    )
    return table(["Ages", "`from_draws`", "A built-in posterior", "Ratio", f"At most {MOST_RATIO}"], rows, note)


if __name__ == "__main__":
    print(json.dumps(ensemble(*map(int, sys.argv[1:]))))
