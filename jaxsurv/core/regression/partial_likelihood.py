"""Cox's partial likelihood with delayed entry, weights and ties. The baseline and residuals are its derivatives."""

import math
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
from jax import Array

from jaxsurv.core.fitting.newton import Derivatives, Newton, State
from jaxsurv.core.nonparametric.risk_sets import RiskSets, sum_at_risk

_SHIFT = 10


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
        return jnp.zeros_like(values).at[self.sets.stop].add(jnp.where(self.sets.event, values, 0))

    def log_denominators(self, log_risk: Array, extra: Array | float = 0.0) -> Array:
        """At each position, the events' mean log total risk. `extra` is added to the risk of the survivors."""
        risk, has_events = self.weights * jnp.exp(log_risk), self.at_events(self.weights) > 0
        failing = jnp.where(has_events, self.at_events(risk), 1)
        total = jnp.where(has_events, sum_at_risk(self.sets, risk), 1) + extra
        if not self.efron:
            return jnp.log(total)
        tied = self.at_events(self.counts)
        return jnp.log(total) + jnp.where(tied > 1, _efron(failing / total, jnp.maximum(tied, 1)), 0)

    def of_log_risk(self, log_risk: Array, emphasis: Array | float = 1.0) -> Array:
        """The log partial likelihood, with each grid position's term multiplied by `emphasis`."""
        terms = self.at_events(self.weights * log_risk) - self.at_events(self.weights) * self.log_denominators(log_risk)
        return (emphasis * terms).sum()

    def __call__(self, coef: Array, emphasis: Array | float = 1.0) -> Array:
        return self.of_log_risk(self.log_risk(coef), emphasis)

    def derivatives(self, coef: Array, emphasis: Array | float = 1.0) -> Derivatives:
        """The same with its gradient and Hessian, in a fraction of the code and the time that autodiff takes."""
        sets, x, log_risk = self.sets, self.x, self.log_risk(coef)
        risk = self.weights * jnp.exp(log_risk)
        moments = jnp.concatenate([risk[None], x.T * risk[None]])
        at_events = jax.vmap(self.at_events)(jnp.concatenate([self.weights[None], self.counts[None], moments]))
        at_risk = jax.vmap(sum_at_risk, (None, 0))(sets, moments)
        has_events, tied, events = at_events[0] > 0, at_events[1], emphasis * at_events[0]
        total = jnp.where(has_events, at_risk[0], 1)
        share, mean = jnp.where(has_events, at_events[2], 1) / total, at_risk[1:] / total[None]
        drift = at_events[3:] / total[None] - share[None] * mean  # the gradient of the failing rows' share of the risk
        relief, slope, bend = _efron_derivatives(share, tied) if self.efron else jnp.zeros((3, len(x)), x.dtype)

        own = jnp.where(sets.event, self.weights, 0) * jnp.broadcast_to(emphasis, tied.shape)[sets.stop]
        spent = jnp.pad(jnp.cumsum(events * (1 - slope * share) / total), (1, 0))
        spared = jnp.where(sets.event, (events * slope / total)[sets.stop], 0)
        expected = risk * (spent[sets.stop + 1] - spent[sets.start] + spared)
        pull = drift * (events * slope)[None]
        hessian = (mean * events[None] + pull) @ mean.T + (mean * (events * slope)[None]) @ drift.T
        hessian -= (drift * (events * bend)[None]) @ drift.T + (x.T * expected[None]) @ x
        gradient = own @ x - mean @ events - pull.sum(1)
        return Derivatives(own @ log_risk - events @ (jnp.log(total) + relief), gradient, hessian)

    def baseline_jumps(self, coef: Array) -> tuple[Array, Array]:
        """The jumps of the cumulative hazard at x = 0, and their variances with `coef` held fixed."""
        zero = jnp.zeros_like(self.weights)
        return jax.jvp(lambda extra: self.jumps(coef, extra), (zero,), (zero - 1,))

    def jumps(self, coef: Array, extra: Array | float = 0.0) -> Array:
        """The jumps alone. `extra` is as for `log_denominators`."""
        zero = jnp.zeros_like(self.weights)
        slope = jax.jvp(lambda e: self.log_denominators(self.log_risk(coef), e), (zero + extra,), (zero + 1,))[1]
        return self.at_events(self.weights) * slope

    def risk_set_means(self, coef: Array) -> Array:
        """The risk-weighted mean of x at each position, shape (n, p)."""
        return jax.jacfwd(lambda b: self.log_denominators(self.log_risk(b)))(coef)


def _efron(share: Array, tied: Array) -> Array:
    """The mean of log(1 - share * k / tied) over k = 0, ..., tied - 1, in closed form.

    Counts of any size cost the same, and a fractional count has a meaning.
    """
    # The sum is a difference of two log-gamma functions. Both are moved up to where Stirling's series is exact.
    top = tied / share
    high, low = top + _SHIFT, top - tied + _SHIFT

    def series(x: Array) -> Array:
        y = 1 / x**2
        return (1 / 12 - (1 / 360 - (1 / 1260 - (1 / 1680 - y / 1188) * y) * y) * y) / x

    stirling = -(low + 0.5) * jnp.log1p(-tied / high) - tied + series(high) - series(low)
    moved = jnp.log(math.prod(1 + tied / (low - step) for step in range(_SHIFT)))
    return (stirling - moved) / tied + jnp.log1p(_SHIFT / top)


def _efron_derivatives(share: Array, tied: Array) -> tuple[Array, ...]:
    """Efron's term and its first two derivatives by the share; 0 where no events are tied."""
    ones = jnp.ones_like(share)

    def with_slope(at: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda point: _efron(point, jnp.maximum(tied, 1)), (at,), (ones,))

    (value, slope), (_, bend) = jax.jvp(with_slope, (share,), (ones,))
    return tuple(jnp.where(tied > 1, part, 0) for part in (value, slope, bend))


_SOLVER = Newton(lambda coef, likelihood: likelihood.derivatives(coef).times(-1), max_steps=100)


@jax.jit
def cox(likelihood: PartialLikelihood) -> State:
    """Maximise the partial likelihood. The state's derivatives are those of minus its logarithm."""
    return _SOLVER.run(jnp.zeros(likelihood.x.shape[1], likelihood.x.dtype), likelihood)
