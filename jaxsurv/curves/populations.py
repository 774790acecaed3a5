"""The curve of a population from those of its units, which are pooled where they are nearly the same."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from jaxsurv import caps
from jaxsurv.curves.family import CurveFamily
from jaxsurv.curves.smooth import AREA_COST, FAR, NEW, NO_DISCOUNT, Curves, first_reaching, present_value, searching
from jaxsurv.curves.steps import MixedSteps, TableCurves
from jaxsurv.tables.merging import distinct_rows, even_order

_FINEST, _COARSEST = 0.01, 0.4  # the width of a class, in log hazard

_ERROR_NODES = {1: 5, 2: 4}  # along each of a group's errors, by their number

_EXACT_AREA = 2_000_000  # units times steps; beyond this the area under a table's average comes from midpoints
_MIDPOINTS = 256
_LEAST_DRAWS = 4  # at a time: some curves take a lone estimate on a finer grid than they take draws
_RISK_COST = 128  # numbers on the way to a unit's relative risks, whatever the draws


def pool(
    x: np.ndarray, weights: np.ndarray, features: np.ndarray, most: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each class's mean of `x` and its weight, and the class of each unit. There are `most`, if that is precise enough.

    `features` are as `CurveFamily.features` gives them. Since predictors are linear in `x`, a class at its mean moves
    with the coefficients as its units do.
    """
    width = _FINEST
    while True:
        first, member = distinct_rows(list(np.round(features / width).T))
        if len(first) <= most or width >= _COARSEST:
            break
        width *= 1.4
    totals = np.bincount(member, weights)
    deviations = x - x[first][member]  # so that a stratum's number stays whole
    means = np.array([np.bincount(member, weights * column) for column in deviations.T]) / totals
    return x[first] + means.T, totals, member


def over_errors(
    estimates: np.ndarray, errors: np.ndarray | None, counts: dict[int, int] = _ERROR_NODES
) -> Iterator[tuple[np.ndarray, float]]:
    """Nodes and weights that average over what is not known of the known groups' effects.

    Each row of `errors` changes an estimate by one standard normal error in all groups. A fit's estimate has them at 0.
    A draw holds its own, with mean square 1, and so has nothing left to average over.
    """
    if errors is None:
        yield estimates, 1.0
        return
    held = (estimates[:, errors.any(axis=0)] ** 2).mean(axis=1, keepdims=True)
    left = np.sqrt((1 - held).clip(0))
    nodes, weights = np.polynomial.hermite_e.hermegauss(counts.get(len(errors), 3))
    for picks in map(list, np.ndindex(*[len(nodes)] * len(errors))):
        yield estimates + left * (nodes[picks] @ errors), float(np.prod(weights[picks] / weights.sum()))


