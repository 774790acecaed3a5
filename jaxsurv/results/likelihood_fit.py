"""Fits by penalized maximum likelihood."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import pandas as pd

from jaxsurv.data.sample import Sample
from jaxsurv.errors import warn
from jaxsurv.parts import FittedRows, Parts, parts_of
from jaxsurv.prediction.family import CurveFamily
from jaxsurv.questions.lack_of_fit import lack_of_fit_notes
from jaxsurv.questions.truncation import truncation_notes
from jaxsurv.results.fit import Fit
from jaxsurv.results.posterior import Posterior, sample
from jaxsurv.results.predictor import R
from jaxsurv.results.summary import Summary, robust_notes, summarize
from jaxsurv.results.term_lines import with_terms
from jaxsurv.uncertainty.around_maximum import Likelihood
from jaxsurv.uncertainty.bootstrap import Refit
from jaxsurv.uncertainty.coefficients import Coefficients
from jaxsurv.uncertainty.monotone import MonotoneBand

if TYPE_CHECKING:
    from jaxsurv.bayes.priors import Priors

F = TypeVar("F", bound="LikelihoodFit")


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
            method: "nuts", started at this fit and preconditioned by it; or "laplace", instant draws from the
                normal approximation with `covariance()`, which take no priors.
            priors: Replaces the default `jaxsurv.bayes.Priors`. For a `custom_model`, a dict from the names of
                parameters to NumPyro distributions; those left out have flat priors.
            log_penalty: Fixes the smoothing parameter, on the scale of `self.log_penalty`. By default it has a prior.
            target_accept: The acceptance rate that NUTS adapts to. By default 0.9, and the chains start again
                at 0.96 and then 0.99 if 0.5% of their draws diverge.
        """
        return sample(self, draws, warmup, chains, seed, method, priors, log_penalty, target_accept)

    @property
    def _likelihood(self) -> Likelihood:
        likelihood = self._parts.fitted_rows.likelihood
        assert likelihood
        return likelihood

    def _summary(self, facts: dict[str, str], table: pd.DataFrame, notes: list[str]) -> Summary:
        optimum = self._likelihood.optimum
        fit = {"Log-likelihood": f"{self.loglik:.3f}", "AIC": f"{self.aic:.3f} ({self.edf:.3g} degrees of freedom)"}
        shared = [
            f"The units listed are this process's; the fit used {optimum.total:,.0f} in all."
        ] * optimum.is_partial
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
    band: MonotoneBand | None = None,
    refit: Refit | None = None,
    fit_again: Callable[[Sample], Any] | None = None,
    **more: Any,
) -> Parts:
    """The parts of a likelihood fit. `band` and `refit` replace the usual ones, and `more` holds further parts."""
    study, estimate = likelihood.sample.study, likelihood.optimum.estimate
    band = band or MonotoneBand(likelihood.normal(linear_from), study, is_rigid)
    rows = FittedRows(likelihood.sample, refit or likelihood.refit, likelihood, fit_again)
    return Parts(study, estimate[None], family, band, rows, coefficients, likelihood.fitted, **more)
