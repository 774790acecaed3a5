"""What Cox's model shares with the likelihood models: predictors that are sums of terms, and a prior on those."""

from jaxsurv.core.backend import Array, is_on_host, xp
from jaxsurv.core.fitting.model import Model
from jaxsurv.core.fitting.newton import Derivatives, quadratic
from jaxsurv.core.regression.frailty import GroupEffects
from jaxsurv.core.regression.layout import Layout, dot
from jaxsurv.core.rows import Inputs


class LinearModel(Model):
    """Its subclasses have these three fields, which `Regression` describes."""

    layout: Layout
    precision: Array | None
    effects: GroupEffects | None

    def predictors(self, params: Array, inputs: Inputs) -> list[Array]:
        """Many draws go in as `params` of shape (draws, 1, 1, size), with `x` of shape (1, rows, 1, columns)."""
        layout, values = self.layout, []
        for name in layout.names:
            value = dot(inputs.x[..., layout.columns[name]], params[..., layout.slopes(name)])
            values.append(value + params[..., layout.params[name].start] if layout.intercepts else value)
        return values if inputs.offset is None else [values[0] + inputs.offset, *values[1:]]

    def frailty(self, params: Array, group: Array) -> tuple[Array, Array | None]:
        """Each row's group effect; and the standard deviation around it, which is 0 in a known group.

        On the host that is None if all groups are known.
        """
        assert self.effects is not None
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
        if (unit := self.log_unit(params)) is None:
            return quadratic(self.precision, params).placed(slice(0, len(params)), size)
        units = self._units(unit)
        value, gradient, hessian = quadratic(self.precision * xp.outer(units, units), params)
        pull = xp.where(xp.arange(len(params)) < self.layout.params["log_scale"].start, gradient, 0)
        square = pull @ params
        cross = xp.outer(2 * pull - square * unit.gradient, unit.gradient)
        whole = Derivatives(value, gradient - square * unit.gradient, hessian - cross - cross.T - square * unit.hessian)
        return whole.placed(slice(0, len(params)), size)

    def log_unit(self, params: Array) -> Derivatives | None:
        """The log of an AFT model's scale at mean covariates."""
        return None

    def prior_units(self, params: Array) -> Array:
        """What each parameter is multiplied by before the `precision` applies to it."""
        unit = self.log_unit(params)
        return xp.ones_like(params) if unit is None else self._units(unit)

    def _units(self, unit: Derivatives) -> Array:
        return xp.where(xp.arange(len(unit.gradient)) < self.layout.params["log_scale"].start, xp.exp(-unit.value), 1)
