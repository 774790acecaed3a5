"""What is noticed while a file or a register is read. It is gathered, so that one run reports all of it."""

import re
from collections.abc import Collection
from dataclasses import dataclass, field
from os import PathLike

import numpy as np

from jaxsurv.errors import DataError, first_few, warn

FilePath = str | PathLike[str]

IN_LOG = " of the log"  # follows the rows that a message names, if they are not the register's


@dataclass
class Findings:
    """Sentences for the user: faults stop the reading, doubts are warnings, and notes are only kept."""

    faults: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def deliver(self, opening: str = "") -> list[str]:
        """Give the warnings, and one error for all faults. Without faults, return all that was noticed."""
        for doubt in self.doubts:
            warn(doubt)
        if self.faults:
            raise DataError(opening + " ".join(self.faults))
        return self.notes + self.doubts


def name_lines(numbers: Collection[int]) -> str:
    """Name lines for a message: `line 3` or `lines 3, 8`."""
    return f"{'line' if len(numbers) == 1 else 'lines'} {first_few(numbers)}"


def with_lines(message: str, lines: np.ndarray, log_lines: np.ndarray | None = None) -> str:
    """Messages count rows from 0, as pandas does. Add the lines that an editor shows, given each row's line."""

    def add(match: re.Match[str]) -> str:
        rows = [int(row) for row in match[2].split(", ")]
        known = log_lines if match[3] else lines
        if known is None or max(rows) >= len(known):
            return match[0]
        return f"{match[0]} [line{match[1]} {', '.join(str(known[row]) for row in rows)} of the file]"

    return re.sub(rf"\brow(s?) (\d+(?:, \d+)*)\b((?: and [\d,]+ more)?{IN_LOG})?", add, message)
