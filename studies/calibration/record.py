"""Keeping replicates in a file, so that a long run can be resumed, and summing them up."""

import json
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

import jaxsurv as js
from studies.calibration.design import Design, Replicate, run

LEAST_COVERAGE, MOST_WIDTH, MOST_WARNED = 0.93, 2.5, 0.1


class Record:
    """The replicates run so far. With a path, each is also a line of JSON in that file."""

    def __init__(self, path: Path | None) -> None:
        self.path = path
        lines = path.read_text().splitlines() if path and path.exists() else []
        kept = [Replicate(**json.loads(line)) for line in lines if line.endswith("}")]
        self.known = {(each.design, each.number): each for each in kept}

    def replicates(self, name: str, design: Design, count: int) -> Iterator[Replicate]:
        """The first `count` replicates of a design, running those that are not known yet."""
        for number in range(count):
            if (name, number) not in self.known:
                self.known[name, number] = run(name, design, number)
                if self.path:
                    with self.path.open("a") as file:  # the line break comes first, in case the last run was cut off
                        file.write("\n" + json.dumps(self.known[name, number]._asdict()))
            yield self.known[name, number]


def summarize(name: str, design: Design, replicates: list[Replicate]) -> pd.DataFrame:
    """A row for each quantity, or one row if no answer counts. `falls_short` is empty where the design holds."""
    answered = [each for each in replicates if each.covered]
    warned = np.mean([each.warned for each in replicates])
    coverage = np.mean([each.covered for each in answered], axis=0) if answered else np.array([np.nan])
    widths = np.array([each.width for each in answered])
    width = np.nanmedian(widths) if not np.isnan(widths).all() else np.nan
    least = LEAST_COVERAGE - 2.5 * np.sqrt(LEAST_COVERAGE * (1 - LEAST_COVERAGE) / max(len(answered), 1))
    may_warn = design.hard or design.warns
    faults = ["width"] * bool(width > MOST_WIDTH and not design.hard) + ["warnings"] * bool(
        warned > MOST_WARNED and not may_warn
    )
    labels = list(design.labels) or [f"quantity {at + 1}" for at in range(len(coverage))]
    columns = {
        "design": name,
        "quantity": labels if answered else [""],
        "coverage_percent": (100 * coverage).round(1),
        "replicates": len(replicates),
        "counted": len(answered),
        "warned_percent": round(100 * warned),
        "width_ratio": round(width, 2),
        "falls_short": [", ".join(["coverage"] * bool(share < least) + faults) for share in coverage],
        "release": js.__version__,
    }
    return pd.DataFrame(columns)
