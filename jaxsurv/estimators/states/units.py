"""Units that have sampling weights, each as a cluster of its own, as the subjects among several states are.

Their influence then gives an incidence's errors. The bootstrap's percentiles end too low after few events.
"""

from dataclasses import replace

import numpy as np
from jax.sharding import Mesh

from jaxsurv.formula.sample import Sample
from jaxsurv.limits.general import Resampled, Uncertainty
from jaxsurv.limits.linearized import Linearized


def as_clusters(sample: Sample) -> Sample:
    """The sample itself, unless it has sampling weights and no clusters or frailty."""
    if not sample.robust or sample.clusters is not None or sample.covariates.groups:
        return sample
    units = sample.take(np.repeat(np.arange(len(sample.counts)), sample.counts.astype(int)))
    count = len(units.counts)
    return replace(units, weights=units.weights / units.counts, counts=np.ones(count), clusters=np.arange(count))


def by_units(general: Uncertainty) -> Uncertainty:
    """The general limits of Cox's models, with their rows `as_clusters`."""
    assert isinstance(general, Linearized)
    merged = general.resampled
    if (units := as_clusters(merged.sample)) is merged.sample:
        return general
    firsts = (np.cumsum(merged.sample.counts) - merged.sample.counts).astype(int)

    def refit(weights: np.ndarray, mesh: Mesh | None = None) -> np.ndarray:
        return merged.refit(np.add.reduceat(weights, firsts, axis=1), mesh)

    return replace(general, bootstrap=Resampled(units, general.estimate, refit))
