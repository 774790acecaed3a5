"""A joint model on `pbc_visits`: each patient's log bilirubin follows a line, whose current value drives the hazard.

Run it with `python models/joint_model.py`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from jax import Array
from numpyro.infer import MCMC, NUTS, init_to_median

import jaxsurv as js
from jaxsurv import bayes

NODES, NODE_WEIGHTS = np.polynomial.legendre.leggauss(7)


class Driven(NamedTuple):
    """A `jaxsurv.core.Lifetime` whose log hazard is a line in time, one for each patient."""

    start: Array
    slope: Array

    def hazard(self, time: Array) -> Array:
        return jnp.exp(self.start + self.slope * time)

    def log_tails(self, time: Array) -> tuple[Array, Array]:
        # By quadrature, which serves a curved path or baseline just as well.
        log_survival = -time / 2 * (NODE_WEIGHTS @ self.hazard(time * (NODES[:, None] + 1) / 2))
        return jnp.log(-jnp.expm1(log_survival)), log_survival

    def log_density(self, time: Array) -> Array:
        return jnp.log(self.hazard(time)) + self.log_tails(time)[1]


def model(visits: pd.DataFrame) -> None:
    patient, patients = pd.factorize(visits["id"], sort=True)[0], visits.groupby("id").first()
    means = numpyro.sample("means", dist.Normal(0, 2).expand([2]))
    sds = numpyro.sample("sds", dist.HalfNormal(1).expand([2]))
    level, trend = numpyro.sample("lines", dist.Normal(means, sds).expand([len(patients), 2])).T
    path = level[patient] + trend[patient] * visits["day"].to_numpy() / 365.25
    noise = numpyro.sample("noise", dist.HalfNormal(1))
    numpyro.sample("marker", dist.Normal(path, noise), obs=np.log(visits["bilirubin"].to_numpy()))

    baseline = numpyro.sample("baseline", dist.Normal(-3, 3))
    ageing = numpyro.sample("ageing", dist.Normal(0, 0.2))
    association = numpyro.sample("association", dist.Normal(0, 2))
    lifetime = Driven(baseline + association * level, ageing + association * trend)
    bayes.observe("deaths", lifetime, js.Surv(patients["followup"] / 365.25, patients["died"]))


def sample(visits: pd.DataFrame, draws: int = 500) -> dict[str, np.ndarray]:
    with jax.enable_x64(True):
        kernel = NUTS(lambda: model(visits), init_strategy=init_to_median)
        chain = MCMC(kernel, num_warmup=draws, num_samples=draws, progress_bar=False)
        chain.run(jax.random.key(0))
        return jax.device_get(chain.get_samples())


if __name__ == "__main__":
    doubling = 2 ** sample(js.datasets.load("pbc_visits"))["association"]
    median, lower, upper = np.quantile(doubling, [0.5, 0.025, 0.975])
    print(f"Twice the bilirubin multiplies the hazard by {median:.2f} (95%: {lower:.2f} to {upper:.2f}).")
