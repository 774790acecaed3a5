"""A treatment whose effect differs between centres: a random slope, beside the random intercept that `frailty()` fits.

Run it with `python models/random_slope.py`.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from numpyro.infer import MCMC, NUTS, init_to_median

import jaxsurv as js
from jaxsurv import bayes, core

TRUTH = {"effect": -0.5, "effect_sd": 0.6, "centre_sd": 0.3}


def simulate(centres: int = 30, size: int = 30, seed: int = 0) -> pd.DataFrame:
    """Half of each centre's patients are treated, and all are followed for two units of time."""
    rng = np.random.default_rng(seed)
    centre, treated = np.arange(centres).repeat(size), np.arange(centres * size) % 2
    level, effect = rng.normal([0, TRUTH["effect"]], [TRUTH["centre_sd"], TRUTH["effect_sd"]], (centres, 2))[centre].T
    life = (rng.exponential(size=len(centre)) / np.exp(level + effect * treated)) ** (1 / 1.5)
    return pd.DataFrame({"time": np.minimum(life, 2), "event": life < 2, "treated": treated, "centre": centre})


def model(data: pd.DataFrame, spline: core.AgeingHazard) -> None:
    effect = numpyro.sample("effect", dist.Normal(0, 2))
    effect_sd, centre_sd = (numpyro.sample(name, dist.HalfNormal(1)) for name in ("effect_sd", "centre_sd"))
    z = numpyro.sample("z", dist.Normal().expand([data["centre"].nunique(), 2]))[data["centre"].to_numpy()]
    log_risk = centre_sd * z[:, 0] + (effect + effect_sd * z[:, 1]) * data["treated"].to_numpy()
    lifetime = spline.lifetime_at(bayes.sample_spline("baseline", spline), [log_risk])
    bayes.observe("lifetimes", lifetime, js.Surv(data["time"], data["event"]))


def sample(data: pd.DataFrame, draws: int = 500) -> dict[str, np.ndarray]:
    with jax.enable_x64(True):
        time, event = jnp.array(data["time"]), jnp.array(data["event"])
        rows = core.Rows(time, jnp.where(event, time, jnp.inf), jnp.zeros((len(data), 0)), jnp.ones(len(data)))
        spline = jax.jit(core.default_spline, static_argnames="knots")(rows, knots=8)
        kernel = NUTS(lambda: model(data, spline), init_strategy=init_to_median)
        chain = MCMC(kernel, num_warmup=draws, num_samples=draws, progress_bar=False)
        chain.run(jax.random.key(0))
        return jax.device_get(chain.get_samples())


if __name__ == "__main__":
    posterior = sample(simulate())
    for name, truth in TRUTH.items():
        print(f"{name}: {posterior[name].mean():.2f} ± {posterior[name].std():.2f} (truth {truth})")
