"""Posteriors for ArviZ, whose versions 0.23 and 1.x differ in how they are built."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv import limits
from jaxsurv.engine.row_scores import row_log_likelihoods
from jaxsurv.parts import Parts

with warnings.catch_warnings(action="ignore", category=FutureWarning):  # 0.23 announces 1.x on import
    try:
        import arviz
    except OSError:  # it notes the day of that in a file, and two processes that do so at once collide
        import arviz


def inference_data(
    parts: Parts, chains: int, log_penalties: np.ndarray | None, statistics: dict[str, np.ndarray]
) -> Any:
    parts.require_all_rows("give the log-likelihood of all rows")
    labels = parts.sample.labels
    limits.require_cells(len(parts.estimates) * len(labels), "The pointwise log-likelihood", "Sample fewer draws.")
    tables = _tables(parts)
    variables = {name: table.to_numpy() for name, table in tables.items()}
    if log_penalties is not None:
        variables["log_penalty"] = log_penalties
    groups = {"posterior": variables, "sample_stats": statistics, "log_likelihood": {"lifetime": _pointwise(parts)}}
    groups = {name: {key: _by_chain(chains, v) for key, v in group.items()} for name, group in groups.items() if group}
    is_plain = labels.is_unique and labels.nlevels == 1
    coords = {table.columns.name: list(table.columns) for table in tables.values()}
    options = {
        "coords": {**coords, "row": np.asarray(labels) if is_plain else np.arange(len(labels))},
        "dims": {**{name: [table.columns.name] for name, table in tables.items()}, "lifetime": ["row"]},
    }
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(**groups, **options)
    return arviz.from_dict(groups, **options)


def diagnose(parts: Parts, chains: int, statistics: dict[str, np.ndarray]) -> dict[str, float]:
    tables = _tables(parts)
    watched = [tables[name] for name in ("coef", "log_scale") if name in tables] or list(tables.values())
    series = _by_chain(chains, np.hstack(watched)).transpose(2, 0, 1)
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
    sample, found = parts.sample, parts.likelihood.optimum
    distinct = row_log_likelihoods(found.model, parts.estimates, sample, found.scaling)
    return distinct[:, sample.positions] * sample.row_weights
