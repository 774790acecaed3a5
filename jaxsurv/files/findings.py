"""What is noticed while a file or a register is read. It is gathered, so that one run reports all of it."""

import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from os import PathLike

import numpy as np
import pandas as pd

from jaxsurv.errors import DataError, first_few, name_rows, warn

FilePath = str | PathLike[str]

IN_LOG = " of the log"  # follows the rows that a message names, if they are not the register's
_ROWS = r"row(s?) (\d+(?:, \d+)*)\b"
_VERBS = r"(?:is|has|stays|keeps)\b"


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


def with_lines(message: str, lines: np.ndarray, log_lines: np.ndarray | None = None, alone: bool = False) -> str:
    """Messages count rows from 0, as pandas does. Add the lines that an editor shows, or give those `alone`."""

    def add(match: re.Match[str]) -> str:
        rows = [int(row) for row in match[2].split(", ")]
        known = log_lines if match[3] else lines
        if known is None or max(rows) >= len(known):
            return match[0]
        named = f"line{match[1]} {', '.join(map(str, known[rows]))}"
        return f"{named}{match[3] or ''}" if alone else f"{match[0]} [{named} of the file]"

    return re.sub(rf"\b{_ROWS}((?: and [\d,]+ more)?{IN_LOG})?", add, message)


def relabelled(message: str, labels: pd.Index) -> str:
    """A message that numbers spells, with the label of each one's unit in its place."""

    def replace(match: re.Match[str]) -> str:
        spells = [int(row) for row in match[2].split(", ")]
        if max(spells) >= len(labels):
            return match[0]
        return name_rows(labels[spells].unique()) + (" and more" if match[3] else "")

    return re.sub(rf"\b{_ROWS}( and [\d,]+ more)?", replace, message)


def without_columns(messages: Iterable[str], columns: Iterable[str], used: Collection[str]) -> list[str]:
    """The messages, but for those about a column that is not `used`. Such a message starts with the column's name."""
    names = sorted(columns, key=len, reverse=True)
    subjects = {
        message: next((n for n in names if re.match(rf"{re.escape(n)} {_VERBS}", message)), None)
        for message in messages
    }
    return [message for message, name in subjects.items() if name is None or name in used]
