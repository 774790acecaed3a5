"""Posterior draws, from NUTS or from the normal approximation."""

from dataclasses import replace
from functools import cached_property
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from jaxsurv import caps
from jaxsurv.errors import DataError, require_choice, warn
from jaxsurv.parts import Parts, parts_of
from jaxsurv.results.draws import Draws, with_draws
from jaxsurv.results.summary import Summary
from jaxsurv.saving.schema import saved_as
from jaxsurv.uncertainty.bootstrap import generator
from jaxsurv.uncertainty.general_limits import Percentiles

DRAWS, MOST_ROUNDS = 1000, 4  # by default the chains go on by this many draws while they are too short
TARGETS = (0.9, 0.96, 0.99)  # by default the chains start again at the next acceptance rate while they diverge


class PosteriorRecord(NamedTuple):
    source: Any  # the fit
    draws: np.ndarray  # an estimate in each row, chain after chain
    method: str
    chains: int
    log_penalties: np.ndarray | None  # if they were sampled
    statistics: dict[str, np.ndarray]  # the sampler's, one value for each draw


@saved_as("posterior", PosteriorRecord)
class Posterior(Draws[PosteriorRecord]):
    """Posterior draws. A prediction is the median over them, and a band holds their percentiles."""

    @property
    def method(self) -> str:
        """Either "nuts" or "laplace"."""
        return self._record.method

    @property
    def chains(self) -> int:
        """The number of chains."""
        return self._record.chains

    @cached_property
    def idata(self) -> Any:
        """The draws for ArviZ, on the user's scale, with the log-likelihood of each row of the data."""
        from jaxsurv.bayes.inference_data import inference_data

        return inference_data(self._parts, self.chains, self._record.log_penalties, self._record.statistics)

    @cached_property
    def diagnostics(self) -> dict[str, float]:
        """The share of `divergences`, and the worst `r_hat` and bulk `ess` of the coefficients and the scale."""
        from jaxsurv.bayes.inference_data import diagnose

        return diagnose(self._parts, self.chains, self._record.statistics)

    def summary(self) -> Summary:
        if self.method == "laplace":
            return self._summary("posterior", {"Draws": f"{len(self):,} from the normal approximation"}, [])
        diagnostics = self.diagnostics
        facts = {
            "Draws": f"{len(self):,} by NUTS in {self.chains} chains",
            "Checks": f"{diagnostics['divergences']:.2%} divergent, R-hat {diagnostics['r_hat']:.3f}, "
            f"effective size {diagnostics['ess']:,.0f}",
        }
        return self._summary("posterior", facts, _trouble(diagnostics, self.chains))

    def _assemble(self) -> Parts:
        draws = self._record.draws
        return with_draws(replace(parts_of(self._record.source), estimates=draws), Percentiles(draws))


def sample(
    fit: Any,
    draws: int | None,
    warmup: int = 500,
    chains: int = 4,
    seed: int = 0,
    method: str = "nuts",
    priors: Any = None,
    log_penalty: float | None = None,
    target_accept: float | None = None,
) -> Posterior:
    """See `LikelihoodFit.sample`."""
    require_choice("method", method, ("nuts", "laplace"))
    chains, rng = caps.require_count("chains", chains, 1, 64), generator(seed)
    rounds = MOST_ROUNDS if draws is None else 1
    draws = DRAWS if draws is None else caps.require_count("draws", draws, 4, caps.DRAWS // chains)
    parts = parts_of(fit)
    if method == "laplace":
        if priors is not None or log_penalty is not None:
            raise DataError("method='laplace' describes this fit as it is. priors and log_penalty belong to NUTS.")
        return Posterior(PosteriorRecord(fit, parts.uncertainty.draws(seed, chains * draws), method, chains, None, {}))

    from jaxsurv.bayes.sampler import run_nuts

    warmup = caps.require_count("warmup", warmup, 1, caps.DRAWS)
    targets = TARGETS if target_accept is None else [caps.require_between("target_accept", target_accept, 0, 1)]
    caps.require_work(chains * (draws + warmup), len(parts.sample.weights))
    parts.require_all_rows("sample by NUTS")
    fit = parts.sampling.start() if parts.sampling.start else fit
    for target in targets:
        lengthening = run_nuts(parts_of(fit), priors, log_penalty, draws, warmup, chains, rng, target)
        for params, log_penalties, statistics in islice(lengthening, rounds):
            posterior = Posterior(PosteriorRecord(fit, params, method, chains, log_penalties, statistics))
            diagnostics = posterior.diagnostics
            if not _too_short(diagnostics, chains) or (_diverges(diagnostics) and target != targets[-1]):
                break
        if not _diverges(diagnostics):
            break
    for note in _trouble(diagnostics, chains):
        warn(note)
    return posterior


def _too_short(diagnostics: dict[str, float], chains: int) -> list[str]:
    r_hat, ess = diagnostics["r_hat"], np.nan_to_num(diagnostics["ess"])
    signs = {f"R-hat is {r_hat:.3f}": r_hat > 1.01, f"the effective size is {ess:.0f}": ess < min(400, 100 * chains)}
    return [sign for sign, seen in signs.items() if seen]


def _diverges(diagnostics: dict[str, float]) -> bool:
    return diagnostics["divergences"] >= 0.005


def _trouble(diagnostics: dict[str, float], chains: int) -> list[str]:
    """One note on all that is wrong with the chains, if anything is."""
    problems = _too_short(diagnostics, chains)
    remedies = ["raise draws and warmup"] if problems else []
    if _diverges(diagnostics):
        problems.insert(0, f"{diagnostics['divergences']:.1%} of the draws diverged")
        remedies.insert(0, "raise target_accept towards 0.999 or tighten the priors")
    if not problems:
        return []
    return [f"The posterior may be off: {'; '.join(problems)}. To mend it, {', and '.join(remedies)}."]
