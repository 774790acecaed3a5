"""What a design is, and how one replicate of it is run."""

import importlib
import pkgutil
import warnings
import zlib
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

import jaxsurv as js

Answer = Callable[[Any], Any]
"""From a data set to the estimates, the lower limits and the upper limits of some quantities."""


@dataclass(frozen=True)
class Design:
    """A way to simulate data whose truth is known, and the intervals to judge on them.

    Attributes:
        simulate: From a random generator to a data set and the true quantities.
        answer: The intervals to judge.
        yardstick: Those of a simpler estimator, to compare widths with.
        hard: The data may not support an answer. A refusal or wide limits are then right, but limits must cover.
        together: The intervals are simultaneous, so they cover only if all of them do.
        labels: The name of each quantity.
        warns: A warning is right, and the answer must cover all the same.
    """

    simulate: Callable[[np.random.Generator], tuple[Any, np.ndarray]]
    answer: Answer
    yardstick: Answer | None = None
    hard: bool = False
    together: bool = False
    labels: Sequence[str] = ()
    warns: bool = False


def at_each(what: str, points: Iterable[float]) -> list[str]:
    """The labels of one quantity at several points."""
    return [f"{what} at {point:.3g}" for point in points]


class Replicate(NamedTuple):
    """The outcome on one data set. The lists have an entry for each quantity, and are empty after a refusal.

    Attributes:
        design: The design's name.
        number: With the name, the seed.
        warned: Whether the answer came with a `DataWarning`, or was refused.
        covered: Whether the interval held the truth.
        width: Its width over the yardstick's.
        ratio: The estimate over the truth.
    """

    design: str
    number: int
    warned: bool
    covered: list[bool]
    width: list[float]
    ratio: list[float]


def discover() -> dict[str, Design]:
    """The designs of all this package's modules."""
    found: dict[str, Design] = {}
    for module in pkgutil.iter_modules(importlib.import_module(__package__).__path__):
        if not module.name.startswith("_"):
            designs = getattr(importlib.import_module(f"{__package__}.{module.name}"), "DESIGNS", {})
            if repeated := found.keys() & designs.keys():
                raise ValueError(f"Two designs are called {repeated.pop()!r}.")
            found |= designs
    return found


def run(name: str, design: Design, number: int) -> Replicate:
    """Simulate one data set and judge the answer to it."""
    data, truth = design.simulate(np.random.default_rng([zlib.crc32(name.encode()), number]))
    answer, warned = _attempt(design.answer, data)
    if answer is None:
        return Replicate(name, number, True, [], [], [])
    estimate, lower, upper = answer
    yardstick = _attempt(design.yardstick, data)[0] if design.yardstick else None
    with np.errstate(divide="ignore", invalid="ignore"):
        width = (upper - lower) / (np.nan if yardstick is None else yardstick[2] - yardstick[1])
        ratio = estimate / truth
    covered = (lower <= truth) & (truth <= upper)
    covered = covered.all(keepdims=True) if design.together else covered
    return Replicate(name, number, warned, covered.tolist(), width.tolist(), ratio.tolist())


def _attempt(answer: Answer, data: Any) -> tuple[np.ndarray | None, bool]:
    """The answer in shape (3, quantities), or None if it is refused; and whether it warned."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", js.DataWarning)
        try:
            values = np.array(answer(data), float).reshape(3, -1)
        except (js.DataError, js.ConvergenceError):
            return None, True
    return values, any(issubclass(warning.category, js.DataWarning) for warning in caught)
