"""What Cox's model shares with the likelihood models: predictors that are sums of terms, and a prior on those."""

from typing import Any

from jaxsurv.core.backend import Array, is_on_host, xp
from jaxsurv.core.fitting.model import Model
from jaxsurv.core.fitting.newton import Derivatives, quadratic
from jaxsurv.core.regression.frailty import GroupEffects
from jaxsurv.core.regression.layout import Layout, dot


class LinearModel(Model):
    """Its subclasses have these three fields, which `Regression` describes."""

    layout: Layout
    precision: Array | None
    effects: GroupEffects | None

    def column(self, x: Array, name: str) -> Any:
        """The "offset", "stratum" or "group" of each row; 0 if there is no such column."""
        at = self.layout.columns[name]
        return x[..., at.start] if at.stop > at.start else xp.zeros(x.shape[:-1], x.dtype)

    def predictors(self, params: Array, x: Array) -> list[Array]:
        """Many draws go in as `params` of shape (draws, 1, 1, size), with `x` of shape (1, rows, 1, columns)."""
        layout, values = self.layout, []
        for name in layout.names:
            value = dot(x[..., layout.columns[name]], params[..., layout.slopes(name)])
            values.append(value + params[..., layout.params[name].start] if layout.intercepts else value)
        return [values[0] + self.column(x, "offset"), *values[1:]] if layout.has_offset else values

    def frailty(self, params: Array, x: Array) -> tuple[Array, Array | None]:
        """Each row's group effect; and the standard deviation around it, which is 0 in a known group.

        On the host that is None if all groups are known.
        """
        assert self.effects is not None
        group = xp.round(self.column(x, "group")).astype(int)
        shift = xp.where(group >= 0, self.effects.of(params, xp.maximum(group, 0)), 0)
        if is_on_host() and (group >= 0).all():
            return shift, None
        return shift, xp.where(group >= 0, 0, xp.abs(params[..., self.layout.size]))

    def prior(self, params: Array) -> Derivatives | None:
        """A prior on the location of an AFT model counts in units of its scale.

        Otherwise many columns could pass through all the failures, while the scale fell to 0.
        """
        if self.precision is None:
            return None
        size, params = len(params), params[: self.layout.size]
        if "log_scale" not in self.layout.names:
            return quadratic(self.precision, params).placed(slice(0, len(params)), size)
        position, at = xp.arange(len(params)), self.layout.params["log_scale"].start
        value, gradient, hessian = quadratic(self.precision * xp.outer(*[self.prior_units(params)] * 2), params)
        pull, axis = xp.where(position < at, gradient, 0), (position == at).astype(params.dtype)
        cross = xp.outer(2 * pull - (pull @ params) * axis, axis)
        whole = Derivatives(value, gradient - (pull @ params) * axis, hessian - cross - cross.T)
        return whole.placed(slice(0, len(params)), size)

    def prior_units(self, params: Array) -> Array:
        """What each parameter is multiplied by before the `precision` applies to it."""
        if "log_scale" not in self.layout.names:
            return xp.ones_like(params)
        at = self.layout.params["log_scale"].start
        return xp.where(xp.arange(len(params)) < at, xp.exp(-params[at]), 1)
