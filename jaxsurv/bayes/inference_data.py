"""Posteriors for ArviZ, whose versions 0.23 and 1.x differ in how they are built."""

import warnings
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from xarray.core import indexing

from jaxsurv import caps
from jaxsurv.fit.scaling import row_log_likelihoods
from jaxsurv.parts import Parts

with warnings.catch_warnings(action="ignore", category=FutureWarning):  # 0.23 announces 1.x on import
    try:
        import arviz
    except OSError:  # it notes the day of that in a file, and two processes that do so at once collide
        import arviz


def inference_data(
    parts: Parts, chains: int, log_penalties: np.ndarray | None, statistics: dict[str, np.ndarray]
) -> "xr.DataTree | arviz.InferenceData":
    parts.require_all_rows("give the log-likelihood of all rows")
    labels = parts.sample.labels
    caps.require_cells(len(parts.estimates) * len(labels), "The pointwise log-likelihood", "Sample fewer draws.")
    rows = {"row": np.asarray(labels) if labels.is_unique and labels.nlevels == 1 else np.arange(len(labels))}
    sample = parts.sample
    statistics = dict(statistics)

    def drawn(values: np.ndarray, **coords: ArrayLike) -> xr.DataArray:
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
    lifetimes = xr.Variable(("chain", "draw", "row"), indexing.LazilyIndexedArray(_NewLifetimes(parts, chains)))
    pointwise = drawn(_pointwise(parts), **rows)
    groups = {
        "posterior": posterior,
        "log_prior": {"prior": drawn(statistics.pop("log_prior"))} if "log_prior" in statistics else {},
        "sample_stats": {name: drawn(values) for name, values in statistics.items()},
        "log_likelihood": {"lifetime": pointwise},
        "posterior_predictive": {}
        if parts.sampling.causes
        else {"lifetime": xr.DataArray(lifetimes, pointwise.coords)},
        "observed_data": {"lifetime": observed(sample.last)},
        "constant_data": {"lifetime": observed(sample.failed.astype(int)), **{k: observed(v) for k, v in ends.items()}},
    }
    datasets = {name: xr.Dataset(group) for name, group in groups.items() if group}
    return arviz.InferenceData(**datasets) if arviz.__version__.startswith("0.") else xr.DataTree.from_dict(datasets)


class _NewLifetimes(xr.backends.BackendArray):
    """One for each draw and row. Each takes a search, so they are drawn only when something reads them."""

    def __init__(self, parts: Parts, chains: int) -> None:
        self.parts = parts
        self.dtype = np.dtype(float)
        self.shape = (chains, len(parts.estimates) // chains, len(parts.sample.positions))

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        return indexing.explicit_indexing_adapter(
            key, self.shape, indexing.IndexingSupport.BASIC, self._all.__getitem__
        )

    def __deepcopy__(self, memo: dict[int, object]) -> "_NewLifetimes":
        return self

    def __reduce__(self) -> tuple[type, tuple[np.ndarray]]:
        return indexing.NumpyIndexingAdapter, (self._all,)

    @cached_property
    def _all(self) -> np.ndarray:
        """Between each row's entry and its truncation. That of a unit that never fails is infinite."""
        parts, sample, draws = self.parts, self.parts.sample, self.parts.estimates
        values = np.random.default_rng(0).random((len(draws), len(sample.positions), 1))
        for block in caps.blocks(len(sample.positions), len(draws) * (64 + parts.family.row_cost)):
            rows = sample.positions[block]
            curves, entry = parts.family.curves(draws, sample.x[rows]), sample.entry[None, rows, None]
            shares = values[:, block]
            limit = np.full(1, np.inf)
            if sample.truncation is not None:
                limit = sample.truncation[None, rows, None]
                is_open = np.isinf(limit)
                shares = shares * np.where(
                    is_open, 1, -np.expm1(-curves.between(entry, np.where(is_open, entry, limit)))
                )
            values[:, block] = np.minimum(curves.inverse(entry, -np.log1p(-shares)), limit)
        return values.reshape(self.shape)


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