@dataclass(frozen=True)
class Population:
    """Units with encoded covariates `x`, under each row of `estimates`. Arrays have an axis of one row.

    Many draws may be evaluated on `classes` of like units, each with its weight, in place of the units themselves.
    `errors` are as for `over_errors`. The units were seen no younger than the `first_entry`, so a curve from a later
    age thins them out only from then on.
    """

    family: CurveFamily
    estimates: np.ndarray
    x: np.ndarray
    weights: np.ndarray
    classes: Callable[[], tuple[np.ndarray, np.ndarray]] | None = None
    errors: np.ndarray | None = None
    first_entry: float = 0.0

    def evaluate(self, method: Callable[..., np.ndarray], *arrays: np.ndarray) -> np.ndarray:
        """A method of this class. The classes give only how each draw differs from a middle one."""
        if self.classes is None or len(self.estimates) < 3 or len(self.classes()[0]) > len(self.x) / 2:
            return self.in_parts(method, *arrays)
        x, weights = self.classes()
        rough = replace(self, x=x, weights=weights, classes=None).in_parts(method, *arrays)
        if _are_central_differences(self.estimates):
            return rough
        middle = even_order(self.estimates)[:1]
        own = (a[middle] if len(a) > 1 else a for a in arrays)
        exact = replace(self, estimates=self.estimates[middle]).in_parts(method, *own)
        with np.errstate(divide="ignore", invalid="ignore"):
            correction = exact / rough[middle]
        return rough * np.where(np.isfinite(correction) & (correction > 0), correction, 1)

    def in_parts(self, method: Callable[..., np.ndarray], *arrays: np.ndarray) -> np.ndarray:
        """A method of this class, for as few draws at a time as let all the units go together.

        A step curve's table is then built once for each draw, however many units there are.
        """
        points = max((a.shape[2] for a in arrays), default=1)
        cost = len(self.x) * (1 if self._shares_tables else 2 * points + self.family.row_cost)
        count = len(self.estimates)
        results = []
        parts = min(-(-count * cost // caps.BLOCK), count // _LEAST_DRAWS)
        for draws in np.array_split(np.arange(count), max(parts, 1)):
            part = replace(self, estimates=self.estimates[draws])
            values = method(part, *(a[draws] if len(a) > 1 else a for a in arrays))
            results.append(np.broadcast_to(values, (len(part.estimates), *values.shape[1:])))
        return np.concatenate(results)

    def mean(
        self, of: Callable[[Curves], np.ndarray], given: np.ndarray, cost: int, alive_at: np.ndarray | None = None
    ) -> np.ndarray:
        """The mean of a function of the units' curves, among those that can start at `given`, or are `alive_at`."""
        total, present, since = np.zeros((1, 1, 1)), np.zeros((1, 1, 1)), np.minimum(given, self.first_entry)
        for curves, counts in self._in_blocks(cost):
            weights = counts[None, :, None]
            if alive_at is not None:
                weights = weights * curves.alive(since, np.maximum(alive_at, since))
            elif given.any():
                weights = weights * curves.starting(since, given)
            total = total + (np.where(weights > 0, of(curves), 0) * weights).sum(axis=1, keepdims=True)
            present = present + weights.sum(axis=1, keepdims=True)
        return total / np.where(present > 0, present, np.nan)

    @property
    def _shares_tables(self) -> bool:
        """Whether a unit's curve is a baseline's table and one relative risk, as under Cox's model."""
        return bool(self.family.features) and isinstance(self.some_curves, TableCurves | MixedSteps)

    def _in_blocks(self, cost: int) -> Iterator[tuple[Curves, np.ndarray]]:
        """The curves and weights of some units at a time, which need `cost` numbers each for a draw.

        Tables take as long for few units as for many, and a frailty's effects for few draws as for many. So both
        are made for large blocks, which are then cut smaller.
        """
        draws, shares_tables = len(self.estimates), self._shares_tables
        row_cost = self.family.row_cost
        for block in caps.blocks(len(self.x), max(draws, _RISK_COST) if shares_tables else draws * (cost + row_cost)):
            for estimates, share in over_errors(self.estimates, self.errors):
                curves, weights = self.family.curves(estimates, self.x[block]), share * self.weights[block]
                if shares_tables and isinstance(curves, TableCurves | MixedSteps):
                    for rows in caps.blocks(len(weights), draws * (cost + row_cost)):
                        yield curves.take(rows), weights[rows]
                else:
                    yield curves, weights

    def between(self, given: np.ndarray, times: np.ndarray) -> np.ndarray:
        def both(curves: Curves) -> np.ndarray:
            cumulative = curves.between(given, times)
            return np.concatenate([-np.expm1(-cumulative), np.exp(-cumulative)], axis=2)

        failed, left = np.split(self.mean(both, given, 2 * times.shape[2]), 2, axis=2)
        with np.errstate(divide="ignore", invalid="ignore"):  # each is precise where it is small
            return np.where(failed < 0.5, -np.log1p(-failed), -np.log(left))

    def alive(self, given: np.ndarray, times: np.ndarray) -> np.ndarray:
        return self.mean(lambda curves: curves.alive(given, times), given, times.shape[2])

    def hazard(self, given: np.ndarray, times: np.ndarray) -> np.ndarray:
        return self.mean(lambda curves: curves.hazard(times), given, times.shape[2], alive_at=times)

    @searching()
    def inverse(self, given: np.ndarray, levels: np.ndarray) -> np.ndarray:
        medians = self.some_curves.inverse(NEW, NEW + 0.1)
        finite = medians[np.isfinite(medians)]
        unit = np.median(finite) if len(finite) else 1
        if unit == 0:
            unit = 1
        ages = given + unit * np.r_[1 / FAR[::-1], 1, FAR]
        goals = levels * (1 - 1e-12)
        crossings = first_reaching(lambda times: self.between(given, times), goals, ages, self.between(given, ages))
        crossings = np.where(self.between(given, given) >= goals, given, crossings)  # by events at time 0
        is_never = np.isinf(crossings)
        if np.isinf(levels).any():  # the mean survival underflows, though some unit's never reaches 0
            last = self.mean(lambda curves: curves.inverse(given, np.full((1, 1, 1), np.inf)), given, 1)
            is_never |= np.isinf(levels) & np.isinf(last)
        return np.where(levels == 0, given, np.where(is_never, np.inf, crossings))

    def area(self, given: np.ndarray, horizon: np.ndarray, rate: np.ndarray) -> np.ndarray:
        """Discounted at `rate`."""

        def of_unit(curves: Curves) -> np.ndarray:
            return curves.discounted_area(given, horizon, rate) if rate.any() else curves.area(given, horizon)

        first = self.some_curves
        steps = first.tables[0].times if isinstance(first, TableCurves) else first.steps()
        if steps is None:
            return self.mean(of_unit, given, AREA_COST)
        if len(self.x) * len(steps) * (1 if len(self.estimates) < 3 else 200) <= _EXACT_AREA:
            return self.mean(of_unit, given, len(steps))
        shares = np.linspace(0, 1, _MIDPOINTS // 2 + 1)
        reached = steps[(steps >= given.min()) & (steps <= horizon.max())]
        inside = np.quantile(reached, shares) if len(reached) else np.zeros(1)
        edges = np.unique(np.r_[inside, given.min() + shares * (horizon.max() - given.min())])
        edges = np.clip(edges[None, None], given, horizon)
        survival = np.exp(-self.between(given, (edges[..., 1:] + edges[..., :-1]) / 2))
        return (survival * np.diff(present_value(edges - given, rate))).sum(axis=2, keepdims=True)

    @cached_property
    def some_curves(self) -> Curves:
        return self.family.curves(self.estimates[:1], self.x[:: 1 + len(self.x) // 64])

    def end(self) -> np.ndarray:
        """The population's curve is known only as far as all its units' are."""
        blocks = caps.blocks(len(self.x), len(self.estimates) * (1 + self.family.row_cost))
        ends = [self.family.curves(self.estimates, self.x[block]).end().min(axis=1, keepdims=True) for block in blocks]
        return np.min(np.broadcast_arrays(*ends), axis=0)


def _are_central_differences(estimates: np.ndarray) -> bool:
    """Whether the second half mirrors the first about one centre, so that only their differences will be used."""
    half, is_odd = divmod(len(estimates), 2)
    if is_odd:
        return False
    with np.errstate(invalid="ignore"):
        sums = estimates[:half] + estimates[half:]
        return np.allclose(sums, sums[:1], 1e-12, 1e-14)


@dataclass(frozen=True)
class PopulationCurves(Curves):
    """One population for each row."""

    populations: list[Population]

    def between(self, given: np.ndarray, times: np.ndarray) -> np.ndarray:
        return self._each(Population.between, given, times)

    def alive(self, given: np.ndarray, times: np.ndarray) -> np.ndarray:
        return self._each(Population.alive, given, times)

    def hazard(self, times: np.ndarray) -> np.ndarray:
        return self.hazard_from(NEW, times)

    def hazard_from(self, given: np.ndarray, times: np.ndarray) -> np.ndarray:
        return self._each(Population.hazard, given, times)

    def inverse(self, given: np.ndarray, levels: np.ndarray) -> np.ndarray:
        return self._each(Population.inverse, given, levels)

    def area(self, given: np.ndarray, horizon: np.ndarray) -> np.ndarray:
        return self.discounted_area(given, horizon, NO_DISCOUNT)

    def discounted_area(self, given: np.ndarray, horizon: np.ndarray, rate: np.ndarray) -> np.ndarray:
        return self._each(Population.area, given, horizon, rate)

    def end(self) -> np.ndarray:
        return self._each(Population.end)

    def steps(self) -> np.ndarray | None:
        return self.populations[0].some_curves.steps()

    def _each(self, method: Callable[..., np.ndarray], *arrays: np.ndarray) -> np.ndarray:
        rows = [
            population.evaluate(method, *(a[:, [row]] if a.shape[1] > 1 else a for a in arrays))
            for row, population in enumerate(self.populations)
        ]
        return np.concatenate(np.broadcast_arrays(*rows), axis=1)
