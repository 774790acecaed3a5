"""The partial likelihoods of Cox, and of Fine and Gray, with delayed entry, weights and ties."""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax

from jaxsurv.core.backend import Array, add_arrays, constant, is_on_host, sum_by, xp
from jaxsurv.core.newton import Derivatives
from jaxsurv.core.risk_sets import RiskSets, censoring_influence, sum_at_risk, sum_while_at_risk, uncensored

_SHIFT, _PIECE = 10, 1024


class _Denominators(NamedTuple):
    """At each grid position, the events' mean log total risk, and its derivatives.

    Attributes:
        value: That mean. Efron's rule takes the failing rows out of the total one by one.
        total: The risk of the whole set.
        share: The part of it that fails.
        inverse: The mean of `total` over what is left of it; 1 without ties.
        square: The mean of the square of that.
    """

    value: Array
    total: Array
    share: Array
    inverse: Array
    square: Array

    @property
    def slope(self) -> Array:
        """The value's derivative by the share."""
        return (1 - self.inverse) / self.share

    @property
    def bend(self) -> Array:
        return (2 * self.inverse - self.square - 1) / self.share**2

    def second(self, total: Array | float, failing: Array | float) -> tuple[Array, Array]:
        """How the value's derivatives by the total and by the failing risk change as those two do."""
        mixed = (self.square - self.inverse) / self.share
        by_total, by_failing = mixed * failing - self.square * total, mixed * total + self.bend * failing
        return by_total / self.total**2, by_failing / self.total**2


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class PartialLikelihood:
    """The rows of a Cox model.

    Attributes:
        sets: Their risk sets.
        x: Covariates of shape (n, p).
        weights: Each row's weight.
        counts: The units in each row, which Efron's rule takes out of a tie one by one.
        efron: Whether to use that rule for ties; otherwise Breslow's.
        offset: What each row adds to its log risk, if anything.
    """

    sets: RiskSets
    x: Array
    weights: Array
    counts: Array
    efron: bool = field(default=True, metadata={"static": True})
    offset: Array | None = None

    def log_risk(self, coef: Array) -> Array:
        return self.x @ coef if self.offset is None else self.x @ coef + self.offset

    def at_events(self, values: Array) -> Array:
        """Sum `values` over the events at each grid position."""
        return sum_by(self._event_positions, values, len(self.sets.times) + 1)[..., :-1]

    @constant
    def _event_positions(self) -> Array:
        return xp.where(self.sets.event, self.sets.stop, len(self.sets.times))

    @constant
    def events(self) -> Array:
        """Their weight at each grid position."""
        return self.at_events(self.weights)

    def denominators(self, log_risk: Array, extra: Array | float = 0.0) -> _Denominators:
        """`extra` is added to the risk of the survivors."""
        risk, has_events = self.weights * xp.exp(log_risk), self.events > 0
        total = xp.where(has_events, sum_at_risk(self.sets, risk), 1) + extra
        share, one = xp.where(has_events, self.at_events(risk), 1) / total, xp.ones_like(total)
        if not self.efron:
            return _Denominators(xp.log(total), total, share, one, one)
        tied = self.at_events(self.counts)
        relief, inverse, square = (xp.where(tied > 1, part, 0) for part in _efron(share, xp.maximum(tied, 1)))
        return _Denominators(xp.log(total) + relief, total, share, 1 + inverse, 1 + square)

    def log_denominators(self, log_risk: Array, extra: Array | float = 0.0) -> Array:
        """At each position, the events' mean log total risk. `extra` is added to the risk of the survivors."""
        return self.denominators(log_risk, extra).value

    def of_log_risk(self, log_risk: Array, emphasis: Array | float = 1.0) -> Array:
        """The log partial likelihood, with each grid position's term multiplied by `emphasis`."""
        terms = self.at_events(self.weights * log_risk) - self.events * self.log_denominators(log_risk)
        return (emphasis * terms).sum()

    def __call__(self, coef: Array, emphasis: Array | float = 1.0) -> Array:
        return self.of_log_risk(self.log_risk(coef), emphasis)

    def while_at_risk(self, by_total: Array, by_failing: Array) -> Array:
        """For each row, `by_total` summed while it is at risk, and `by_failing` at its event. Positions are last."""
        at_exit = by_failing[..., self.sets.stop]
        at_event = xp.where(xp.broadcast_to(self.sets.event, at_exit.shape), at_exit, 0)
        return sum_while_at_risk(self.sets, by_total) + at_event

    def expected(self, log_risk: Array, sums: _Denominators, emphasis: Array | float = 1.0) -> Array:
        """The expected events of one unit of each row. Efron's rule spares a tied event some of its jump."""
        events = emphasis * self.events / sums.total
        return xp.exp(log_risk) * self.while_at_risk(events * sums.inverse, events * sums.slope)

    def moments(self, log_risk: Array) -> tuple[Array, Array]:
        """The sums of risk times x over those at risk and, for Efron's rule, those who fail: (p, positions)."""
        weighted = self.x.T * (self.weights * xp.exp(log_risk))[None]
        failing = self.at_events(weighted) if self.efron else xp.zeros((1, 1), weighted.dtype)
        return sum_at_risk(self.sets, weighted), failing

    def derivatives(self, coef: Array, emphasis: Array | float = 1.0) -> Derivatives:
        """The log partial likelihood with its gradient and Hessian, in a fraction of the time that autodiff takes."""
        log_risk, events = self.log_risk(coef), emphasis * self.events
        sums = self.denominators(log_risk)
        at_risk, failing = self.moments(log_risk)
        observed = xp.where(self.sets.event, self.weights, 0) * xp.broadcast_to(emphasis, events.shape)[self.sets.stop]
        expected = self.weights * self.expected(log_risk, sums, emphasis)
        hessian = _weighted_square(at_risk.T, events * sums.square / sums.total**2)
        if self.efron:
            mixed, bend = (events * part for part in sums.second(0.0, 1.0))
            cross = (failing * mixed[None]) @ at_risk.T
            hessian = hessian - cross - cross.T - (failing * bend[None]) @ failing.T
        hessian = hessian - _weighted_square(self.x, expected)
        return Derivatives(observed @ log_risk - events @ sums.value, (observed - expected) @ self.x, hessian)

    @constant
    def at_zero(self) -> Derivatives:
        return self.derivatives(xp.zeros(self.x.shape[1], self.x.dtype))

    def row_scores(self, coef: Array, emphasis: Array | float = 1.0) -> Array:
        """The derivative of the gradient by each row's weight: its score residual."""
        log_risk, events = self.log_risk(coef), (emphasis * self.events)[None]
        sums = self.denominators(log_risk)
        at_risk, failing = self.moments(log_risk)
        observed = xp.where(self.sets.event, xp.broadcast_to(emphasis, self.events.shape)[self.sets.stop], 0)
        by_total, by_failing = jax.tree.map(lambda part: part[None], sums).second(at_risk, failing)
        shifted = xp.exp(log_risk)[None] * self.while_at_risk(events * by_total, events * by_failing)
        means = self.risk_set_means(coef)[self.sets.stop]
        return (
            (observed - self.expected(log_risk, sums, emphasis))[:, None] * self.x
            - observed[:, None] * means
            - shifted.T
        )

    def baseline_jumps(self, coef: Array) -> tuple[Array, Array]:
        """The jumps of the cumulative hazard at x = 0, and their variances with `coef` held fixed."""
        sums = self.denominators(self.log_risk(coef))
        return self.events * sums.inverse / sums.total, self.events * sums.square / sums.total**2

    def jumps(self, coef: Array, extra: Array | float = 0.0) -> Array:
        """The jumps alone. `extra` is as for `log_denominators`."""
        sums = self.denominators(self.log_risk(coef), extra)
        return self.events * sums.inverse / sums.total

    def risk_set_means(self, coef: Array) -> Array:
        """The risk-weighted mean of x at each position, shape (n, p)."""
        log_risk = self.log_risk(coef)
        sums = self.denominators(log_risk)
        at_risk, failing = self.moments(log_risk)
        means = (at_risk * sums.inverse[None] + failing * sums.slope[None]) / sums.total[None]
        return xp.where((self.events > 0)[:, None], means.T, 0)


