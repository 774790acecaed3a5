"""A share of units that never fail, beside others whose lifetimes follow an AFT kernel."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax

from jaxsurv.core.backend import Array, xp
from jaxsurv.core.fitting.newton import Derivatives
from jaxsurv.core.likelihood import Lifetime
from jaxsurv.core.regression.chain import Levels, RowDerivatives
from jaxsurv.core.regression.kernel_regression import Kernel
from jaxsurv.core.rows import Rows
from jaxsurv.core.special import log_sigmoid


class CureLifetime(NamedTuple):
    """The `Lifetime` that is infinite with these log odds, and otherwise that of the `susceptible`."""

    susceptible: Lifetime
    log_odds: Array

    def log_tails(self, time: Array) -> tuple[Array, Array]:
        below, above = self.susceptible.log_tails(time)
        below, odds = below + log_sigmoid(-self.log_odds), xp.broadcast_to(self.log_odds, above.shape)
        late = xp.logaddexp(odds, above) + log_sigmoid(-self.log_odds)
        return below, xp.where(below < -1, xp.log1p(-xp.exp(xp.minimum(below, -1))), late)

    def log_density(self, time: Array) -> Array:
        return self.susceptible.log_density(time) + log_sigmoid(-self.log_odds)

    def hazard(self, time: Array) -> Array:
        return xp.exp(self.log_density(time) - self.log_tails(time)[1])


@jax.tree_util.register_static
@dataclass(frozen=True)
class CureAFT(Kernel):
    """The mixture cure model on any AFT kernel as its `base`, with the log odds of cure as a last predictor."""

    base: Any

    @property
    def family(self) -> str:
        return self.base.family

    @property
    def predictors(self) -> tuple[str, ...]:
        return (*self.base.predictors, "cure")

    @property
    def baseline_size(self) -> int:
        return self.base.baseline_size

    @property
    def chunk(self) -> int:  # type: ignore[override]
        return self.base.chunk

    @property
    def sketch_rows(self) -> float:  # type: ignore[override]
        return self.base.sketch_rows

    def levels(self, baseline: Array) -> Levels | None:
        return self.base.levels(baseline)

    def log_spread(self, baseline: Array) -> Derivatives:
        return self.base.log_spread(baseline)

    def roughness(self, params: Array) -> Derivatives:
        return self.base.roughness(params)

    def displace(self, params: Array, change: Array) -> Array:
        return self.base.displace(params, change)

    def lifetime_at(self, baseline: Array, predictors: Sequence[Array]) -> CureLifetime:
        return CureLifetime(self.base.lifetime_at(baseline, predictors[:-1]), predictors[-1])

    def start_at(self, rows: Rows, offset: Array | float) -> tuple[Sequence[Array], Array]:
        failures = xp.where(xp.isfinite(rows.upper), rows.weights, 0)
        intercepts, baseline = self.base.start_at(rows.with_weights(failures + 0.05 * rows.weights), offset)
        cured = xp.clip(0.8 * (1 - failures.sum() / rows.weights.sum()), 0.02, 0.98)
        return [*intercepts, xp.log(cured / (1 - cured))], baseline

    def prepare_times(self, rows: Rows) -> Any:
        return self.base.prepare_times(rows), xp.isinf(rows.upper)

    def row_derivatives(self, levels: Any, predictors: Sequence[Array], times: Any) -> RowDerivatives:
        """Those of the base, each times the chance that the unit is susceptible, given what was seen of it."""
        rows, log_odds = self.base.row_derivatives(levels, predictors[:-1], times[0]), predictors[-1]
        log_rest, gain = log_sigmoid(-log_odds), xp.where(times[1][None], -log_sigmoid(rows.value - log_odds), 0)
        rest, share = xp.exp(log_rest), xp.exp(-gain)
        varied = [share * (1 - share) * slope for slope in rows.slopes]
        curvatures = [
            [share * second + varied[i] * rows.slopes[j] for j, second in enumerate(seconds)]
            for i, seconds in enumerate(rows.curvatures)
        ]
        cured = RowDerivatives(
            log_rest + xp.where(gain > 30, log_odds + xp.log1p(share), rows.value + gain),
            [*(share * slope for slope in rows.slopes), rest - share],
            [*curvatures, [*(-each for each in varied), share * (1 - share) - rest * (1 - rest)]],
        )
        if not rows.tables:
            return cured
        (gradient, *crosses), *others = rows.factors  # in a mixture, only the first table enters the gradient
        first = [share * cross + each * gradient for cross, each in zip(crosses, varied, strict=True)]
        factors = [
            [share * gradient, *first, -share * (1 - share) * gradient],
            *([None, *(share * cross for cross in own[1:]), None] for own in others),
        ]
        bend = share * rows.bend + share * (1 - share) * gradient**2
        return cured._replace(tables=rows.tables, factors=factors, bend=bend)


def without_cure(kernel: Any) -> Any:
    """The kernel of the units that can fail."""
    return kernel.base if isinstance(kernel, CureAFT) else kernel
