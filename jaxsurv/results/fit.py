"""What every fit has, and what a fit with groups or by penalized maximum likelihood adds."""

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import pandas as pd
from jax.sharding import Mesh
from numpy.typing import ArrayLike

from jaxsurv import caps
from jaxsurv.curves.family import CurveFamily
from jaxsurv.errors import DataError, require_choice, warn
from jaxsurv.formula.sample import Sample
from jaxsurv.limits.coefficients import Coefficients
from jaxsurv.limits.floor import with_floor
from jaxsurv.limits.general import Refit, Uncertainty, replicate
from jaxsurv.limits.likelihood import Likelihood
from jaxsurv.limits.normal import Normal
from jaxsurv.limits.rare import check_rare_levels
from jaxsurv.parts import FittedRows, Parts, parts_of
from jaxsurv.questions.checks import lack_of_fit_notes, truncation_notes
from jaxsurv.questions.held_out import deal
from jaxsurv.questions.parameters import coefficients_of
from jaxsurv.questions.performance import cross_validate
from jaxsurv.results.draws import Average, Bootstrap, BootstrapRecord, Excess, Posterior, average, excess, sample
from jaxsurv.results.jax_model import JaxModel
from jaxsurv.results.predictor import Predictor, R
from jaxsurv.results.summary import Summary, robust_notes, summarize, with_terms
from jaxsurv.runtime.compiling import local_mesh

if TYPE_CHECKING:
    from jaxsurv.bayes.priors import Priors

