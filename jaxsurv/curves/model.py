"""A model at its estimate, and the curves that it gives new rows. Nothing here reads the rows that were fitted."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import numpy as np

from jaxsurv.core import Model
from jaxsurv.core.backend import Array
from jaxsurv.core.likelihood import Inputs, take
from jaxsurv.core.regression.predictors import LinearModel
from jaxsurv.core.states.transitions import Transitions
from jaxsurv.curves.background import ExpectedCurves, OverallCurves
from jaxsurv.curves.drift import with_drift
from jaxsurv.curves.smooth import Curves, ModelCurves
from jaxsurv.curves.steps import MixedSteps, Table, TableCurves
from jaxsurv.fit.background import expected_of
from jaxsurv.fit.problem import Optimum
from jaxsurv.fit.scaling import over_draws
from jaxsurv.formula.covariates import Covariates
from jaxsurv.runtime.compiling import on_host

_APART = 1e3  # in a row's features, what sets two strata or groups apart
_LIFE_TABLE = np.array([0.1, 0.02, _APART])  # the same for a year of age, one of the calendar, and a table's group


class StepAges(NamedTuple):
    """Where some step curves jump: those of a baseline's strata, or of groups.

    Attributes:
        times: The age of each jump, curve after curve.
        starts: Where each curve's begin, and the last's end.
        ends: Each curve's last age.
    """

    times: np.ndarray
    starts: np.ndarray
    ends: np.ndarray

    def curves(self, jumps: np.ndarray, numbers: np.ndarray) -> TableCurves:
        """The numbered curves, under each row of `jumps` of the cumulative hazard."""
        used, which = np.unique(numbers, return_inverse=True)
        places = {at: slice(*self.starts[at : at + 2]) for at in used}
        tables = [Table.of_steps(self.times[place], jumps[:, place], self.ends[at]) for at, place in places.items()]
        return TableCurves(tables, which)


@dataclass(frozen=True)
class FittedModel:
    """An encoder, and the model, scaling and estimate that turn its rows `x` into curves."""

    covariates: Covariates
    optimum: Optimum

    def latent(self, jumps: int = 0) -> np.ndarray | None:
        """See `CurveFamily.latent`. In each estimate so many `jumps` of a baseline follow the parameters."""
        effects = self.optimum.model.effects
        if not effects or not effects[-1].own_errors:
            return None
        return np.pad(effects[-1].each_error(len(self.optimum.estimate)), ((0, 0), (0, jumps)))

    def in_new_group(self, row: np.ndarray) -> np.ndarray:
        """One encoded row as an `x`, for a unit that is in none of the groups of any random term."""
        x = row[None].copy()
        for term in self.covariates.groups:
            x[:, self.covariates.place(term.grouping)] = -1
        return x

    @on_host()
    def with_known_effects(self, matrix: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A `matrix` that gives each row's first predictor, with the effects of its known groups; and their offset."""
        offset = np.zeros(len(x))
        if not self.covariates.groups:
            return matrix, offset
        inputs, groups = self.optimum.scaling.apply(x), self.covariates.group(x)
        for term, group in zip(self.optimum.model.effects, groups.T, strict=True):
            if (known := group >= 0).any():
                own, constant = term.linear(group[known], term.columns(inputs)[known])
                matrix = np.pad(matrix, ((0, 0), (0, max(own.shape[1] - matrix.shape[1], 0))))
                matrix[known, : own.shape[1]] += own
                offset[known] += constant
        return matrix, offset

    def curves(self, estimates: np.ndarray, x: np.ndarray) -> Curves:
        """Those of a model with a full likelihood, with any background."""
        own = self.own_curves(estimates, x)
        with on_host():
            expected = expected_of(self.covariates, x[None, :, None])
        if expected is None or (expected.group < 0).all():
            return own
        return OverallCurves(own, ExpectedCurves(expected, own.unit), own.unit)

    def own_curves(self, estimates: np.ndarray, x: np.ndarray) -> ModelCurves:
        scaling = self.optimum.scaling
        return with_drift(ModelCurves(self.optimum.model, estimates, scaling.apply(x), scaling.unit), self.optimum)

    def step_curves(self, baseline: StepAges, estimates: np.ndarray, x: np.ndarray) -> Curves:
        """Those of a model with a partial likelihood. In each estimate the baseline's jumps follow the parameters."""
        jumps = estimates[:, len(self.optimum.estimate) :]
        risk = np.exp(np.clip(self.log_risks(estimates, x), -300, 300))[..., None]
        curves = replace(baseline.curves(jumps, self.covariates.stratum(x)), risk=risk)
        if (self.covariates.group(x) >= 0).all():
            return curves
        with on_host():
            spread = self.optimum.model.new_spread(*self._for_each_pair(estimates, x))
        return MixedSteps(curves, spread)

    def _for_each_pair(self, estimates: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, Inputs]:
        """Parameters and inputs that give results of the shape (estimates, rows, 1)."""
        inputs = take(self.optimum.scaling.apply(x), np.s_[None, :, None])
        return estimates[:, None, None, : len(self.optimum.estimate)], inputs

    @on_host()
    def log_risks(self, estimates: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Each row's log hazard ratio to the baseline, shape (estimates, rows)."""
        return self.optimum.model.log_risk(*self._for_each_pair(estimates, x))[..., 0]

    def features(self, x: np.ndarray) -> np.ndarray:
        """See `CurveFamily.features`."""
        model, estimate, inputs = self.optimum.model, self.optimum.estimate, self.optimum.scaling.apply(x)
        with on_host():
            first, *others = model.predictors(estimate, inputs)
            first = first * (model.prior_units(estimate)[0] if len(estimate) else 1)
        numbers = [np.zeros(len(x)) if each is None else _APART * each for each in (inputs.stratum, inputs.group)]
        numbers += [
            term.columns(inputs) @ root
            for term, root in zip(model.effects or (), model.roots(estimate), strict=True)
            if len(term.basis) > 1
        ]
        if background := self.covariates.background:
            numbers.append(x[:, self.covariates.place(background)] * _LIFE_TABLE)
        return np.column_stack([first, *others, inputs.x[:, model.layout.columns["varying"]] / 3, *numbers])

    def displace(self, changes: np.ndarray, origins: np.ndarray | None = None) -> np.ndarray:
        """Valid parameters that differ from the `origins`, by default the estimate, by about these changes."""
        model = self.optimum.model
        origins = np.broadcast_to(self.optimum.estimate if origins is None else origins, changes.shape)
        each = model.models if isinstance(model, Transitions) else [model]
        if all(isinstance(one, LinearModel) for one in each):
            with on_host():
                return np.asarray(model.displace(origins, changes))
        return over_draws(_displace, model, np.stack([origins, changes], axis=1), block=250)


def _displace(model: Model, origin_and_change: jax.Array) -> Array:
    return model.displace(*origin_and_change)
