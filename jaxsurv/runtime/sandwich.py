"""Sums over a sample's independent units: its clusters if it has any, and else its rows' units."""

from collections.abc import Iterable

import numpy as np

from jaxsurv import caps
from jaxsurv.data.sample import Sample


def cluster_df(sample: Sample) -> float:
    """The degrees of freedom of a variance between clusters; infinite without them."""
    return np.inf if sample.clusters is None else float(max(sample.clusters.max(), 1))


def sandwich_filling(sample: Sample, scores: Iterable[tuple[slice, np.ndarray]]) -> np.ndarray:
    """The sum of the outer products of the units' weighted scores, from those of blocks of the distinct rows.

    The totals of G clusters add up to 0, which the factor G / (G - 1) makes up for.
    """
    if sample.clusters is None:
        factor = sample.weights**2 / sample.counts
        return np.sum([(part.T * factor[block]) @ part for block, part in scores], axis=0)
    totals = np.zeros((0, 0))
    for block, part in scores:
        if not len(totals):
            caps.require_cells((sample.clusters.max() + 1) * part.shape[1], "The clusters' scores", "Use fewer terms.")
            totals = np.zeros((sample.clusters.max() + 1, part.shape[1]))
        np.add.at(totals, sample.clusters[block], part * sample.weights[block, None])
    return totals.T @ totals * (1 + 1 / cluster_df(sample))
