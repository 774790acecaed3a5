"""What the parametric and the mixture AFT fits share, and the parametric one itself."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from jax.sharding import Mesh

from jaxsurv.core import FAMILIES, ParametricAFT, maximize
from jaxsurv.data.response import Response
from jaxsurv.data.sample import prepare
from jaxsurv.errors import ConvergenceError, require_choice
from jaxsurv.fits.likelihood import LikelihoodFit
from jaxsurv.fits.problem import Problem, failure
from jaxsurv.fits.regression import TimeRatios, runaway_error, wald_table


@dataclass(frozen=True, repr=False, eq=False)
class AFTFit(LikelihoodFit, TimeRatios):
    """log T = x·coef + scale * error."""

    _starts_at_entry = False

    @property
    def scale_coef(self) -> pd.Series:
        """The coefficients of the log scale. Without covariates on it, the intercept is log(scale)."""
        return self._scale_coefficients(self._estimates).iloc[0].rename("coef")

    @property
    def scale_se(self) -> pd.Series:
        """Their standard errors."""
        transform, part = self._scale_to_user, self._scale_part
        variance = np.diag(transform @ self._inner_covariance()[part, part] @ transform.T)
        return pd.Series(np.sqrt(variance), self._scale_names, name="se")

    @property
    def _scale_names(self) -> list[str]:
        designs = self._sample.covariates.designs
        return designs[1].names if len(designs) > 1 else ["Intercept"][: len(self._estimate) - len(self._names)]

    @property
    def _scale_part(self) -> slice:
        return slice(len(self._names), len(self._names) + len(self._scale_names))

    @property
    def _scale_to_user(self) -> np.ndarray:
        if len(self._sample.covariates.designs) == 1:
            return np.eye(len(self._scale_names))
        return self._scaling.to_user(slice(len(self._names), None), slice(len(self._names) - 1, None))

    def _scale_coefficients(self, estimates: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame(estimates[:, self._scale_part] @ self._scale_to_user.T, columns=self._scale_names)

    def _table(self) -> pd.DataFrame:
        scale = wald_table(self.scale_coef, self.scale_se)
        scale.index = [f"log(scale): {name}".removesuffix(": Intercept") for name in scale.index]
        return pd.concat([super()._table(), scale]) if len(scale) else super()._table()

    def _require_settled(self, reason: str) -> None:
        """Raise if the solver failed for `reason`, or stopped only because the likelihood went flat."""
        size, names = len(self._names), self._scale_names
        if np.isfinite(self._precision).all():
            covariance = self._inner_covariance("bayesian")
            variance = np.diag(covariance) * min(1, self._sample.row_weights.mean())
            scale = np.exp(self._estimate[size]) if names else 1.0
            if not names or variance[size] < 100**2:
                wild = self._runaways(covariance, 1, slice(size - 1), self._names[1:], scale)
                wild += self._runaways(covariance, size + 1, slice(size - 1, None), names[1:], 1.0)
                if wild and scale > 1e-6:
                    raise runaway_error(wild)
                if not reason and not wild and variance[0] < (100 * scale) ** 2:
                    return
        raise ConvergenceError(
            f"The likelihood has no maximum ({reason or 'it is flat where the solver stopped'}). The likely cause is "
            "that the data do not fix the location or the spread of the lifetimes: too few distinct event times, "
            "intervals that all overlap, only left censoring, or entries too late to show the start of life. "
            "turnbull shows what the data do say."
        )


@dataclass(frozen=True, repr=False, eq=False)
class ParametricFit(AFTFit):
    """What `parametric_aft` returns."""

    _model: ParametricAFT

    _title = "Parametric AFT"

    @property
    def family(self) -> str:
        """The name of the lifetime distribution."""
        return self._model.family

    def _facts(self) -> dict[str, str]:
        return {"Family": self.family, **super()._facts()}


def parametric_aft(
    formula: str | Response,
    data: Any = None,
    *,
    weights: Any = None,
    robust: bool = False,
    family: str = "weibull",
    mesh: Mesh | None = None,
) -> ParametricFit:
    """Fit an accelerated failure time model with a textbook distribution. Any censoring, and entry.

    Args:
        formula: Such as `"Surv(time, event) ~ age + sex"`; or a `Surv` or `Interval` of arrays.
        data: A pandas or polars frame or a dict of arrays; without a formula, the covariate matrix.
        weights: How many units each row stands for: a column name or an array.
        robust: Treat the weights as sampling weights, and give sandwich errors.
        family: "weibull", "lognormal", "loglogistic" or "exponential".
        mesh: Devices to share the rows among.
    """
    require_choice("family", family, FAMILIES)
    problem = Problem.of(prepare(formula, data, weights, robust=robust), mesh, "parametric_aft")
    model = ParametricAFT(family)
    solution = problem.solve(maximize, model)
    fit = ParametricFit(**problem.fields(model, solution, 0))
    fit._require_settled(failure(solution.status))
    return fit
