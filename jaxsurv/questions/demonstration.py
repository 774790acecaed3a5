"""How many units to test, and for how long, to show that a product is reliable."""

import bisect
import math
from dataclasses import dataclass
from decimal import ROUND_CEILING, Context

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import betainc, betaincc, betaincinv

from jaxsurv import caps
from jaxsurv.errors import DataError

_MOST_UNITS = 10**12
_USUALLY = 0.9  # a chance of passing that a maker can live with
_ROUND_OFF = 1e-12


@dataclass(frozen=True, repr=False)
class DemonstrationTest:
    """What `demonstration_test` returns. It prints as a few sentences.

    Attributes:
        units: How many units to test.
        duration: For how long to test each.
        failures: The most that may fail.
        reliability: The share of units that a pass shows to last to the age `at`.
        at: That age.
        confidence: The least chance that a worse product does not pass.
        shape: The Weibull shape that is assumed, if one is.
    """

    units: int
    duration: float
    failures: int
    reliability: float
    at: float
    confidence: float
    shape: float | None

    def chance_of_passing(self, reliability: ArrayLike) -> np.ndarray:
        """For a product with each of these true reliabilities at the age `at`."""
        shares = caps.require_numbers(reliability, "reliability", 0, 1).reshape(np.shape(reliability))
        with np.errstate(divide="ignore"):
            risk = -np.expm1(self._lives * np.log(shares))
        return betaincc(self.failures + 1, self.units - self.failures, risk)

    @property
    def _lives(self) -> float:
        return _lives(self.duration, self.at, self.shape)

    def __repr__(self) -> str:
        better = (1 + self.reliability) / 2
        needed = math.exp(_log_survival(self.units, self.failures, 1 - _USUALLY) / self._lives)
        units = "1 unit" if self.units == 1 else f"{self.units:,} units"
        allowed = {0: "none fails", 1: "at most 1 fails"}.get(self.failures, f"at most {self.failures:,} fail")
        assumed = "" if self.duration == self.at else f", if lives are Weibull with a shape of {self.shape:g}"
        return (
            f"Test {units} to age {_age(self.duration)}. If {allowed}, that shows with {100 * self.confidence:.10g}% "
            f"confidence that at least {100 * self.reliability:.10g}% last to age {_age(self.at)}{assumed}. A better "
            f"product, of which {100 * better:.10g}% last, passes {self.chance_of_passing(better):.0%} of the time. To "
            f"pass {_USUALLY:.0%} of the time, it needs a reliability of {_percent(needed)}."
        )


def demonstration_test(
    *,
    reliability: float,
    at: float,
    confidence: float,
    failures: int = 0,
    shape: float | None = None,
    units: int | None = None,
    duration: float | None = None,
) -> DemonstrationTest:
    """Plan the smallest test that shows a reliability. Units are not replaced, so the failures are binomial.

    Give at most one of `units` and `duration`, and the plan has the other. With neither, the test lasts to `at`.

    Args:
        reliability: The share of units that is claimed to last, such as 0.9.
        at: The age to which they are claimed to last.
        confidence: The one-sided confidence in that claim after a pass, such as 0.9.
        failures: The most failures that still pass.
        shape: The known Weibull shape. A test that does not last exactly to `at` needs it.
        units: How many units there are to test.
        duration: For how long each can be tested.
    """
    reliability = caps.require_between("reliability", reliability, 0, 1)
    at = caps.require_between("at", at, 0, np.inf)
    confidence = caps.require_between("confidence", confidence, 0, 1)
    failures = caps.require_count("failures", failures, 0, _MOST_UNITS // 2)
    shape = None if shape is None else caps.require_between("shape", shape, *caps.SHAPES, closed=True)
    if units is not None and duration is not None:
        raise DataError("Give at most one of units and duration: the plan works out the other.")
    duration = at if duration is None else caps.require_between("duration", duration, 0, np.inf)
    if shape is None and (units is not None or duration != at):
        raise DataError(
            "To trade units against time, give the Weibull shape: 1 for failures at random, and more for wear. Without "
            "it, leave out units and duration."
        )
    if units is None:
        units = _least_units(-math.expm1(_lives(duration, at, shape) * math.log(reliability)), failures, confidence)
    else:
        assert shape
        units = caps.require_count("units", units, failures + 1, _MOST_UNITS)
        duration = at * (_log_survival(units, failures, confidence) / math.log(reliability)) ** (1 / shape)
    return DemonstrationTest(units, duration, failures, reliability, at, confidence, shape)


def _lives(duration: float, at: float, shape: float | None) -> float:
    """The cumulative hazard of the test, as a multiple of that at the age `at`."""
    return math.exp(min((shape or 1) * (math.log(duration) - math.log(at)), 700))


def _log_survival(units: int, failures: int, chance: float) -> float:
    """That of one unit in a test which the product fails with this chance."""
    return math.log1p(-betaincinv(failures + 1, units - failures, chance))


def _least_units(risk: float, failures: int, confidence: float) -> int:
    """The fewest of which, with this `confidence`, too many fail."""

    def is_enough(units: int) -> bool:
        return betainc(failures + 1, units - failures, risk) >= confidence - _ROUND_OFF

    if not is_enough(_MOST_UNITS):
        raise DataError(f"The test would need over {_MOST_UNITS:,} units. Test for longer, or claim less.")
    return bisect.bisect_left(range(_MOST_UNITS), True, lo=failures + 1, key=is_enough)


def _age(value: float) -> str:
    """Rounded up, since a shorter test would not show the claim."""
    digits = 12 if float(f"{value:.10g}") == float(f"{value:.6g}") else 4
    return f"{Context(digits, ROUND_CEILING).create_decimal(f'{value:.12g}'):,f}"


def _percent(share: float) -> str:
    """With two digits of what it lacks from 100%."""
    return f"{100 * share:.{max(0, -1 - math.floor(math.log10(max(1 - share, 1e-12))))}f}%"
