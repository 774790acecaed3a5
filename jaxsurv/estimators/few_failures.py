"""What a likelihood fit without a penalty does when failures are few."""

from dataclasses import replace

from jaxsurv.parts import Parts
from jaxsurv.uncertainty.around_maximum import Likelihood
from jaxsurv.uncertainty.monotone import MonotoneBand
from jaxsurv.uncertainty.profile import Profile, needs_profile


def with_profile(parts: Parts) -> Parts:
    """The same parts, with likelihood-ratio limits in place of normal ones where those would not cover."""
    likelihood = parts.fitted_rows.likelihood
    if not (likelihood and isinstance(parts.uncertainty, MonotoneBand) and needs_profile(likelihood)):
        return parts
    profile = Profile(likelihood, parts.uncertainty)
    coefficients = parts.coefficients and replace(parts.coefficients, own_limits=profile.linear_limits)
    return replace(parts, uncertainty=profile, coefficients=coefficients)


def limits_method(parts: Parts) -> str:
    """The method behind the limits, in words for the summary."""
    if (likelihood := parts.fitted_rows.likelihood) and needs_profile(likelihood):
        why = "few" if parts.sample.truncation is None else "truncated"
        return f"likelihood ratio, as failures are {why}; z and p_value are Wald's"
    method = "Wald, from the sandwich" if parts.sample.robust else "Wald"
    has_chosen = parts.regression and parts.regression.optimum.has_chosen_terms
    return f"{method}; allowing for the choice of penalties" if has_chosen else method


def too_few_failures(likelihood: Likelihood) -> list[str]:
    """A note, if there are under two failures for each parameter after the first."""
    sample, optimum = likelihood.sample, likelihood.optimum
    failures = sample.counts @ sample.failed
    size = round(optimum.edf) if optimum.has_chosen_terms else len(optimum.estimate)
    if optimum.is_partial or failures >= 2 * size - 1:
        return []
    return [
        f"There {'is' if failures == 1 else 'are'} only {failures:.3g} failure{'s' * bool(failures != 1)} for {size} "
        "parameters, so the estimates are rough and their limits may not cover. Use a model with fewer, such as "
        "parametric_aft with fewer terms or family='exponential', or pool the data with those of similar units."
    ]
