"""Posterior draws, from NUTS or from the normal approximation."""

from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxsurv import limits
from jaxsurv.core import Model
from jaxsurv.errors import DataError, require_choice, warn
from jaxsurv.fits.compiling import compiled, pad
from jaxsurv.fits.draws import Draws, generator
from jaxsurv.fits.likelihood import LikelihoodFit
from jaxsurv.fits.summary import Summary

if TYPE_CHECKING:
    from jaxsurv.bayes.priors import Priors

DRAWS, MOST_ROUNDS = 1000, 4  # by default the chains go on by this many draws while they are too short
TARGETS = (0.9, 0.99)  # by default the chains start again at the second acceptance rate if they diverge at the first


@dataclass(frozen=True, repr=False, eq=False)
class Posterior(Draws):
    """Posterior draws. A prediction is the median over them, and a band holds their percentiles.

    Attributes:
        method: "nuts" or "laplace".
        chains: The number of chains.
    """

    _source: LikelihoodFit
    method: str
    chains: int
    _log_penalties: np.ndarray | None
    _statistics: dict[str, np.ndarray]  # the sampler's, one value for each draw

    _averages_draws = True

    @cached_property
    def idata(self) -> Any:
        """The draws for ArviZ, on the user's scale, with the log-likelihood of each row of the data."""
        from jaxsurv.bayes.inference_data import inference_data

        return inference_data(self)

    @cached_property
    def diagnostics(self) -> dict[str, float]:
        """The share of `divergences`, and the worst `r_hat` and bulk `ess` of the coefficients and the scale."""
        from jaxsurv.bayes.inference_data import diagnose

        return diagnose(self)

    def summary(self) -> Summary:
        if self.method == "laplace":
            return self._summary("posterior", {"Draws": f"{len(self):,} from the normal approximation"}, [])
        found = self.diagnostics
        facts = {
            "Draws": f"{len(self):,} by NUTS in {self.chains} chains",
            "Checks": f"{found['divergences']:.2%} divergent, R-hat {found['r_hat']:.3f}, "
            f"effective size {found['ess']:,.0f}",
        }
        return self._summary("posterior", facts, self._trouble())

    @property
    def _too_short(self) -> list[str]:
        r_hat, ess = self.diagnostics["r_hat"], np.nan_to_num(self.diagnostics["ess"])
        signs = {
            f"R-hat is {r_hat:.3f}": r_hat > 1.01,
            f"the effective size is {ess:.0f}": ess < min(400, 100 * self.chains),
        }
        return [sign for sign, seen in signs.items() if seen]

    @property
    def _diverges(self) -> bool:
        return self.diagnostics["divergences"] >= 0.005

    def _trouble(self) -> list[str]:
        """One note on all that is wrong with the chains, if anything is."""
        problems, remedies = self._too_short, ["raise draws and warmup"] if self._too_short else []
        if self._diverges:
            problems.insert(0, f"{self.diagnostics['divergences']:.1%} of the draws diverged")
            remedies.insert(0, "raise target_accept towards 0.999 or tighten the priors")
        if not problems:
            return []
        return [f"The posterior may be off: {'; '.join(problems)}. To mend it, {', and '.join(remedies)}."]


def sample(
    fit: LikelihoodFit,
    draws: int | None,
    warmup: int,
    chains: int,
    seed: int,
    method: str,
    priors: "Priors | None",
    log_penalty: float | None,
    target_accept: float | None,
) -> Posterior:
    require_choice("method", method, ("nuts", "laplace"))
    chains, rng = limits.require_count("chains", chains, 1, 64), generator(seed)
    rounds = MOST_ROUNDS if draws is None else 1
    draws = DRAWS if draws is None else limits.require_count("draws", draws, 4, limits.DRAWS // chains)
    if method == "laplace":
        if priors is not None or log_penalty is not None:
            raise DataError("method='laplace' describes this fit as it is. priors and log_penalty belong to NUTS.")
        changes = rng.standard_normal((chains * draws, len(fit._estimate))) @ fit._root.T
        blocks = [pad(changes[start : start + 250], 250) for start in range(0, len(changes), 250)]
        moved = np.concatenate([compiled(_displace)(fit._model, fit._estimate, block) for block in blocks])
        return Posterior(fit, moved[: len(changes)], method, chains, None, {})

    from jaxsurv.bayes.sampler import run_nuts

    warmup = limits.require_count("warmup", warmup, 1, limits.DRAWS)
    targets = TARGETS if target_accept is None else [limits.require_between("target_accept", target_accept, 0, 1)]
    limits.require_work(chains * (draws + warmup), len(fit._sample.weights))
    fit = fit._for_sampling()
    for target in targets:
        lengthening = run_nuts(fit, priors, log_penalty, draws, warmup, chains, rng, target)
        for params, log_penalties, statistics in islice(lengthening, rounds):
            posterior = Posterior(fit, params, method, chains, log_penalties, statistics)
            if not posterior._too_short or (posterior._diverges and target != targets[-1]):
                break
        if not posterior._diverges:
            break
    for note in posterior._trouble():
        warn(note)
    return posterior


def _displace(model: Model, params: jax.Array, changes: jax.Array) -> jax.Array:
    return jax.vmap(model.displace, (None, 0))(params, changes)
