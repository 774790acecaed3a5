"""Start-stop rows: the spells of one unit must not overlap."""

import numpy as np
import pandas as pd

from jaxsurv.data.response import Response
from jaxsurv.errors import name_rows, warn


def warn_of_overlaps(response: Response, clusters: np.ndarray) -> None:
    """Warn of rows that start before an earlier row of their cluster has stopped, if the rows look like spells.

    A cluster may as well hold several units that are seen at once, such as two eyes or a site's transformers.
    """
    if not response.entry.any():
        return
    failed = np.isfinite(response.upper)
    stop = np.where(failed, response.upper, response.lower)
    order = np.lexsort([failed, stop, response.entry, clusters])
    cluster, start, stop, failed = clusters[order], response.entry[order], stop[order], failed[order]
    reached = pd.Series(stop).groupby(cluster).cummax().to_numpy()[:-1]
    follows = (cluster[1:] == cluster[:-1]) & (start[1:] > 0)
    overlaps = follows & (start[1:] < reached)
    if not overlaps.any():
        return
    from_zero = np.bincount(cluster, start == 0)
    mostly_joined = (follows & (start[1:] == reached)).sum() >= overlaps.sum()
    one_start_each = from_zero.max() == 1 and from_zero[cluster[1:][follows]].all()
    none_after_failure = (~failed[:-1] & (start[1:] > start[:-1]))[overlaps].all()
    if mostly_joined or one_start_each or none_after_failure:
        warn(
            f"Spells of one cluster overlap: an earlier one has not stopped at the start of "
            f"{name_rows(response.labels[np.sort(order[1:][overlaps])])}. If they are one unit's, it is at risk twice "
            "there: correct the starts and stops."
        )
