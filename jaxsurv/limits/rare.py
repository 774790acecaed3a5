"""The bootstrap's limits where a category has very few events.

Reweighting those cannot show how much their number or their times might have differed, which the fit's own limits do.
"""

import numpy as np

from jaxsurv.curves.family import Target
from jaxsurv.curves.queries import Query
from jaxsurv.errors import first_few, warn
from jaxsurv.formula.cautions import levels_of
from jaxsurv.formula.design import Grouping
from jaxsurv.formula.sample import Sample
from jaxsurv.limits.bands import Scale
from jaxsurv.limits.general import Percentiles, Uncertainty

_FEW_EVENTS = 4


def check_rare_levels(sample: Sample) -> bool:
    """Whether there are any. In a regression they get a warning; one without events there is left to its prior."""
    if isinstance(sample.design, Grouping):
        return bool(np.bincount(sample.x[:, 0].astype(int), sample.counts * sample.failed).min() < _FEW_EVENTS)
    events = {name: sample.counts[rows] @ sample.failed[rows] for name, rows in levels_of(sample).items()}
    if rare := [f"{name} ({count:.3g})" for name, count in events.items() if 0 < count < _FEW_EVENTS]:
        warn(
            f"There are very few events with {first_few(rare)}, so the replicates scatter too little for that level. "
            "The bootstrap's limits are widened to hold the fit's own; for a standard error, take the fit's."
        )
    return bool(rare)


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
