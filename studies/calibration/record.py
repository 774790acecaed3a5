"""Keeping replicates in a file, so that a long run can be resumed, and summing them up."""

import json
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from studies.calibration.design import Design, Replicate, run

HEADER = ("Design", "Replicates", "Coverage, %", "Width", "Warned, %", "Falls short")
LEAST_COVERAGE, MOST_WIDTH, MOST_WARNED = 0.93, 2.5, 0.1
NOTE = (
    "Coverage is that of each quantity's 95% interval. Width is the median ratio to the interval of the design's "
    "yardstick. In a design marked * the data may not support an answer, and only the replicates without a warning "
    f"count. A design falls short if a coverage is below {LEAST_COVERAGE:.0%} by over 2.5 Monte Carlo errors, if its "
    f"width is over {MOST_WIDTH}, or if it is unmarked and over {MOST_WARNED:.0%} of its replicates warn."
)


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


def summarize(name: str, design: Design, replicates: list[Replicate]) -> list[str]:
    """A row under `HEADER`. Its last cell is empty if the design holds."""
    answered = [each for each in replicates if each.covered]
    warned = np.mean([each.warned for each in replicates])
    coverage = np.mean([each.covered for each in answered], axis=0) if answered else np.empty(0)
    widths = np.array([each.width for each in answered])
    width = np.nanmedian(widths) if not np.isnan(widths).all() else np.nan
    error = np.sqrt(LEAST_COVERAGE * (1 - LEAST_COVERAGE) / max(len(answered), 1))
    faults = {
        "coverage": (coverage < LEAST_COVERAGE - 2.5 * error).any(),
        "width": width > MOST_WIDTH,
        "warnings": warned > MOST_WARNED and not design.hard,
    }
    return [
        name + " *" * design.hard,
        f"{len(replicates):,}",
        " ".join(f"{100 * share:.0f}" for share in coverage),
        "" if np.isnan(width) else f"{width:.2f}",
        f"{100 * warned:.0f}",
        ", ".join(fault for fault, found in faults.items() if found),
    ]
