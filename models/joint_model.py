"""A joint model on `pbc_visits`: each patient's log bilirubin follows a line, whose current value drives the hazard.

NumPyro samples it, and `js.from_draws` then predicts for a patient from their own visits, with limits.
Run it with `python models/joint_model.py`.
"""

from typing import Any, NamedTuple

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
NORMALS, NORMAL_WEIGHTS = np.polynomial.hermite_e.hermegauss(9)
SUMS = ["visits", "sum_t", "sum_tt", "sum_y", "sum_ty"]
SHARED = ["means", "sds", "noise", "baseline", "ageing", "association"]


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


def histories(visits: pd.DataFrame, landmark: float) -> pd.DataFrame:
    """For each patient, the sums that hold all that their visits up to the `landmark`, in years, say of their line."""
    seen = visits[visits["day"] / 365.25 <= landmark]
    t, y = seen["day"] / 365.25, np.log(seen["bilirubin"])
    return pd.DataFrame(dict(zip(SUMS, [1, t, t * t, y, t * y], strict=True))).groupby(seen["id"]).sum()


def cumulative_hazard(params: dict[str, Array], time: Array, x: Array) -> Array:
    """That of a patient with the sums `x`. Their line is then normal, and their survival is the mean over it."""
    visits, sum_t, sum_tt, sum_y, sum_ty = x
    prior, noise = params["sds"] ** -2, params["noise"] ** -2
    pull_level, pull_trend = prior * params["means"] + noise * jnp.array([sum_y, sum_ty])
    # The level given the trend has the precision `own`, and the trend alone has `left`.
    own, shared = prior[0] + noise * visits, noise * sum_t
    left = prior[1] + noise * sum_tt - shared**2 / own
    first, second = (grid.ravel() for grid in np.meshgrid(NORMALS, NORMALS))
    trend = (pull_trend - shared * pull_level / own) / left + first / jnp.sqrt(left)
    level = (pull_level - shared * trend) / own + second / jnp.sqrt(own)
    association = params["association"]
    lines = Driven(params["baseline"] + association * level, params["ageing"] + association * trend)
    weights = np.outer(NORMAL_WEIGHTS, NORMAL_WEIGHTS).ravel() / (2 * np.pi)
    return -jax.nn.logsumexp(lines.log_tails(time)[1] + np.log(weights))


def predictor(visits: pd.DataFrame, draws: dict[str, np.ndarray], landmark: float) -> Any:
    """Its rows are the patients who were alive at the `landmark`, with their histories until then."""
    patients = visits.groupby("id").first().assign(years=lambda d: d["followup"] / 365.25, landmark=landmark)
    alive = patients[patients["years"] > landmark].join(histories(visits, landmark))
    formula = "Surv(years, died, entry=landmark) ~ " + " + ".join(SUMS)
    return js.from_draws(formula, alive, cumulative_hazard, {name: draws[name] for name in SHARED})


if __name__ == "__main__":
    everyone = js.datasets.load("pbc_visits")
    patient = everyone[everyone["id"] == 2]
    others = everyone.drop(patient.index)
    drawn = sample(others)
    median, lower, upper = np.quantile(2 ** drawn["association"], [0.5, 0.025, 0.975])
    print(f"Twice the bilirubin multiplies the hazard by {median:.2f} (95%: {lower:.2f} to {upper:.2f}).")

    result = predictor(others, drawn, landmark=1)
    print("A patient whom the model has not seen, as their visits come in:")
    for now in (1, 3, 5, 8):
        chance, lower, upper = np.ravel(result.band("survival", [now + 3], histories(patient, now), given=now))
        print(f"  at {now} years, the chance of living 3 more is {chance:.2f} (95%: {lower:.2f} to {upper:.2f})")
