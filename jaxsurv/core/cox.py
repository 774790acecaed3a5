"""Cox's partial likelihood with delayed entry, weights and ties. Everything else is a derivative of it."""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
from jax import Array

from jaxsurv.core.newton import Newton, State, autodiff
from jaxsurv.core.product_limit import RiskSets, sum_at_risk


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

    def baseline_jumps(self, coef: Array) -> tuple[Array, Array]:
        """The jumps of the cumulative hazard at x = 0, and their variances with `coef` held fixed."""
        zero = jnp.zeros_like(self.weights)

        def jumps(extra: Array) -> Array:
            slope = jax.jvp(lambda e: self.log_denominators(self.log_risk(coef), e), (extra,), (zero + 1,))[1]
            return self.at_events(self.weights) * slope

        return jax.jvp(jumps, (zero,), (zero - 1,))

    def risk_set_means(self, coef: Array) -> Array:
        """The risk-weighted mean of x at each position, shape (n, p)."""
        return jax.jacfwd(lambda b: self.log_denominators(self.log_risk(b)))(coef)


def _efron(share: Array, tied: Array) -> Array:
    """The mean of log(1 - share * k / tied) over k = 0, ..., tied - 1, in closed form.

    Counts of any size cost the same, and a fractional count has a meaning.
    """
    top = tied / share
    bottom = top - tied
    large = bottom > 30  # there the gamma functions would cancel, and Stirling's series is exact enough

    def series(x: Array) -> Array:
        return (1 / 12 - (1 / 360 - 1 / (1260 * x**2)) / x**2) / x

    high, low = jnp.where(large, top, 2 * tied), jnp.where(large, bottom, tied)
    stirling = -(low + 0.5) * jnp.log1p(-tied / high) - tied + series(high) - series(low)
    top = jnp.where(large, tied, top)
    direct = jax.lax.lgamma(top + 1) - jax.lax.lgamma(top - tied + 1) - tied * jnp.log(top)
    return jnp.where(large, stirling, direct) / tied


_SOLVER = Newton(autodiff(lambda coef, likelihood: -likelihood(coef)), max_steps=100)


@jax.jit
def cox(likelihood: PartialLikelihood) -> State:
    """Maximise the partial likelihood. The state's derivatives are those of minus its logarithm."""
    return _SOLVER.run(jnp.zeros(likelihood.x.shape[1], likelihood.x.dtype), likelihood)
