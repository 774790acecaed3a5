"""The Weibull whose shape is known, so that only its location is estimated."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import jax

from jaxsurv.core.aft.families import AcceleratedLifetime, ParametricAFT
from jaxsurv.core.backend import Array, PyTree, xp
from jaxsurv.core.likelihood import Rows
from jaxsurv.core.regression.derivatives import RowDerivatives


@jax.tree_util.register_static
@dataclass(frozen=True)
class KnownShape(ParametricAFT):
    """Its parameters are the intercept and the coefficients."""

    shape: float = 1.0

    @property
    def predictors(self) -> tuple[str, ...]:
        return ("location",)

    def lifetime_at(self, baseline: Array, predictors: Sequence[Array]) -> AcceleratedLifetime:
        return super().lifetime_at(baseline, self._with_log_scale(predictors[0]))

    def start_at(self, rows: Rows) -> tuple[Sequence[Array], Array]:
        """The maximum without covariates, as if all units were seen from new and failed in mid-interval."""
        failed = xp.isfinite(rows.upper)
        time = xp.where(failed, (rows.lower + rows.upper) / 2, rows.lower)
        if rows.offset is not None:
            time = time * xp.exp(-rows.offset)
        longest = time.max()
        ratio = rows.weights @ (time / longest) ** self.shape / xp.where(failed, rows.weights, 0).sum()
        return [xp.log(longest) + xp.log(ratio) / self.shape], xp.zeros(0, time.dtype)

    def row_derivatives(self, levels: None, predictors: Sequence[Array], times: PyTree) -> RowDerivatives:
        rows = super().row_derivatives(levels, self._with_log_scale(predictors[0]), times)
        return rows._replace(slopes=rows.slopes[:1], curvatures=rows.curvatures[:1])

    def _with_log_scale(self, location: Array) -> list[Array]:
        return [location, xp.full_like(location, -math.log(self.shape))]
