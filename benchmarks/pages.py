"""The benchmarks' figures in the manual. `python -m benchmarks.pages` copies its headlines to the README again."""

import os
import platform
import re
from pathlib import Path

import jax

from studies.common import DOCS, cells, table, write_section

PAGE = "performance.md"
# Targets are for whoever works on the package, and some columns are detail: both are printed, but not written.
UNWRITTEN = ("Target", "At most", "Times faster", "Its memory", "Draws", "Divergent", "Effective a second")
HEADLINES = ("Cox, 100,000", "Weibull AFT, 100,000", "Mixture path by AIC", "Cox with")


def machine() -> str:
    listing = Path("/proc/cpuinfo")
    name = re.search(r"model name\s*: (.*)", listing.read_text() if listing.exists() else "")
    versions = f"Python {platform.python_version()} and JAX {jax.__version__}"
    return f"Measured on {os.cpu_count()} cores of {name[1] if name else platform.machine()}, with {versions}."


def write(part: str, text: str) -> None:
    """Only the parts for which the page has a place. The others are checks."""
    if _section(part) is None or not (rows := cells(text)):
        return
    kept = [name for name in rows[0] if not name.startswith(UNWRITTEN)]
    write_section(PAGE, part, _with_columns(rows, kept, text.partition("\n\n")[2]))
    write_section(PAGE, "machine", machine())
    write_readme()


def write_readme() -> None:
    header, *rows = cells(_section("peers") or "")
    headlines = [header, *(row for row in rows if row[0].startswith(HEADLINES))]
    peers = _with_columns(headlines, ["Work", "Cold", "Warm", "Peer", "Its time"])
    write_section("../README.md", "speed", "\n\n".join(filter(None, [_section("studies"), peers, _section("machine")])))


def _section(name: str) -> str | None:
    marked = re.search(rf"<!-- {name} -->(.*?)<!-- end -->", (DOCS / PAGE).read_text(encoding="utf-8"), re.DOTALL)
    return marked[1].strip() if marked else None


def _with_columns(rows: list[list[str]], names: list[str], note: str = "") -> str:
    header, *rows = ([cell for cell, name in zip(row, rows[0], strict=True) if name in names] for row in rows)
    return table(header, rows, note)


if __name__ == "__main__":
    write_readme()
