"""Fine and Gray's partial likelihood, in which a unit that failed of another cause stays at risk."""

from dataclasses import dataclass
from typing import Any

import jax

from jaxsurv.core.backend import Array, constant, xp
from jaxsurv.core.censoring import censoring_influence, uncensored
from jaxsurv.core.regression.partial_likelihood import Denominators, PartialLikelihood
from jaxsurv.core.risk_sets import RiskSets, sum_at_risk, sum_while_at_risk


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class SubdistributionLikelihood(PartialLikelihood):
    """Such a unit counts by the chance of being uncensored at the event, over that chance at its own exit.

    One factor belongs to the position and the other to the row, so all sums over risk sets stay cumulative sums.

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

    def denominators(self, log_risk: Array, extra: Array | float = 0.0) -> Denominators:
        return super().denominators(log_risk, extra + self._sum_staying((self.weights * xp.exp(log_risk))[None])[0])

    def while_at_risk(self, by_total: Array, by_failing: Array) -> Array:
        return super().while_at_risk(by_total, by_failing) + self._while_staying(by_total)

    def moments(self, log_risk: Array) -> tuple[Array, Any]:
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
