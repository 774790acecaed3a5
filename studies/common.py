"""Mapping over replicates, and figures with their Monte Carlo errors."""

import csv
import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import jax
import numpy as np

DOCS = Path(__file__).parents[1] / "docs"


def over_replicates(function: Callable[..., Any], *data: Any, batch: int = 20) -> Any:
    """`vmap` a module-level function over the first axis of `data`, in batches that bound the memory."""
    mapped = _MAPPED.setdefault(function, jax.jit(jax.vmap(function)))
    count = len(jax.tree.leaves(data)[0])
    results = []
    with jax.enable_x64(True):
        for start in range(0, count, batch):
            rows = np.arange(start, start + batch) % count
            results.append(jax.device_get(mapped(*jax.tree.map(lambda leaf: leaf[rows], data))))  # noqa: B023
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *results)


_MAPPED: dict[Any, Any] = {}


def mean(values: np.ndarray, digits: int = 3, published: float | None = None) -> str:
    """`mean ± Monte Carlo error (published)`, over the replicates that gave a value."""
    values = np.asarray(values, float)
    values = values[~np.isnan(values)]
    text = f"{values.mean():.{digits}f} ± {values.std(ddof=1) / np.sqrt(len(values)):.{digits}f}"
    return text if published is None else f"{text} ({published:.{digits}f})"


def ratio(values: np.ndarray, others: np.ndarray, digits: int = 3) -> str:
    """The ratio of two means over the same replicates. Its error, by linearization, uses the pairing."""
    estimate = values.mean() / others.mean()
    return mean(estimate + (values - estimate * others) / others.mean(), digits)


def table(header: Iterable[str], rows: Iterable[Iterable[Any]], note: str = "") -> str:
    """Markdown."""
    header = list(header)
    lines = ["| " + " | ".join(map(str, row)) + " |" for row in (header, ["---"] * len(header), *rows)]
    return "\n".join(lines) + (f"\n\n{note}" if note else "")


def cells(text: str) -> list[list[str]]:
    """The header and the rows of a `table`."""
    lines = [line for line in text.splitlines() if line.startswith("|") and not line.startswith("| ---")]
    return [[cell.strip() for cell in line[1:-1].split("|")] for line in lines]


def write_csv(name: str, text: str) -> None:
    """Keep a `table` in docs/studies, with its note as a first line."""
    with (DOCS / "studies" / f"{name}.csv").open("w", encoding="utf-8", newline="") as file:
        note = text.partition("\n\n")[2]
        file.write(f"# {note}\n" * bool(note))
        csv.writer(file, lineterminator="\n").writerows(cells(text))


def share(hits: np.ndarray, published: float | None = None) -> str:
    """A percentage, with the published one in brackets."""
    return f"{100 * np.mean(hits):.1f}" + ("" if published is None else f" ({100 * published:.1f})")


def write_section(page: str, name: str, text: str) -> None:
    """Replace what stands between a page's `<!-- name -->` and the next `<!-- end -->`."""
    pattern = re.compile(rf"(?<=<!-- {name} -->).*?(?=<!-- end -->)", re.DOTALL)
    content, found = pattern.subn(lambda _: f"\n{text}\n", (DOCS / page).read_text(encoding="utf-8"))
    if found != 1:
        raise LookupError(f"{page} needs one section marked {name}.")
    (DOCS / page).write_text(content, encoding="utf-8")
