"""The Kaplan-Meier and Nelson-Aalen estimators."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxsurv.core import RiskSets
from jaxsurv.core.product_limit import event_counts, hazard_jumps
from jaxsurv.data.response import Response
from jaxsurv.data.sample import Sample
from jaxsurv.estimators.groups import GroupFit, first_zero, group_notes, members, padded_sets, prepare_groups
from jaxsurv.fits.batches import Task
from jaxsurv.fits.compiling import compiled, pad
from jaxsurv.fits.queries import Query
from jaxsurv.fits.tables import Table


@dataclass(frozen=True, repr=False, eq=False)
class ProductLimitFit(GroupFit):
    """A step curve with a jump at each event time."""

    _variance_formula = True
    _is_product: ClassVar[bool]

    @property
    def life_table(self) -> pd.DataFrame:
        """For each group and event time: those `at_risk`, the `events` and the `survival` just after."""
        events, at_risk = self._counts
        survival = np.concatenate([np.exp(-np.cumsum(jumps)) for jumps in self._split(self._estimate)])
        group = np.repeat(self.groups, [len(grid) for grid in self._grids])
        columns = {"time": np.concatenate(self._grids), "at_risk": at_risk, "events": events, "survival": survival}
        return pd.DataFrame({"group": group, **columns})

    @classmethod
    def _estimate_from(cls, sample: Sample, estimator: str) -> Self:
        sample.require_right_censored(estimator, "turnbull")
        tasks = _tasks(sample, cls._is_product)
        grids, jumps = [t.args[0].times[t.keep] for t in tasks], [t.run(sample.weights[None])[0] for t in tasks]
        return cls(sample, np.concatenate(jumps), grids, group_notes(sample, list(map(first_zero, grids, jumps))))

    def _tasks(self) -> list[Task]:
        return _tasks(self._sample, self._is_product)

    def _group_table(self, group: int, values: np.ndarray) -> Table:
        return Table.of_steps(self._grids[group], values, self._ends[group])

    @cached_property
    def _counts(self) -> np.ndarray:
        """The events and those at risk, laid out as the estimate is."""
        weights, count = self._sample.weights, compiled(event_counts)
        return np.hstack(
            [np.array(count(*t.args, pad(weights[t.rows], t.size, 0)))[:, t.keep] for t in self._ready_tasks]
        )

    def _hazard_errors(self, block: Query) -> np.ndarray:
        events, at_risk = self._counts
        survivors = at_risk - events if self._is_product else at_risk  # Greenwood's variance, or Aalen's
        variances = events / at_risk / np.where(survivors > 0, survivors, np.inf)
        return np.sqrt(np.maximum(self._curves(variances[None], block.x).between(block.ages, block.times), 0))


class KaplanMeierFit(ProductLimitFit):
    """What `kaplan_meier` returns."""

    _title = "Kaplan-Meier"
    _is_product = True


class NelsonAalenFit(ProductLimitFit):
    """What `nelson_aalen` returns. Its survival is exp(-cumulative hazard)."""

    _title = "Nelson-Aalen"
    _is_product = False


def kaplan_meier(
    formula: str | Response, data: Any = None, *, weights: Any = None, robust: bool = False
) -> KaplanMeierFit:
    """The product-limit estimate of survival, one curve for each group. Right censoring, and entry.

    Args:
        formula: Such as `"Surv(time, event) ~ group"`; or a `Surv` of arrays.
        data: A pandas or polars frame or a dict of arrays; without a formula, the groups.
        weights: How many units each row stands for: a column name or an array.
        robust: Treat the weights as sampling weights. Bands then come from the bootstrap.
    """
    return KaplanMeierFit._estimate_from(prepare_groups(formula, data, weights, robust), "kaplan_meier")


def nelson_aalen(
    formula: str | Response, data: Any = None, *, weights: Any = None, robust: bool = False
) -> NelsonAalenFit:
    """The Nelson-Aalen estimate of the cumulative hazard. The arguments are those of `kaplan_meier`."""
    return NelsonAalenFit._estimate_from(prepare_groups(formula, data, weights, robust), "nelson_aalen")


def _tasks(sample: Sample, product: bool) -> list[Task]:
    tasks = []
    for rows in members(sample):
        sets = padded_sets(sample, rows)
        tasks.append(
            Task(_jumps, (sets,), rows, len(sets.times), np.unique(sets.stop[sets.event]), {"product": product})
        )
    return tasks


def _jumps(weights: jax.Array, sets: RiskSets, product: bool) -> jax.Array:
    shares = hazard_jumps(sets, weights)
    return jnp.where(weights.sum() > 0, -jnp.log1p(-shares) if product else shares, jnp.nan)
