"""The bootstrap's limits where a category has very few events.

Reweighting those cannot show how much their number or their times might have differed, which the fit's own limits do.
"""

import numpy as np

from jaxsurv.curves.family import Target
from jaxsurv.curves.queries import Query
from jaxsurv.errors import first_few, warn
from jaxsurv.formula.cautions import levels_of
from jaxsurv.formula.design import Design, Grouping
from jaxsurv.formula.sample import Sample
from jaxsurv.limits.bands import Scale
from jaxsurv.limits.general import Percentiles, Uncertainty

_FEW_EVENTS = 4


def check_rare_levels(sample: Sample) -> bool:
    """Whether any has few events of some kind. A regression warns of it, unless there are none, as its fit has."""
    events = sample.counts[:, None] * _kinds_of_event(sample)
    if isinstance(sample.design, Grouping):
        return any(np.bincount(sample.x[:, 0].astype(int), each).min() < _FEW_EVENTS for each in events.T)
    has_kinds = events.shape[1] > 1  # each of which may have its own terms
    designs = [each for each in sample.covariates.designs if type(each) is Design] if has_kinds else [sample.design]
    counts = {name: events[rows].sum(axis=0) for each in designs for name, rows in levels_of(sample, each).items()}
    fewest = {name: each[each > 0].min(initial=np.inf) for name, each in counts.items()}
    if rare := [f"{name} ({count:.3g})" for name, count in fewest.items() if count < _FEW_EVENTS]:
        warn(
            f"There are very few events {'of one kind ' if has_kinds else ''}with {first_few(rare)}, so the replicates "
            "scatter too little for that level. The bootstrap's limits are widened to hold the fit's own; for a "
            "standard error, take the fit's."
        )
    return bool(np.min([events.sum(axis=0), *counts.values()]) < _FEW_EVENTS)


def _kinds_of_event(sample: Sample) -> np.ndarray:
    """Whether each row ends in each cause or move that was seen, shape (rows, kinds)."""
    if sample.states is not None:
        # A unit that is seen at visits may have passed through other states, so only where it ends tells the kind.
        origin, end = sample.states.T
        kind = end + origin * (end.max() + 1.0) * sample.exact[sample.failed].all()
    else:
        kind = np.zeros(len(sample.counts)) if sample.cause is None else sample.cause
    seen = np.unique(kind[sample.failed & (kind >= 0)])
    return sample.failed[:, None] & (kind[:, None] == (seen if len(seen) else 0))


class WidenedPercentiles(Percentiles):
    """They hold the limits of the fit's `own` uncertainty too, and a p-value is the greater of the two."""

    def __init__(self, plain: Percentiles, own: Uncertainty) -> None:
        super().__init__(plain.estimates, plain.centre, plain.df)
        self.plain, self.own = plain, own

    def limits(self, target: Target, level: float, simultaneous: bool) -> np.ndarray:
        return widest(*(each.limits(target, level, simultaneous) for each in (self.plain, self.own)))

    def difference(self, a: Target, b: Target, scale: Scale, level: float, simultaneous: bool) -> np.ndarray:
        return widest(*(each.difference(a, b, scale, level, simultaneous) for each in (self.plain, self.own)))

    def size(self, query: Query | None, simultaneous: bool) -> int:
        return max(each.size(query, simultaneous) for each in (self.plain, self.own))


def widest(band: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Each has an estimate, two limits and perhaps a p-value along its first axis."""
    return np.concatenate([band[:1], np.fmin(band[1:2], other[1:2]), np.fmax(band[2:], other[2:])])
