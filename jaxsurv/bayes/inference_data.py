"""Posteriors for ArviZ, whose versions 0.23 and 1.x differ in how they are built."""

import warnings
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxsurv import limits
from jaxsurv.core import MixtureAFT, Model, SplineHazard
from jaxsurv.estimators.aft import AFTFit
from jaxsurv.fits.compiling import compiled, pad
from jaxsurv.fits.posterior import Posterior
from jaxsurv.fits.problem import row_blocks

with warnings.catch_warnings(action="ignore", category=FutureWarning):  # 0.23 announces 1.x on import
    try:
        import arviz
    except OSError:  # it notes the day of that in a file, and two processes that do so at once collide
        import arviz

_BLOCK = 50  # draws in one call


def inference_data(posterior: Posterior) -> Any:
    fit = posterior._source
    fit._require_all_rows("give the log-likelihood of all rows")
    labels = fit._sample.labels
    limits.require_cells(len(posterior) * len(labels), "The pointwise log-likelihood", "Sample fewer draws.")
    tables = _tables(posterior)
    variables = {name: table.to_numpy() for name, table in tables.items()}
    if posterior._log_penalties is not None:
        variables["log_penalty"] = posterior._log_penalties
    groups = {
        "posterior": variables,
        "sample_stats": posterior._statistics,
        "log_likelihood": {"lifetime": _pointwise(posterior)},
    }
    groups = {
        name: {key: _by_chain(posterior, v) for key, v in group.items()} for name, group in groups.items() if group
    }
    is_plain = labels.is_unique and labels.nlevels == 1
    coords = {table.columns.name: list(table.columns) for table in tables.values()}
    options = {
        "coords": {**coords, "row": np.asarray(labels) if is_plain else np.arange(len(labels))},
        "dims": {**{name: [table.columns.name] for name, table in tables.items()}, "lifetime": ["row"]},
    }
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(**groups, **options)
    return arviz.from_dict(groups, **options)


def diagnose(posterior: Posterior) -> dict[str, float]:
    tables = _tables(posterior)
    watched = [tables[name] for name in ("coef", "log_scale") if name in tables] or list(tables.values())
    chains = _by_chain(posterior, np.hstack(watched)).transpose(2, 0, 1)
    if posterior.chains == 1:  # R-hat then compares the chain's halves
        chains = chains[..., : chains.shape[2] // 2 * 2].reshape(len(chains), 2, -1)
    with np.errstate(all="ignore"):
        r_hat = max(float(arviz.rhat(values)) for values in chains)
        ess = min(float(arviz.ess(values, method="bulk")) for values in chains)
    return {"divergences": float(np.mean(posterior._statistics.get("diverging", 0))), "r_hat": r_hat, "ess": ess}


def _by_chain(posterior: Posterior, values: np.ndarray) -> np.ndarray:
    return values.reshape(posterior.chains, -1, *values.shape[1:])


def _tables(posterior: Posterior) -> dict[str, pd.DataFrame]:
    """The vector variables on the user's scale, with their dimension as the name of their columns."""
    fit, draws = posterior._source, posterior._draws
    model, tables = fit._model, {"coef": posterior.coef_draws.rename_axis(columns="term")}
    if isinstance(fit, AFTFit):
        tables["log_scale"] = fit._scale_coefficients(draws).rename_axis(columns="scale_term")
    if isinstance(model, MixtureAFT):
        weights = np.exp(_in_blocks(MixtureAFT.log_weights, model, draws))
        tables["mixture_weight"] = pd.DataFrame(weights, columns=pd.Index(model.means.round(10), name="mean"))
    if isinstance(model, SplineHazard):
        coefficients = _in_blocks(SplineHazard.coefficients, model, draws) / fit._scaling.unit
        tables["spline_coef"] = pd.DataFrame(coefficients).rename_axis(columns="basis")
    return {name: table for name, table in tables.items() if table.shape[1]}


def _pointwise(posterior: Posterior) -> np.ndarray:
    """Each row's log-likelihood times its weight, on the user's time scale."""
    fit, sample = posterior._source, posterior._source._sample
    distinct = np.empty((len(posterior), len(sample.weights)))
    for block, rows in row_blocks(sample, fit._scaling):
        padded = _in_blocks(Model.row_log_likelihood, fit._model, posterior._draws, rows)
        distinct[:, block] = padded[:, : block.stop - block.start]
    distinct -= sample.exact * np.log(fit._scaling.unit)
    return distinct[:, sample.positions] * sample.row_weights


def _in_blocks(function: Any, model: Model, draws: np.ndarray, *args: Any) -> np.ndarray:
    blocks = (pad(draws[start : start + _BLOCK], _BLOCK) for start in range(0, len(draws), _BLOCK))
    return np.concatenate([compiled(_each, "function")(function, model, block, args) for block in blocks])[: len(draws)]


def _each(function: Any, model: Model, draws: jax.Array, args: Any) -> jax.Array:
    return jax.lax.map(lambda params: function(model, params, *args), draws)
