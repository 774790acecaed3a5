"""The bundled data sets `simulated_pipes` and `simulated_breaks`. `python -m studies.network` writes them again."""

from pathlib import Path

import numpy as np
import pandas as pd

START, END = pd.Timestamp("2006-01-01"), pd.Timestamp("2025-12-31")
# The first year in which each was laid; the power of age by which its breaks add up; its breaks per km by age 50.
MATERIALS = pd.DataFrame(
    {"since": [1925, 1962, 1990], "power": [2.4, 1.7, 1.1], "by_50": [4.5, 3.0, 2.0]},
    ["cast iron", "ductile iron", "PVC"],
)
SOILS = {"sand": 1.0, "loam": 1.2, "clay": 2.0}
FRAILTY_SD = 0.7


def expected_breaks(pipes: pd.DataFrame, age: np.ndarray) -> np.ndarray:
    """The mean number of breaks from new to `age`, over all sections that have a row's covariates."""
    _, power, by_50 = MATERIALS.loc[pipes["material"]].to_numpy().T
    size = pipes["length_m"] / 1000 * np.sqrt(150 / pipes["diameter_mm"]) * pipes["soil"].map(SOILS)
    return size.to_numpy() * by_50 * (np.maximum(age, 0) / 50) ** power


def simulated_network(sections: int = 2000, seed: int = 0) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A town's water mains, and the breaks that were repaired from 2006 to 2025.

    A repair leaves a section as old as it was. Each section's rate has a lognormal factor of its own, with mean 1.
    About one in twenty is abandoned, on a day that has nothing to do with its breaks.
    """
    rng = np.random.default_rng(seed)
    laid = np.sort(rng.triangular(1925, 1975, 2021, sections))
    era = np.searchsorted(MATERIALS["since"], laid + rng.normal(0, 4, sections)).clip(1) - 1
    pipes = pd.DataFrame(
        {
            "pipe": [f"S{number:04}" for number in range(1, sections + 1)],
            "laid": laid.astype(int),
            "material": MATERIALS.index[era],
            "diameter_mm": rng.choice([100, 150, 200, 300], sections, p=[0.4, 0.3, 0.2, 0.1]),
            "length_m": np.ceil(rng.gamma(2, 60, sections)).astype(int),
            "soil": rng.choice(list(SOILS), sections),
        }
    )
    days = pd.date_range(START, END)
    years = (days.year + (days.dayofyear - 1) / (365 + days.is_leap_year)).to_numpy()
    last = rng.integers(0, 20 * len(days), sections)  # the position of the day on which a section is abandoned
    is_abandoned = (last < len(days)) & (years[last.clip(max=len(days) - 1)] > laid + 1)
    last = np.where(is_abandoned, last, len(days))
    pipes["abandoned"] = pd.Series(days[last.clip(max=len(days) - 1)].strftime("%Y-%m-%d")).where(is_abandoned)

    frailty = rng.lognormal(-(FRAILTY_SD**2) / 2, FRAILTY_SD, sections)
    breaks, so_far = [], expected_breaks(pipes, years[0] - laid)
    for at, (day, year) in enumerate(zip(days[:-1], years[1:], strict=True)):
        before, so_far = so_far, expected_breaks(pipes, year - laid)
        broke = (rng.random(sections) < frailty * (so_far - before)) & (at < last)
        breaks += [(pipe, f"{day:%Y-%m-%d}") for pipe in pipes["pipe"][broke]]
    return pipes, pd.DataFrame(breaks, columns=["pipe", "date"])


if __name__ == "__main__":
    folder = Path(__file__).parents[1] / "jaxsurv" / "datasets"
    for name, table in zip(("pipes", "breaks"), simulated_network(), strict=True):
        table.to_csv(folder / f"simulated_{name}.csv", index=False, lineterminator="\n")