F = TypeVar("F", bound="LikelihoodFit")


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

    def covariance(self, kind: str | None = None) -> pd.DataFrame:
        """The covariance of the coefficients. Only a likelihood fit that has its rows takes a `kind`."""
        coefficients = self._coefficients
        if kind is not None:
            raise DataError(
                f"This fit has only the covariance behind its limits, so leave out {kind!r}. That is the sandwich if "
                "it was fitted with cluster(), sampling weights or robust=True."
            )
        return coefficients.covariance()

    def wald_tests(self) -> pd.DataFrame:
        """For each term, the test that all its coefficients are 0: `statistic`, `df` and `p_value`.

        A term with a group without events has the likelihood ratio's, as Wald's would find nothing. Where an AFT
        model's scale is loose, the test is of coefficients / scale.
        """
        return self._coefficients.wald_tests()

    def average(self, data: Any, weights: ArrayLike | None = None) -> Average:
        return average(self, data, weights)

    @cached_property
    def excess(self) -> Excess:
        """Under `background=`, the model's own part: net survival, the excess hazard and its ratios."""
        return excess(self)

    def cross_validate(
        self, times: ArrayLike = (), folds: int = 10, seed: int = 0, *, given: float | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """`performance` on the fitted rows, each predicted by a refit that did not see it.

        Penalties are chosen again. Knots, bandwidths and the formula stay as they are.

        Args:
            times: The ages at which to give the AUC and Brier's score.
            folds: The number of parts. A subject, a cluster or a frailty's group stays in one, so there may be fewer.
            seed: Seeds the division.
            given: A landmark, as for `performance`. The refits still use all ages.
            level: The confidence level.
        """
        parts = self._parts.for_question("cross_validate")
        return cross_validate(parts, times, deal([parts], folds, seed)[0], level, given)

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
        has_rare_levels = check_rare_levels(rows.sample)
        replicates, failed = replicate(lambda weights: rows.refit(weights, mesh), rows.sample, draws, method, seed)
        return Bootstrap(BootstrapRecord(self, replicates, method, failed, has_rare_levels))

    @property
    def _coefficients(self) -> Coefficients:
        return coefficients_of(self._parts)


class GroupFit(Fit[R]):
    """A fit with one curve for each group."""

    @property
    def groups(self) -> list[str]:
        """The groups' names."""
        return list(self._parts.study.design.names)


class LikelihoodFit(Fit[R]):
    """A fit by penalized maximum likelihood."""

    @property
    def loglik(self) -> float:
        """The log-likelihood on the time scale, without any penalty."""
        return self._likelihood.optimum.loglik

    @property
    def penalized_loglik(self) -> float:
        """`loglik` less the penalty."""
        return self._likelihood.optimum.penalized_loglik

    @property
    def edf(self) -> float:
        """The effective degrees of freedom."""
        return self._likelihood.optimum.edf

    @property
    def aic(self) -> float:
        """Akaike's criterion, -2 loglik + 2 edf."""
        return 2 * self.edf - 2 * self.loglik

    def covariance(self, kind: str | None = None) -> pd.DataFrame:
        """The covariance of the coefficients.

        Args:
            kind: "bayesian" is the inverse of the penalized information H, allowing for any penalty
                that marginal likelihood chose. "asymptotic" is H⁻¹ I H⁻¹, with I the information without
                the penalty; it warns when that is not positive definite.
                "sandwich" is the robust estimate. By default it is "sandwich" for a fit with
                sampling weights or clusters, and "bayesian" otherwise.
        """
        return self._coefficients.covariance(None if kind is None else self._likelihood.covariance(kind))

    def influence(self) -> pd.DataFrame:
        """How each row moves the coefficients: about `coef` less its value without one unit of that row.

        It is the derivative of the estimate by the row's weight, with any penalty held fixed. Under
        sampling weights the unit is the whole row.
        """
        dfbeta = self._likelihood.dfbeta(self._coefficients.matrix.shape[1])
        return self._coefficients.influence(self._parts.sample, dfbeta)

    def sample(
        self,
        draws: int | None = None,
        *,
        warmup: int = 500,
        chains: int = 4,
        seed: int = 0,
        method: str = "nuts",
        priors: "Priors | dict[str, Any] | None" = None,
        log_penalty: float | None = None,
        target_accept: float | None = None,
    ) -> Posterior:
        """Draw from the posterior in which the penalty is a prior.

        Args:
            draws: Draws to keep from each chain. By default 1,000, and up to 4,000 if R-hat or the effective size
                asks for more.
            warmup: Draws to spend on adaptation first.
            chains: The number of chains.
            seed: Seeds the sampler.
            method: "nuts", started at this fit and preconditioned by it; or "laplace", quick draws from the
                normal approximation, bent to follow the likelihood. Forecasts use these. They take no priors.
            priors: Replaces the default `jaxsurv.bayes.Priors`. For a `custom_model`, a dict from the names of
                parameters to NumPyro distributions; those left out have flat priors.
            log_penalty: Fixes the smoothing parameter, on the scale of `self.log_penalty`. By default it has a prior.
            target_accept: The acceptance rate that NUTS adapts to. By default 0.9, and the chains start again
                at 0.96 and then 0.99 if 0.5% of their draws diverge.
        """
        return sample(self, draws, warmup, chains, seed, method, priors, log_penalty, target_accept)

    @property
    def _own_part(self) -> Predictor:
        """What the parameters describe."""
        return self.excess if self._parts.study.covariates.background else self

    @property
    def _likelihood(self) -> Likelihood:
        likelihood = self._parts.fitted_rows.likelihood
        assert likelihood
        return likelihood

    def _summary(self, facts: dict[str, str], table: pd.DataFrame, notes: list[str]) -> Summary:
        optimum = self._likelihood.optimum
        fit = {"Log-likelihood": f"{self.loglik:.3f}", "AIC": f"{self.aic:.3f} ({self.edf:.3g} degrees of freedom)"}
        shared = []
        if optimum.is_partial:
            shared.append(f"The units listed are this process's; the fit used {optimum.total:,.0f} in all.")
        notes = [*robust_notes(self._parts.sample), *shared, *optimum.notes, *_notes_on_curves(self._parts), *notes]
        return with_terms(self._parts, summarize(self._parts, fit | facts, table, notes))


def checked(fit: F) -> F:
    """Warn of what only the fitted curves show."""
    if notes := _notes_on_curves(parts_of(fit)):
        warn("\n".join(notes))
    return fit


def _notes_on_curves(parts: Parts) -> list[str]:
    return truncation_notes(parts) + lack_of_fit_notes(parts)


def likelihood_parts(
    likelihood: Likelihood,
    family: CurveFamily,
    coefficients: Coefficients,
    linear_from: float = np.inf,
    is_rigid: bool = False,
    valid: Callable[[np.ndarray], np.ndarray] | None = None,
    refit: Refit | None = None,
    fit_again: Callable[[Sample], Fit] | None = None,
    **more: Any,
) -> Parts:
    """The parts of a likelihood fit. `valid` is as for `Normal.of`, and `more` holds further parts."""
    study, estimate = likelihood.sample.study, likelihood.optimum.estimate
    limits: Uncertainty = Normal.of(likelihood, linear_from, is_rigid, valid)
    if not is_rigid:
        limits = with_floor(limits, likelihood.sample.counts @ likelihood.sample.failed, study.units)
    rows = FittedRows(likelihood.sample, refit or likelihood.refit, likelihood, fit_again)
    return Parts(study, estimate[None], family, limits, rows, coefficients, likelihood.fitted, **more)
