"""The manual's record of coverage: a data file, and the figure and the summaries that are made from it."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from studies.common import DOCS, table, write_section

DATA, WEAK = DOCS / "calibration.csv", 89.5


def write(measured: pd.DataFrame, designs: list[str]) -> None:
    """Designs that were not `measured` keep their rows, if they are still among the `designs`."""
    kept = pd.read_csv(DATA).loc[lambda rows: ~rows["design"].isin(measured["design"])]
    rows = pd.concat([kept, measured]).set_index("design")
    rows = rows.loc[[name for name in designs if name in rows.index]].reset_index()
    rows.to_csv(DATA, index=False)
    limits = rows.dropna(subset="coverage_percent")
    low, middle, high = limits["coverage_percent"].quantile([0.05, 0.5, 0.95])
    overall = (
        f"In {rows['design'].nunique()} simulated designs, nine in ten of the {len(limits)} intervals at 95% covered "
        f"between {low:.0f} and {high:.0f}% of the time.\nThe median was {middle:.0f}%, and the lowest "
        f"{limits['coverage_percent'].min():.0f}%."
    )
    weak = limits[limits["coverage_percent"] < WEAK].sort_values("coverage_percent", kind="stable")
    lines = [[row.design, row.quantity, f"{row.coverage_percent:.0f}", row.counted] for row in weak.itertuples()]
    weakest = table(["Design", "Quantity", "Coverage, %", "Data sets counted"], lines)
    write_section("calibration.md", "calibration", f"{overall} These are under 90%:\n\n{weakest}")
    write_section("../README.md", "coverage", overall)
    _draw(limits)


def _draw(limits: pd.DataFrame) -> None:
    """A line of points for each first word of a design's name."""
    line, subjects = pd.factorize(limits["design"].str.extract(r"(\w+)")[0], sort=True)
    figure = Figure((7, 1 + 0.23 * len(subjects)), layout="constrained")
    ax, jitter = figure.subplots(), np.random.default_rng(0).uniform(-0.25, 0.25, len(line))
    ax.axvline(95, color="black", linewidth=0.8)
    ax.scatter(limits["coverage_percent"], line + jitter, s=12, alpha=0.55, linewidths=0)
    ax.set_yticks(range(len(subjects)), subjects)
    ax.set(xlabel="Coverage of a 95% interval, %", ylim=(len(subjects) - 0.5, -0.5))
    ax.grid(axis="y", alpha=0.3)
    ax.spines[["top", "right"]].set_visible(False)
    figure.savefig(DOCS / "figures" / "calibration.png", dpi=110, metadata={"Software": None})