def _weighted_square(x: Array, weights: Array) -> Array:
    """xᵀ diag(weights) x. The host takes it in pieces that stay in the cache."""
    step = _PIECE if is_on_host() else len(x)
    pieces = (slice(at, at + step) for at in range(0, len(x), step))
    return add_arrays((x[piece] * weights[piece, None]).T @ x[piece] for piece in pieces)


def _efron(share: Array, tied: Array) -> tuple[Array, Array, Array]:
    """With r = 1 - share * k / tied, the means over k = 0, ..., tied - 1 of log r, of 1/r - 1 and of 1/r² - 1.

    They are in closed form, so counts of any size cost the same, and a fractional count has a meaning.
    """
    # The sums are differences of log-gamma functions and of their derivatives. All are moved up to where Stirling's
    # series is exact.
    top = tied / share
    high, low = top + _SHIFT, top - tied + _SHIFT

    def series(x: Array) -> tuple[Array, Array, Array]:
        y = 1 / x**2
        return (
            (1 / 12 - (1 / 360 - (1 / 1260 - (1 / 1680 - y / 1188) * y) * y) * y) / x,
            1 / (2 * x) - (1 / 12 - (1 / 120 - (1 / 252 - (1 / 240 - y / 132) * y) * y) * y) * y,
            y * ((1 / 6 - (1 / 30 - (1 / 42 - (1 / 30 - 5 * y / 66) * y) * y) * y) / x - 0.5),
        )

    log_ratio = -xp.log1p(-tied / high)
    logs, first, second = map(xp.subtract, series(high), series(low))
    logs, first, second = logs + (low + 0.5) * log_ratio - tied, first + log_ratio, tied / (high * low) - second
    moved = xp.ones_like(top)
    for step in range(_SHIFT):
        below, above = 1 / (low - step), 1 / (high - step)
        gap = tied * below * above
        moved, first, second = moved * (1 + tied * below), first + gap, second + gap * (below + above)
    return (logs - xp.log(moved)) / tied + xp.log1p(_SHIFT / top), first / share - 1, second * top / share - 1


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class SubdistributionLikelihood(PartialLikelihood):
    """Fine and Gray's, in which a unit that has failed of another cause stays at risk.

    Such a unit counts by the chance of being uncensored at the event, over that chance at its own exit. One factor
    belongs to the position and the other to the row, so all sums over risk sets stay cumulative sums.

    Attributes:
        after: The positions that follow each row's failure of another cause.
        censoring: The risk sets of censoring.
    """

    after: RiskSets
    censoring: RiskSets

    @constant
    def at_exit(self) -> Array:
        """The chance of being uncensored, for each row."""
        return uncensored(self.censoring, self.weights)

    @constant
    def at_position(self) -> Array:
        return self.at_events(self.weights * self.at_exit) / xp.where(self.events > 0, self.events, 1)

    def _sum_staying(self, values: Array) -> Array:
        """At each position, the weighted sum of each row of `values` over the units that stay at risk."""
        return self.at_position[None] * sum_at_risk(self.after, values / self.at_exit[None])

    def _while_staying(self, values: Array) -> Array:
        """For each unit that stays, the weighted sum of `values` over those positions."""
        shape = (*[1] * (values.ndim - 1), -1)
        return sum_while_at_risk(self.after, values * self.at_position.reshape(shape)) / self.at_exit.reshape(shape)

    def denominators(self, log_risk: Array, extra: Array | float = 0.0) -> _Denominators:
        return super().denominators(log_risk, extra + self._sum_staying((self.weights * xp.exp(log_risk))[None])[0])

    def while_at_risk(self, by_total: Array, by_failing: Array) -> Array:
        return super().while_at_risk(by_total, by_failing) + self._while_staying(by_total)

    def moments(self, log_risk: Array) -> tuple[Array, Array]:
        at_risk, failing = super().moments(log_risk)
        return at_risk + self._sum_staying(self.x.T * (self.weights * xp.exp(log_risk))[None]), failing

    def row_scores(self, coef: Array, emphasis: Array | float = 1.0) -> Array:
        """They include how the row moves the estimate of censoring."""
        risk, x = (self.weights * xp.exp(self.log_risk(coef)))[None], self.x.T
        jumps, means = (emphasis * self.jumps(coef))[None], self.risk_set_means(coef).T
        by_exit = risk * (x * self._while_staying(jumps) - self._while_staying(jumps * means))
        by_position = jumps * (means * self._sum_staying(risk) - self._sum_staying(x * risk))
        shares = self.weights * self.sets.event / xp.where(self.events > 0, self.events, 1)[self.sets.stop]
        slopes = by_exit + by_position[:, self.sets.stop] * shares[None]
        return super().row_scores(coef, emphasis) + censoring_influence(self.censoring, self.weights, slopes).T
