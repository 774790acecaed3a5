"""The way from estimates to curves, and the functions of an estimate that it gives."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from jaxsurv.data.response import TIE
from jaxsurv.errors import DataError, name_rows, warn
from jaxsurv.prediction.curves import Curves
from jaxsurv.prediction.queries import AREAS, Query

_FROM_HAZARD = {"survival": lambda spent: np.exp(-spent), "incidence": lambda spent: -np.expm1(-spent)}


@dataclass(frozen=True)
class Target:
    """A function of the estimate, on which an uncertainty can put limits.

    Attributes:
        values: Maps estimates, one in each row, to an array of shape (draws, rows, points).
        is_positive: Whether normal limits belong on its logarithm.
        query: The plain prediction that it is, if it is one. Some estimators have better limits for those.
        through: Another target that is closer to normal, and the monotone map from that to this one.
        is_smooth: Whether it is differentiable even in the jumps of a step curve, as a quantile is not.
        ages: The ages at which it reads the curves, so that it treats the jumps on either side differently.
    """

    values: Callable[[np.ndarray], np.ndarray]
    is_positive: bool = True
    query: Query | None = None
    through: "tuple[Target, Callable[[np.ndarray], np.ndarray]] | None" = None
    is_smooth: bool = True
    ages: np.ndarray = field(default_factory=lambda: np.zeros(0))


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
    """

    title: str
    curves: Callable[[np.ndarray, np.ndarray], Curves]
    has_hazard: bool = False
    starts_at_entry: bool = True
    row_cost: int = 0
    review: Callable[[Query, np.ndarray], np.ndarray] = lambda query, values: values
    cause: str | None = None

    def require_all_causes(self, what: str) -> None:
        if self.cause is not None:
            raise DataError(
                f"The {what} belongs to all causes together, so ask the whole fit. The cause {self.cause!r} has an "
                "incidence, a hazard and a time lost."
            )

    def require_hazard(self, what: str) -> None:
        if not self.has_hazard:
            raise DataError(
                f"The {self.title} estimate is a step function or built on one, so it has no {what}. "
                "Use spline_hazard or mixture_aft."
            )

    def target(self, query: Query) -> Target:
        """A plain prediction for complete rows. A probability goes through the cumulative hazard."""

        def values(estimates: np.ndarray) -> np.ndarray:
            curves = self.curves(estimates, query.x)
            if len(estimates) == 1:
                _check_reach(curves, query)
            return query.evaluate(curves)

        through = None
        if query.what in _FROM_HAZARD:
            spent = self.target(replace(query, what="cumulative_hazard"))
            if self.cause is not None:
                spent = replace(spent, values=lambda at: self.curves(at, query.x).between(query.ages, query.times))
            through = spent, _FROM_HAZARD[query.what]
        return Target(values, True, query, through, query.what != "quantile", np.r_[query.points, query.given])


def _check_reach(curves: Curves, block: Query) -> None:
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
