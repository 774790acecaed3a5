"""What a likelihood model provides."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

from jaxsurv.core.backend import Array, xp
from jaxsurv.core.fitting.newton import Derivatives, autodiff
from jaxsurv.core.likelihood import Lifetime
from jaxsurv.core.rows import Inputs, Rows, sum_chunks


class Model(ABC):
    """A family of lifetimes indexed by one parameter vector. Subclasses are pytrees."""

    @abstractmethod
    def lifetime(self, params: Array, x: Array) -> Lifetime:
        """The lifetimes of units with covariates `x`, shape (..., p)."""

    @abstractmethod
    def start(self, rows: Rows) -> Array:
        """Parameters from which to start the solver."""

    def lifetime_of(self, params: Array, inputs: Inputs) -> Lifetime:
        """`lifetime`, for a model that reads strata, groups or an offset too."""
        return self.lifetime(params, inputs.x)

    def derivatives(self, params: Array, data: Any) -> Derivatives:
        """The weighted log-likelihood of `prepare(rows)`, with its gradient and Hessian. By default, autodiff."""

        def chunk(rows: Rows) -> Derivatives:
            return autodiff(lambda at: rows.weights @ self.row_log_likelihood(at, rows))(params)

        return sum_chunks(chunk, data, 1024, data.mesh)

    def prepare(self, rows: Rows) -> Any:
        """Do once the work on the rows that does not depend on the parameters."""
        return rows

    def sketch(self, data: Any) -> Callable[[Array], Derivatives] | None:
        """A quicker, less precise `derivatives`, with which an estimator nears each maximum on a path of penalties."""
        return None

    def roughness(self, params: Array) -> Any:
        """What the penalty multiplies: a scalar, or its `Derivatives` to spare autodiff the work."""
        return Derivatives(xp.zeros((), params.dtype), xp.zeros_like(params), xp.diag(xp.zeros_like(params)))

    def prior(self, params: Array) -> Derivatives | None:
        """Minus the log of a fixed prior, which is taken from the log-likelihood besides the penalty."""
        return None

    def lower_bounds(self, params: Array) -> Array | None:
        """The least value of each parameter, or None if all are free."""
        return None

    def displace(self, params: Array, change: Array) -> Array:
        """Valid parameters that equal `params + change` to first order."""
        lower = self.lower_bounds(params)
        return params + change if lower is None else xp.maximum(params + change, lower)

    def row_log_likelihood(self, params: Array, rows: Rows) -> Array:
        """Each row's log-likelihood, unweighted and by the plain route."""
        return rows.log_likelihood(self.lifetime_of(params, rows.inputs))


def roughness_of(model: Model, params: Array) -> Derivatives:
    rough = model.roughness(params)
    return rough if isinstance(rough, Derivatives) else autodiff(model.roughness)(params)


def penalty_of(model: Model, params: Array, penalty: Array | float) -> Derivatives:
    """All that is taken from the log-likelihood: `penalty` times the roughness, and the prior."""
    rough, prior = roughness_of(model, params).times(penalty), model.prior(params)
    return rough if prior is None else rough.plus(1, prior)
