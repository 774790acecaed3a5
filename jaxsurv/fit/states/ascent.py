"""Newton's way to a joint maximum, on which every step is dear."""

from collections.abc import Iterator

import numpy as np

from jaxsurv.core import Derivatives, Solution
from jaxsurv.core.backend import PyTree
from jaxsurv.core.models import penalized_objective, solution_at
from jaxsurv.core.newton import Newton, State, Status
from jaxsurv.core.regression.kernels import Regression
from jaxsurv.core.states.transitions import Transitions
from jaxsurv.fit.states.solver import JointSolver, WithDerivatives
from jaxsurv.runtime.compiling import on_host

_CRAWL = 1e-4  # a gain of log-likelihood, which is the last but one unless an estimate runs away
_SHARPER = 2.0  # the fall of a log scale, from which its hazard may be turning into a spike


class Spiked(Exception):
    """The hazard with this `number` narrows to a spike on a few dated events, for which the likelihood has no bound."""

    def __init__(self, number: int) -> None:
        self.number = number


def ascend(solver: JointSolver, model: Transitions, start: np.ndarray, own: np.ndarray) -> Iterator[Solution]:
    """The maximum comes last. Before it come the points from which Newton crawls on, as if each were the maximum.

    An AFT model's location is counted in its scales, as a Weibull's log hazard is. After late entries the likelihood
    has a ridge, which is all but straight in those terms. `own` has the estimates of the transitions' own fits.
    """
    given, scales = WithDerivatives(model), _Scales(model)

    def objective(point: np.ndarray, data: PyTree) -> Derivatives:
        return scales.chained(penalized_objective(scales.times(point, 1), given, data, 1.0), point, 1)

    def solution(state: State) -> Solution:
        params = scales.times(np.asarray(state.params), 1)
        plain = state._replace(params=params, derivatives=scales.chained(state.derivatives, params, -1))
        return solution_at(given, plain, np.ones(()))

    newton = Newton(objective)
    with on_host():
        state, lower = newton.init_state(scales.times(start, -1)), model.lower_bounds(start)
    while state.status == Status.RUNNING:
        with on_host():
            before, state = state.decrease, newton.update(state, solver.placed, lower=lower)
            if state.status != Status.RUNNING:
                found = solution(state)
            elif before / 10 < state.decrease < min(before, _CRAWL * solver.problem.unit_weight):
                level = state.derivatives._replace(gradient=np.zeros(len(start)))
                found = solution(state._replace(derivatives=level, status=np.array(Status.CONVERGED)))
            else:
                _refuse_spikes(solver, model, state, own)
                continue
        yield found


def _refuse_spikes(solver: JointSolver, model: Transitions, state: State, own: np.ndarray) -> None:
    """Counted in its scales, a location's curvature is about the number of events. It can pass through a few."""
    for number, (each, at) in enumerate(zip(model.models, model.places, strict=True)):
        assert isinstance(each, Regression)
        if "log_scale" in each.layout.names:
            scale = at.start + each.layout.params["log_scale"].start
            if model.held is not None and model.held[0][scale, scale]:
                continue
            events = abs(state.derivatives.hessian[at.start, at.start]) / solver.problem.unit_weight
            if state.params[scale] < own[scale] - _SHARPER and events < model.sizes[number] + 0.5:
                raise Spiked(number)


class _Scales:
    """The parameters of the AFT models' `locations`, and for each, the place of its model's log scale."""

    def __init__(self, model: Transitions) -> None:
        self.locations: list[int] = []
        self.scales: list[int] = []
        for each, at in zip(model.models, model.places, strict=True):
            assert isinstance(each, Regression)
            if "log_scale" in each.layout.names:
                own = range(at.start, at.stop)[each.layout.params[each.layout.names[0]]]
                self.locations += own
                self.scales += [at.start + each.layout.params["log_scale"].start] * len(own)

    def times(self, point: np.ndarray, power: int) -> np.ndarray:
        """With the locations times this power of their scales: 1 or -1."""
        return point * self._factors(point, power)

    def chained(self, outer: Derivatives, point: np.ndarray, power: int) -> Derivatives:
        """Those by the `point`, from those by what `times` makes of it."""
        factors, at = self._factors(point, power), (self.locations, self.scales)
        jacobian, half = np.diag(factors), np.zeros(outer.hessian.shape)
        jacobian[at] = power * (point * factors)[self.locations]
        half[at] = power * (outer.gradient * factors)[self.locations]
        bend = half + half.T + np.diag(power * point @ half)
        return Derivatives(outer.value, outer.gradient @ jacobian, jacobian.T @ outer.hessian @ jacobian + bend)

    def _factors(self, point: np.ndarray, power: int) -> np.ndarray:
        factors = np.ones(len(point))
        factors[self.locations] = np.exp(power * point[self.scales])
        return factors
