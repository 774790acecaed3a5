"""What the random terms show: their variances, their tests, and the effects of their groups."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxsurv import caps
from jaxsurv.core.regression.kernels import Regression
from jaxsurv.curves.model import FittedModel
from jaxsurv.curves.populations import over_errors
from jaxsurv.errors import DataError, first_few
from jaxsurv.limits.bands import normal_critical, widened
from jaxsurv.parts import Parts
from jaxsurv.runtime.compiling import on_host

SD_LIMITS = ["sd", "sd_lower", "sd_upper"]


def components_by_term(regression: FittedModel, level: float) -> list[pd.DataFrame]:
    """For each random term, a row for each of its effects, with its correlations to those before it."""
    optimum, tables = regression.optimum, []
    each = (
        regression.covariates.groups,
        optimum.model.effects,
        optimum.model.roots(optimum.estimate),
        optimum.components,
    )
    for term, effects, root, components in zip(*each, strict=True):
        loadings = effects.to_user @ root
        sds = np.linalg.norm(loadings, axis=1)
        critical = float(widened(normal_critical(level), components.df) * np.sqrt(components.design_effect))
        lower, upper = np.array([profile.limits(critical) for profile in components.profiles]).T
        columns = dict(zip(SD_LIMITS, (sds, np.minimum(lower, sds), np.maximum(upper, sds)), strict=True))
        directions = loadings / np.where(sds > 0, sds, np.nan)[:, None]
        for at, name in enumerate(term.effect_names[:-1]):
            columns[f"correlation[{name}]"] = np.where(np.arange(len(sds)) > at, directions @ directions[at], np.nan)
        index = pd.MultiIndex.from_product([[term.grouping.name], term.effect_names], names=["group", "term"])
        tables.append(pd.DataFrame(columns, index))
    return tables


def random_term_rows(regression: FittedModel, level: float) -> pd.DataFrame:
    """Their part of the table of terms. One with several effects has no one standard deviation."""
    optimum, rows = regression.optimum, {}
    each = (
        regression.covariates.groups,
        optimum.model.effects,
        optimum.components,
        components_by_term(regression, level),
    )
    for term, effects, components, table in zip(*each, strict=True):
        sds = table[SD_LIMITS].iloc[0] if len(table) == 1 else [np.nan] * 3
        rows[term.name] = [components.edf, components.p_value(effects.width), *sds]
    return pd.DataFrame(list(rows.values()), list(rows), ["edf", "p_value", *SD_LIMITS], float)


def require_random_terms(regression: FittedModel) -> None:
    if not regression.covariates.groups:
        raise DataError("The formula has no frailty() or (1 | group), so there are no random effects.")


def known_groups_errors(parts: Parts) -> np.ndarray | None:
    """The `errors` for `over_errors`. There are none without random effects, and a posterior's draws hold them."""
    return parts.family.latent if len(parts.estimates) == 1 else None


def over_fitted_effects(parts: Parts, x: np.ndarray) -> Iterator[tuple[Parts, np.ndarray | float]]:
    """The fit with its groups' effects at each node of their posteriors, and the node's weight for fitted rows `x`.

    Under the likelihood's own quadrature, the events that those rows expect add up as the score equations say.
    """
    likelihood, errors = parts.rows.likelihood if parts.rows else None, known_groups_errors(parts)
    if errors is None or likelihood is None or not isinstance(likelihood.optimum.model, Regression):
        yield from ((replace(parts, estimates=at), share) for at, share in over_errors(parts.estimates, errors))
        return
    model, covariates = likelihood.optimum.model, likelihood.sample.covariates
    *coarse, finest = model.effects or ()
    group = covariates.group(x)[:, -1]
    for effects, weights in zip(*likelihood.solver().posterior(model, likelihood.solved), strict=True):
        at_node = replace(model, effects=(*coarse, finest._replace(mean=effects, spread=None)))
        fitted = FittedModel(covariates, likelihood.optimum._replace(model=at_node))
        yield replace(parts, family=replace(parts.family, curves=fitted.curves)), weights[group]


def group_effects(parts: Parts, regression: FittedModel, column: str | None, level: float) -> pd.DataFrame:
    """Those of one grouping. With slopes, the index has the effect's name as a last level."""
    require_random_terms(regression)
    terms = regression.covariates.groups
    if terms[0].labels.empty:
        raise DataError("The file was saved with rows=False, which leaves out the effects of the groups.")
    names = list(dict.fromkeys(term.grouping.name for term in terms))
    matching = [name for name in names if column in (None, name)]
    matching = matching or list({term.grouping.name for term in terms if column in term.grouping.columns})
    if len(matching) != 1:
        asked = "Name one of them." if column is None else f"{column!r} does not name one of them."
        raise DataError(f"The fit has random effects for {first_few([repr(name) for name in names])}. {asked}")
    tables = {}
    for term, effects in zip(terms, regression.optimum.model.effects, strict=True):
        if term.grouping.name != matching[0]:
            continue
        blocks = caps.blocks(len(term.labels), max(len(parts.estimates[0]), parts.uncertainty.size(None, False)))
        for name, weights in zip(term.effect_names, effects.to_user, strict=True):
            maps = (on_host()(effects.linear)(np.arange(block.start, block.stop), weights[None]) for block in blocks)
            limits = np.hstack([parts.linear(matrix, offset, level) for matrix, offset in maps])
            tables[name] = pd.DataFrame(limits.T, term.labels, ["estimate", "lower", "upper"])
    if list(tables) == ["Intercept"]:
        return tables["Intercept"]
    return pd.concat(tables, axis=1, names=["term"]).stack("term", future_stack=True)
