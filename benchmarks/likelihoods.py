"""The gamma families and the mixture, in Weibull fits of the same rows. `python -m benchmarks.likelihoods [ROWS]`."""

import sys
import timeit
from functools import partial

import numpy as np
import pandas as pd

import jaxsurv as js
from benchmarks.running import seconds, verdict
from studies.common import table

ROWS, MOST = 23_000, 10
RESPONSES = {
    "Right-censored": "Surv(time, event)",
    "Interval-censored": "Interval(lower, upper)",
    "Late entry": "Surv(time, event, entry=entry)",
}


def simulate(n: int) -> pd.DataFrame:
    """Gamma lifetimes. Visits are two units apart from a random first, so that no rows merge."""
    rng = np.random.default_rng(0)
    a, b, end, first = rng.integers(0, 2, n), rng.normal(size=n), rng.uniform(5, 30, n), rng.uniform(0, 2, n)
    life = 4 * np.exp(0.4 * a - 0.3 * b) * rng.gamma(2.5, size=n)
    time, event, visit = np.minimum(life, end), life <= end, first + 2 * np.ceil((life - first) / 2)
    ends = {"lower": np.where(event, (visit - 2).clip(0), end), "upper": np.where(event, visit, np.inf)}
    entry = rng.uniform(0, 3, n)
    return pd.DataFrame({"time": time, "event": event, **ends, "entry": entry * (entry < time), "a": a, "b": b})


def likelihoods(rows: int = ROWS) -> str:
    data, lines = simulate(rows), []
    fits = [partial(js.parametric_aft, family=family) for family in ("weibull", "gamma", "gengamma")] + [js.mixture_aft]
    for name, response in RESPONSES.items():
        weibull, *others = (min(timeit.repeat(partial(fit, f"{response} ~ a + b", data), number=1)) for fit in fits)
        ratios = [f"{other / weibull:.1f}" for other in others]
        lines.append([name, seconds(weibull), ratios[0], verdict(others[0] <= MOST * weibull), *ratios[1:]])
    return table([f"{rows:,} rows", "Weibull", "Gamma", f"At most {MOST}", "Generalized gamma", "Mixture"], lines)


if __name__ == "__main__":
    print(likelihoods(*map(int, sys.argv[1:])))
