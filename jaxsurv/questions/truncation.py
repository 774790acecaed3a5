"""Whether right-truncated data fix the share of units that were never seen."""

import numpy as np
import pandas as pd

from jaxsurv.engine.penalized_terms import WEAK
from jaxsurv.parts import Parts
from jaxsurv.prediction.queries import Query

_LEVEL = 0.999  # of a normal limit, which understates how flat the likelihood is towards long lives


def truncation_notes(parts: Parts) -> list[str]:
    """A note, if the unit that was watched longest may have been much less likely to fail than the fit says."""
    sample = parts.sample
    if sample.truncation is None or not np.isfinite(sample.truncation).all():
        return []
    assert parts.likelihood
    if any(term.name == WEAK for term in parts.likelihood.optimum.terms):  # which has a note of its own
        return []
    longest = np.flatnonzero(sample.truncation == sample.truncation.max())
    row, age = longest[len(longest) // 2], sample.truncation.max()
    query = Query("cumulative_hazard", np.array([age]), sample.x[[row]], np.zeros(1), pd.RangeIndex(1), True)
    share, least, _ = -np.expm1(-parts.general.limits(parts.family.target(query), _LEVEL, False).ravel())
    if least > share / 2:
        return []
    return [
        f"These truncated data hardly fix the scale of life. The fit has {share:.0%} failing by age {age:.4g}, "
        "but far fewer would explain the data about as well, so lives may be much longer than it says. If the units "
        "that have not failed are known, add them as censored rows in place of truncated_at=."
    ]
