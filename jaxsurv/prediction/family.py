"""The way from estimates to curves, and the functions of an estimate that it gives."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from jaxsurv.data.response import TIE
from jaxsurv.errors import DataError, name_rows, warn
from jaxsurv.prediction.curves import Curves
from jaxsurv.prediction.queries import AREAS, Query

_FROM_HAZARD = {"survival": lambda hazard: np.exp(-hazard), "incidence": lambda hazard: -np.expm1(-hazard)}


@dataclass(frozen=True)
class Target:
    """A function of the estimate, on which an uncertainty can put limits.

    Attributes:
        values: Maps estimates, one in each row, to an array of shape (draws, rows, points).
        is_positive: Whether normal limits belong on its logarithm.
        query: The prediction that it is, if it is one.
        family: The curves of which that is asked.
        through: Another target that is closer to normal, and the monotone map from that to this one.
        is_smooth: Whether it is differentiable even in the jumps of a step curve, as a quantile is not.
        ages: The ages at which it reads the curves, so that it treats the jumps on either side differently.
        one: Gives the target of one row and point alone.
    """

    values: Callable[[np.ndarray], np.ndarray]
    is_positive: bool = True
    query: Query | None = None
    family: "CurveFamily | None" = None
    through: "tuple[Target, Callable[[np.ndarray], np.ndarray]] | None" = None
    is_smooth: bool = True
    ages: np.ndarray = field(default_factory=lambda: np.zeros(0))
    one: "Callable[[int, int], Target] | None" = None

    @property
    def plain(self) -> Query | None:
        """The query, unless it is for a population. Some estimators have better limits for units."""
        return None if self.family is None or self.family.as_units else self.query

    def asking(self, **changes: Any) -> "Target":
        """The target of another query to the same curves."""
        assert self.query and self.family
        return self.family.target(replace(self.query, **changes))

    def cell(self, row: int, point: int) -> Callable[[np.ndarray], np.ndarray]:
        """One of its values, for each row of some estimates."""
        own, at = (self.one(row, point), (0, 0)) if self.one else (self, (row, point))
        return lambda estimates: own.values(estimates)[:, at[0], at[1]]


@dataclass(frozen=True)
class CurveFamily:
    """How one estimator's estimates become curves.

    Attributes:
        title: The method's name.
        curves: Gives the curves of encoded rows `x` under each row of `estimates`.
        has_hazard: False for step functions.
        starts_at_entry: Whether the curves are conditional on reaching the least entry.
        row_cost: The numbers that the curve of one row holds for each draw.
        review: Is shown each answer. It warns of what the data cannot support, and sets to NaN what has no value.
        cause: The competing cause that the curves belong to. Their survival is then one less its incidence.
        features: Gives, for encoded rows, the numbers on which their curves depend, on about the scale of a log hazard.
        latent: Under a frailty, the change of an estimate that moves each group's effect by one standard error.
        as_units: For populations: gives the fit's own family and query, if each that is asked for is one kind of unit.
    """

    title: str
    curves: Callable[[np.ndarray, np.ndarray], Curves]
    has_hazard: bool = False
    starts_at_entry: bool = True
    row_cost: int = 0
    review: Callable[[Query, np.ndarray], np.ndarray] = lambda query, values: values
    cause: str | None = None
    features: Callable[[np.ndarray], np.ndarray] | None = None
    latent: np.ndarray | None = None
    as_units: "Callable[[Query], tuple[CurveFamily, Query] | None] | None" = None

    def require_all_causes(self, what: str) -> None:
        if self.cause is not None:
            raise DataError(
                f"The {what} belongs to all causes together, so ask the whole fit that competing_risks gives. For the "
                f"cause {self.cause!r} alone, ask for its incidence, its time_lost or its performance."
            )

    def require_hazard(self, what: str) -> None:
        if not self.has_hazard:
            raise DataError(
                f"The {self.title} estimate is a step function or built on one, so it has no {what}. "
                "Use spline_hazard or mixture_aft."
            )

    def target(self, query: Query) -> Target:
        """A prediction for complete rows."""
        if self.as_units and (units := self.as_units(query)):
            return units[0].target(units[1])

        def values(estimates: np.ndarray) -> np.ndarray:
            curves = self.curves(estimates, query.x)
            if len(estimates) == 1:
                _check_end(curves, query)
            return query.evaluate(curves)

        def one(row: int, point: int) -> Target:
            return self.target(replace(query.take(np.array([row])), points=query.points[[point]]))

        ages = np.r_[query.points.ravel(), query.given]
        target = Target(values, True, query, self, None, query.what != "quantile", ages, one)
        return replace(target, through=self._through(target, query))

    def _through(self, target: Target, query: Query) -> Any:
        """A probability goes through the cumulative hazard, and an area through the like for its share of the span."""
        if query.what in _FROM_HAZARD:
            inner, back = self.target(replace(query, what="cumulative_hazard")), _FROM_HAZARD[query.what]
            if self.cause is None:
                return inner, back
            values = lambda at: self.curves(at, query.x).between(query.ages, query.times)  # noqa: E731
        elif query.what in AREAS:
            start, is_open = np.minimum(query.given[:, None], query.points), np.isinf(query.points)
            span = np.where(is_open, 1, query.points - start)

            def values(estimates: np.ndarray) -> np.ndarray:  # type: ignore[misc]
                asked = target.values(estimates)
                lived = asked - start if query.what == "mean" else span - asked
                with np.errstate(divide="ignore", invalid="ignore"):
                    lost = -np.log(np.maximum(lived, 0) / span)
                    return np.where(is_open, 1 / lived, np.where(lost > 1e-9, lost, 0))

            def back(inner: np.ndarray) -> np.ndarray:
                with np.errstate(divide="ignore"):
                    lived = np.where(is_open, 1 / inner, span * np.exp(-inner))
                return start + lived if query.what == "mean" else -span * np.expm1(-inner)
        else:
            return None
        return Target(values, ages=target.ages, one=lambda *cell: target.one(*cell).through[0]), back  # type: ignore[index, misc]


def _check_end(curves: Curves, block: Query) -> None:
    """For curves that end with the data: refuse a later `given`, and warn of an area that reaches past the end."""
    end = curves.end()
    if np.isinf(end).all():
        return
    if (late := (block.ages > end * (1 + TIE))[0, :, 0]).any():
        raise DataError(
            f"given is past the last age that the estimate reaches ({end.max():.6g}) in "
            f"{name_rows(block.labels[late])}. Only a model such as spline_hazard can extrapolate."
        )
    if block.what not in AREAS:
        return
    left = curves.survival(block.ages, np.maximum(end, block.ages) * (1 + 4 * TIE))
    if ((block.points.max() > end * (1 + TIE)) & (left > 1e-9)).any():
        action = "cut there" if np.isinf(block.points).any() else "continued flat to the horizon"
        warn(f"The curve has not reached 0 at its last age, {end.max():.6g}, and is {action}. Give an earlier horizon.")
