"""What every fit has, and what a fit with groups adds."""

from typing import Any

import pandas as pd
from jax.sharding import Mesh

from jaxsurv import caps
from jaxsurv.errors import require_choice
from jaxsurv.questions.coefficient_limits import coefficients_of
from jaxsurv.questions.performance import cross_validate
from jaxsurv.results.average import Average, average
from jaxsurv.results.draws import Bootstrap, BootstrapRecord
from jaxsurv.results.jax_model import JaxModel
from jaxsurv.results.predictor import Predictor, R
from jaxsurv.runtime.devices import local_mesh
from jaxsurv.uncertainty.bootstrap import replicate, warn_of_rare_levels
from jaxsurv.uncertainty.coefficients import Coefficients


class Fit(Predictor[R]):
    """What an estimator returns. It cannot be changed.

    `coef`, `se`, `covariance` and `wald_tests` belong to regressions. The other estimators refuse them.
    """

    @property
    def n(self) -> float:
        """The sum of the weights, which is the number of units unless they are sampling weights."""
        parts = self._parts
        count = parts.likelihood.optimum.total if parts.likelihood else parts.study.weight
        return round(count) if abs(count - round(count)) <= 1e-9 * count else float(count)

    @property
    def coef(self) -> pd.Series:
        """The coefficients, the intercept first if the model has one."""
        return self._coefficients.values

    @property
    def se(self) -> pd.Series:
        """Their standard errors."""
        return self._coefficients.errors

    def covariance(self) -> pd.DataFrame:
        """The covariance of the coefficients."""
        return self._coefficients.covariance()

    def wald_tests(self) -> pd.DataFrame:
        """For each term, the test that all its coefficients are 0: `statistic`, `df` and `p_value`."""
        return self._coefficients.wald_tests()

    def average(self, data: Any, weights: Any = None) -> Average:
        return average(self, data, weights)

    def cross_validate(self, times: Any = (), folds: int = 10, seed: int = 0, *, level: float = 0.95) -> pd.DataFrame:
        """`performance` on the fitted rows, each predicted by a refit that did not see it.

        Penalties are chosen again. Knots, bandwidths and the formula stay as they are.

        Args:
            times: The ages at which to give the AUC and Brier's score.
            folds: The number of parts. A subject, a cluster or a frailty's group stays in one, so there may be fewer.
            seed: Seeds the division.
            level: The confidence level.
        """
        return cross_validate(self._parts, times, folds, seed, level)

    def to_jax(self) -> JaxModel:
        """A likelihood fit as pure JAX functions of its parameters, for `grad`, `vmap` and `jit`."""
        return JaxModel(self._parts)

    def bootstrap(
        self, draws: int = 1000, *, seed: int = 0, method: str = "weights", mesh: Mesh | None = None
    ) -> Bootstrap:
        """Refit under random weights, with the penalty, knots, bandwidth and horizon held as they are.

        Args:
            draws: The number of replicates. Those that fail are counted and left out.
            seed: Seeds the weights.
            method: "weights" gives each unit an exponential weight, so that no replicate loses an event;
                "resample" draws the units with replacement.
            mesh: This process's devices, to share the replicates among. Not with a frailty or `kernel_turnbull`.
        """
        parts = self._parts
        parts.require_all_rows("bootstrap")
        mesh = local_mesh(mesh, "bootstrap")
        draws = caps.require_count("draws", draws, 2, caps.DRAWS)
        require_choice("method", method, ("weights", "resample"))
        caps.require_cells(draws * parts.estimates.size, "The replicates", "Ask for fewer draws.")
        rows = parts.fitted_rows
        warn_of_rare_levels(rows.sample)
        replicates, failed = replicate(lambda weights: rows.refit(weights, mesh), rows.sample, draws, method, seed)
        return Bootstrap(BootstrapRecord(self, replicates, method, failed))

    @property
    def _coefficients(self) -> Coefficients:
        return coefficients_of(self._parts)


class GroupFit(Fit[R]):
    """A fit with one curve for each group."""

    @property
    def groups(self) -> list[str]:
        """The groups' names."""
        return list(self._parts.study.design.names)
