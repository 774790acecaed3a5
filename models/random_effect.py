"""A mixture AFT with a random effect for each cluster, such as teeth in a mouth or units at a site.

Run it with `python models/random_effect.py`.
"""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from numpyro.infer import MCMC, NUTS, init_to_median

import jaxsurv as js
from jaxsurv import bayes

TRUTH = {"effect": 0.5, "cluster_sd": 0.4}


def simulate(clusters: int = 40, size: int = 10, seed: int = 0) -> pd.DataFrame:
    """Lifetimes with a skewed error, inspected every quarter of a unit of time."""
    rng = np.random.default_rng(seed)
    cluster, x = np.arange(clusters).repeat(size), rng.normal(size=clusters * size)
    location = TRUTH["effect"] * x + rng.normal(0, TRUTH["cluster_sd"], clusters)[cluster]
    lower = np.floor(4 * np.exp(location) * rng.weibull(2.5, len(x))) / 4
    return pd.DataFrame({"lower": lower, "upper": lower + 0.25, "x": x, "cluster": cluster})


def model(data: pd.DataFrame) -> None:
    intercept = numpyro.sample("intercept", dist.Normal(0, 5))
    effect = numpyro.sample("effect", dist.Normal(0, 2))
    log_scale = numpyro.sample("log_scale", dist.Normal(0, 2))
    cluster_sd = numpyro.sample("cluster_sd", dist.HalfNormal(1))
    with numpyro.plate("clusters", data["cluster"].nunique()):
        level = numpyro.sample("level", dist.Normal(intercept, cluster_sd))

    location = level[data["cluster"].to_numpy()] + effect * data["x"].to_numpy()
    lifetime = bayes.MixtureDistribution(location, log_scale, bayes.sample_shape("shape"))
    bayes.observe("lifetimes", lifetime, js.Interval(data["lower"], data["upper"]))


def sample(data: pd.DataFrame, draws: int = 500) -> dict[str, np.ndarray]:
    with jax.enable_x64(True):
        kernel = NUTS(lambda: model(data), init_strategy=init_to_median)
        chain = MCMC(kernel, num_warmup=draws, num_samples=draws, progress_bar=False)
        chain.run(jax.random.key(0))
        return jax.device_get(chain.get_samples())


if __name__ == "__main__":
    posterior = sample(simulate())
    for name, truth in TRUTH.items():
        print(f"{name}: {posterior[name].mean():.2f} ± {posterior[name].std():.2f} (truth {truth})")
