"""The bundled data set `simulated_register`. `python -m studies.register` writes it again."""

from pathlib import Path

import numpy as np
import pandas as pd

START, END = pd.Timestamp("2005-01-01"), pd.Timestamp("2025-12-31")
WINDING_SCALES = {"Alder": 58.0, "Birch": 48.0, "Cedar": 64.0}  # years; the Weibull shape is 4


def simulated_register(built: int = 720, seed: int = 0) -> pd.DataFrame:
    """Transformers installed from 1960 on, of which the register knows those still in service in 2005.

    Each leaves at the first of three independent ages: a winding fault, whose scale depends on the make; a
    bushing fault (Weibull, shape 1.5, scale 130 years); and an upgrade (exponential, mean 200 years).
    """
    rng = np.random.default_rng(seed)
    make = rng.choice(list(WINDING_SCALES), built, p=[0.45, 0.35, 0.2])
    installed = pd.Timestamp("1960-01-01") + pd.to_timedelta(np.sort(rng.integers(0, 64 * 365, built)), "D")
    ages = pd.DataFrame(
        {
            "Winding fault": pd.Series(make).map(WINDING_SCALES) * rng.weibull(4, built),
            "Bushing fault": 130 * rng.weibull(1.5, built),
            "Upgrade": rng.exponential(200, built),
        }
    )
    removed = pd.Series(installed + pd.to_timedelta(np.ceil(ages.min(axis=1) * 365.25), "D"))
    register = pd.DataFrame(
        {
            "make": make,
            "installed": installed.strftime("%Y-%m-%d"),
            "removed": removed.dt.strftime("%Y-%m-%d").where(removed <= END),
            "reason": ages.idxmin(axis=1).where(removed <= END),
        }
    )[removed > START].reset_index(drop=True)
    register.insert(0, "asset", [f"T{number:04}" for number in register.index + 1])
    return register


if __name__ == "__main__":
    path = Path(__file__).parents[1] / "jaxsurv" / "datasets" / "simulated_register.csv"
    simulated_register().to_csv(path, index=False, lineterminator="\n")
