"""The way from estimates to curves, and noticing when it is asked what its data do not show."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from jaxsurv import caps
from jaxsurv.curves.queries import AREAS, Query
from jaxsurv.curves.smooth import NEW, Curves, present_value
from jaxsurv.errors import DataError, name_rows, warn
from jaxsurv.fit.scaling import Scaling
from jaxsurv.formula.response import TIE

_Map = Callable[[np.ndarray], np.ndarray]

_FROM_HAZARD: dict[str, _Map] = {
    "survival": lambda hazard: np.exp(-hazard),
    "incidence": lambda hazard: -np.expm1(-hazard),
}

_FAR = 2.0  # times the greatest cumulative hazard that any fitted unit was seen to reach
_PAST = 1.1  # times the greatest age, from which a plateau is an assumption
_FEW_LEFT = 0.1  # if no more than this share lives to the end of the data, the rest matters little
_NEVER = 30.0  # a cumulative hazard that stays below this for ever leaves units that never fail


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
    through: "tuple[Target, _Map] | None" = None
    is_smooth: bool = True
    ages: np.ndarray = field(default_factory=lambda: np.zeros(0))
    one: "Callable[[int, int], Target] | None" = None

    @property
    def plain(self) -> Query | None:
        """The query, unless it is for a population. Some estimators have better limits for units."""
        return None if self.family is None or self.family.as_units else self.query

    @property
    def inner(self) -> "Target":
        """The target that it goes through, as a curve does through its cumulative hazard; or else itself."""
        return self.through[0] if self.through else self

    def asking(self, **changes: Any) -> "Target":
        """The target of another query to the same curves."""
        assert self.query and self.family
        return self.family.target(replace(self.query, **changes))

    def cell(self, row: int, point: int) -> Callable[[np.ndarray], np.ndarray]:
        """One of its values, for each row of some estimates."""
        if self.one is None:
            return lambda estimates: self.values(estimates)[:, row, point]
        alone = self.one(row, point)
        return lambda estimates: alone.values(estimates)[:, 0, 0]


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
        latent: Under random effects, rows that each change an estimate by one standard normal error in all groups.
        as_units: For populations: gives the fit's own family and query, if each that is asked for is one kind of unit.
        members: For populations: gives the encoded rows and the weights of each that a query asks about.
        unseen: For step curves: gives how much lower and how much higher a query's survival, or its area, may be as
            few or none were at risk, shape (2, rows, points). Where it cannot be higher, the first is a share of it.
        is_continued: Whether curves that end with the data are taken to go on flat. If not, `review` speaks of that.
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
    unseen: Callable[[Query], np.ndarray] | None = None
    is_continued: bool = True
    members: Callable[[Query], list[tuple[np.ndarray, np.ndarray]]] | None = None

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
                _check_end(curves, query, self.is_continued)
            return query.evaluate(curves)

        target = Target(
            values,
            query=query,
            family=self,
            is_smooth=query.what != "quantile",
            ages=np.r_[query.points.ravel(), query.given],
            one=partial(self._one, query),
        )
        return replace(target, through=self._through(target, query))

    def _one(self, query: Query, row: int, point: int) -> Target:
        return self.target(replace(query.take(np.array([row])), points=query.points[[point]]))

    def _through(self, target: Target, query: Query) -> tuple[Target, _Map] | None:
        """A probability goes through the cumulative hazard, and an area through the like for its share of the span."""

        def of_one_cause(estimates: np.ndarray) -> np.ndarray:
            return self.curves(estimates, query.x).between(query.ages, query.times)

        values: _Map
        if query.what in AREAS:
            values, back = _area_as_hazard(target, query)
        elif query.what not in _FROM_HAZARD:
            return None
        elif self.cause is None:
            return self.target(replace(query, what="cumulative_hazard")), _FROM_HAZARD[query.what]
        else:
            values, back = of_one_cause, _FROM_HAZARD[query.what]
        return Target(values, ages=target.ages, one=lambda row, point: self._one(query, row, point).inner), back


def _area_as_hazard(target: Target, query: Query) -> tuple[_Map, _Map]:
    """Minus the log of the share of the span that is lived, as a function of estimates, and the way back."""
    start = np.minimum(query.given[:, None], query.points)
    span = present_value(query.points - start, query.discount)
    is_open = np.isinf(span)
    span = np.where(is_open, 1, span)

    def values(estimates: np.ndarray) -> np.ndarray:
        asked = target.values(estimates)
        lived = asked - start if query.what == "mean" else span - asked
        with np.errstate(divide="ignore", invalid="ignore"):
            lost = -np.log(np.maximum(lived, 0) / span)
            return np.where(is_open, 1 / lived, np.where(lost > 1e-9, lost, 0))

    def back(inner: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore"):
            lived = np.where(is_open, 1 / inner, span * np.exp(-inner))
        return start + lived if query.what == "mean" else -span * np.expm1(-inner)

    return values, back


def _check_end(curves: Curves, block: Query, is_continued: bool) -> None:
    """For curves that end with the data: refuse a later `given`, and warn of an area that reaches past the end."""
    end = curves.end()
    if np.isinf(end).all():
        return
    if (late := (block.ages > end * (1 + TIE))[0, :, 0]).any():
        raise DataError(
            f"given is past the last age that the estimate reaches ({end.max():.6g}) in "
            f"{name_rows(block.labels[late])}. Only a model such as spline_hazard can extrapolate."
        )
    if block.what not in AREAS or not (is_continued or np.isinf(block.points).any()):
        return
    left = curves.survival(block.ages, np.maximum(end, block.ages) * (1 + 4 * TIE))
    if ((block.points.max() > end * (1 + TIE)) & (left > 1e-9)).any():
        action = "cut there" if np.isinf(block.points).any() else "continued flat to the horizon"
        warn(f"The curve has not reached 0 at its last age, {end.max():.6g}, and is {action}. Give an earlier horizon.")


@dataclass(frozen=True)
class Tail:
    """Where a fit's data end. A covariate moves that age in an AFT model, so there it is a cumulative hazard.

    Attributes:
        x: The covariates of some units, among them those that were followed furthest.
        last: The last age of each.
        family: The fit's curves.
        estimate: The fit's estimate.
    """

    x: np.ndarray
    last: np.ndarray
    family: CurveFamily
    estimate: np.ndarray

    def review_mixture(self, query: Query, values: np.ndarray) -> np.ndarray:
        """Warn if the query reaches far past the data, for units that may well live so long."""
        rows = np.flatnonzero(query.complete)
        if not (len(rows) and len(query.points)):
            return values
        x, given, furthest = query.x[rows], query.given[rows], query.points.max()
        passed = self._cumulative_hazards(x, given) if given.any() else np.zeros(len(x))
        exposed = passed > self._edge + np.log(_FEW_LEFT)
        if not exposed.any():
            return values
        with np.errstate(divide="ignore"):
            if query.what == "quantile":
                asked = passed[exposed].max() - np.log1p(-furthest)
            else:
                asked = self._cumulative_hazards(x[exposed], np.full(exposed.sum(), furthest)).max()
        if asked > _FAR * self._edge:
            warn(
                f"This asks far past the data, which end when {-np.expm1(-self._edge):.0%} of units have failed. The "
                "estimate there rests on a lognormal's tail, so go by the limits, which allow for others. "
                "spline_hazard continues the hazard as a Weibull's."
            )
        elif query.what != "quantile" and _PAST * self._end < furthest < np.inf and self._levels_off:
            warn(
                f"This asks past the data, which end at age {self._end:.6g}. The survival curve has levelled off "
                "by then and is taken to stay level, so any later wear-out is missed. Ask about earlier ages, or pass "
                "cure='1' if the rest truly never fail."
            )
        return values

    def review_mean(self, query: Query, values: np.ndarray) -> np.ndarray:
        """Warn if most of a mean life lies past the data."""
        end = self._end
        rows = np.flatnonzero(query.complete)[:: 1 + len(query.x) // 200]
        if query.what == "mean" and np.isinf(query.points).any() and len(rows):
            curves, some = self.family.curves(self.estimate[None], query.x[rows]), query.take(rows)
            if (some.area(curves, NEW + np.inf) > 2 * some.area(curves, np.maximum(some.ages, end))).any():
                warn(
                    f"Most of the mean life lies past age {end:.6g}, where the data end, so it rests on the assumed "
                    "tail. Give a horizon, or ask for a quantile."
                )
        return values

    @cached_property
    def _end(self) -> float:
        return float(self.last.max())

    @cached_property
    def _levels_off(self) -> bool:
        return bool(self._cumulative_hazards(self.x[:1], np.array([np.inf]))[0] < _NEVER)

    @cached_property
    def _edge(self) -> float:
        return float(self._cumulative_hazards(self.x, self.last).max())

    def _cumulative_hazards(self, x: np.ndarray, ages: np.ndarray) -> np.ndarray:
        blocks = caps.blocks(len(x), 64 + self.family.row_cost)
        each = [
            self.family.curves(self.estimate[None], x[rows]).between(NEW, ages[None, rows, None]) for rows in blocks
        ]
        return np.concatenate(each, axis=1).ravel()


def review_aliases(scaling: Scaling, query: Query) -> None:
    """Warn of rows that break a relation among the columns on which leaving one out relied."""
    if scaling.aliases is None:
        return
    broken = np.abs((query.x - scaling.centre) @ scaling.aliases) > 1e-4
    if broken.any():
        warn(
            f"The fit left out a redundant column, but in {name_rows(query.labels[broken.any(axis=1)])} it does not "
            "follow the others as it did in the data. The prediction takes its effect as 0, which the data do not show."
        )
