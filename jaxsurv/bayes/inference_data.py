"""Posteriors for ArviZ, whose versions 0.23 and 1.x differ in how they are built."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxsurv import caps
from jaxsurv.engine.row_scores import row_log_likelihoods
from jaxsurv.parts import Parts

with warnings.catch_warnings(action="ignore", category=FutureWarning):  # 0.23 announces 1.x on import
    try:
        import arviz
    except OSError:  # it notes the day of that in a file, and two processes that do so at once collide
        import arviz

_PREDICTED = 100  # draws of the posterior predictive


def inference_data(
    parts: Parts, chains: int, log_penalties: np.ndarray | None, statistics: dict[str, np.ndarray]
) -> Any:
    parts.require_all_rows("give the log-likelihood of all rows")
    labels = parts.sample.labels
    caps.require_cells(len(parts.estimates) * len(labels), "The pointwise log-likelihood", "Sample fewer draws.")
    rows = {"row": np.asarray(labels) if labels.is_unique and labels.nlevels == 1 else np.arange(len(labels))}
    sample, statistics = parts.sample, dict(statistics)

    def drawn(values: np.ndarray, **coords: Any) -> xr.DataArray:
        values = _by_chain(chains, values)
        axes = {"chain": np.arange(chains), "draw": np.arange(values.shape[1]), **coords}
        return xr.DataArray(values, axes, list(axes))

    def observed(values: np.ndarray) -> xr.DataArray:
        return xr.DataArray(values[sample.positions], rows, ["row"])

    posterior = {name: drawn(t.to_numpy(), **{t.columns.name: list(t.columns)}) for name, t in _tables(parts).items()}
    for name, values in {"log_penalty": log_penalties, "log_sd": statistics.pop("log_sd", None)}.items():
        if values is not None:
            posterior[name] = drawn(values, **{f"{name}_dim_0": np.arange(n) for n in values.shape[1:]})
    # ArviZ's checks for censored data take the time seen, and find under the same name whether it was a failure.
    ends = {"lower": sample.lower, "upper": sample.upper, "entry": sample.entry}
    groups = {
        "posterior": posterior,
        "log_prior": {"prior": drawn(statistics.pop("log_prior"))} if "log_prior" in statistics else {},
        "sample_stats": {name: drawn(values) for name, values in statistics.items()},
        "log_likelihood": {"lifetime": drawn(_pointwise(parts), **rows)},
        "posterior_predictive": {} if sample.causes else {"lifetime": drawn(_new_lifetimes(parts, chains), **rows)},
        "observed_data": {"lifetime": observed(sample.last)},
        "constant_data": {"lifetime": observed(sample.failed.astype(int)), **{k: observed(v) for k, v in ends.items()}},
    }
    datasets = {name: xr.Dataset(group) for name, group in groups.items() if group}
    return arviz.InferenceData(**datasets) if arviz.__version__.startswith("0.") else xr.DataTree.from_dict(datasets)


def _new_lifetimes(parts: Parts, chains: int) -> np.ndarray:
    """One for each row, given its entry, under the first few draws of each chain."""
    sample, count = parts.sample, max(1, min(_PREDICTED, 500_000 // len(parts.sample.positions)) // chains)
    draws = _by_chain(chains, parts.estimates)[:, :count].reshape(-1, parts.estimates.shape[1])
    levels = np.random.default_rng(0).standard_exponential((len(draws), len(sample.positions), 1))
    for block in caps.blocks(len(sample.positions), len(draws) * (64 + parts.family.row_cost)):
        rows = sample.positions[block]
        curves = parts.family.curves(draws, sample.x[rows])
        levels[:, block] = curves.inverse(sample.entry[None, rows, None], levels[:, block])
    return levels[..., 0]


def diagnose(parts: Parts, chains: int, statistics: dict[str, np.ndarray]) -> dict[str, float]:
    tables = _tables(parts)
    monitored = [tables[name] for name in ("coef", "log_scale") if name in tables] or list(tables.values())
    series = _by_chain(chains, np.hstack(monitored)).transpose(2, 0, 1)
    if chains == 1:  # R-hat then compares the chain's halves
        series = series[..., : series.shape[2] // 2 * 2].reshape(len(series), 2, -1)
    with np.errstate(all="ignore"):
        r_hat = max(float(arviz.rhat(values)) for values in series)
        ess = min(float(arviz.ess(values, method="bulk")) for values in series)
    return {"divergences": float(np.mean(statistics.get("diverging", 0))), "r_hat": r_hat, "ess": ess}


def _by_chain(chains: int, values: np.ndarray) -> np.ndarray:
    return values.reshape(chains, -1, *values.shape[1:])


def _tables(parts: Parts) -> dict[str, pd.DataFrame]:
    """The vector variables on the user's scale, with their dimension as the name of their columns."""
    assert parts.coefficients
    coef = parts.coefficients.under(parts.estimates).rename_axis(columns="term")
    tables = {"coef": coef, **parts.sampling.variables(parts.estimates)}
    return {name: table for name, table in tables.items() if table.shape[1]}


def _pointwise(parts: Parts) -> np.ndarray:
    """Each row's log-likelihood times its weight, on the user's time scale."""
    assert parts.likelihood
    sample, optimum = parts.sample, parts.likelihood.optimum
    distinct = row_log_likelihoods(optimum.model, parts.estimates, sample, optimum.scaling)
    return distinct[:, sample.positions] * sample.row_weights
