"""The forecast of a fleet's failures."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxsurv import limits
from jaxsurv.data.frames import read_weights
from jaxsurv.errors import DataError, name_rows, warn
from jaxsurv.parts import Parts
from jaxsurv.plotting.diagnostics import plot_forecast
from jaxsurv.prediction.forecast import count_failures
from jaxsurv.prediction.queries import Query, read_points
from jaxsurv.results.summary import Summary, format_number
from jaxsurv.uncertainty.bootstrap import generator

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, repr=False, eq=False)
class Forecast:
    """Failures among the units now in service. A failed unit is not replaced.

    Attributes:
        table: By horizon, the `expected` number of failures and the prediction interval (`lower`, `upper`).
        ranking: The rows from the most to the least at risk by the last horizon: `age`, `units`, and one
            column `risk_<horizon>` for each horizon, the probability that a unit fails by then.
        level: That of the interval.
        notes: What to keep in mind.
    """

    table: pd.DataFrame
    ranking: pd.DataFrame
    level: float
    notes: list[str]

    def summary(self) -> Summary:
        """The table with its context."""
        facts = {
            "Units in service": format_number(self.ranking["units"].sum()),
            "Interval": f"{100 * self.level:g}%, for chance and the uncertainty of the fit together",
        }
        return Summary("Forecast of failures", facts, self.table, self.notes)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the expected failures and their interval against the horizon."""
        return plot_forecast(self.table, self.level, ax)

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def forecast(parts: Parts, horizons: Any, newdata: Any, given: Any, weights: Any, level: float, seed: int) -> Forecast:
    rng = generator(seed)
    parts.family.require_hazard("hazard to forecast with")
    level = limits.require_between("level", level, 0, 1)
    spans = np.unique(read_points(horizons, "horizons"))
    if not len(spans) or np.isinf(spans).any():
        raise DataError("horizons must be one or more finite lengths of time.")
    units, counts = _in_service(parts, spans, newdata, given, weights)
    reach = replace(units, points=np.array([units.given.max() + spans[-1]]))
    parts.family.review(reach, np.zeros((1, len(counts), 1)))
    draws = parts.uncertainty.draws(seed)
    table, risk = count_failures(parts.family, parts.estimates, draws, units, counts, level, rng)
    columns = {f"risk_{span:.12g}": risk[:, j] for j, span in enumerate(spans)}
    ranking = pd.DataFrame({"age": units.given, "units": counts, **columns}, units.labels)
    order = np.argsort(-risk[:, -1], kind="stable")
    return Forecast(table, ranking.iloc[order], level, _notes(parts, units, counts, spans[-1]))


def _in_service(parts: Parts, spans: np.ndarray, newdata: Any, given: Any, weights: Any) -> tuple[Query, np.ndarray]:
    sample = parts.sample
    if newdata is None and given is None and weights is None:
        parts.require_all_rows("forecast for its own rows")
        alive = ~sample.failed[sample.positions]
        rows = sample.positions[alive]
        units = Query("survival", spans, sample.x[rows], sample.lower[rows], sample.labels[alive], True)
        counts = sample.row_weights[alive]
    elif given is None:
        raise DataError(
            "A forecast needs the units' ages: pass given= as a column name or an array, or 0 for new units."
        )
    else:
        units = parts.query("survival", spans, newdata, given)
        frame = pd.DataFrame(index=units.labels) if newdata is None else sample.covariates.frame(newdata)
        counts = read_weights(weights, frame if isinstance(weights, str) else pd.DataFrame(index=units.labels))
        counts = np.broadcast_to(counts, len(units.x))
    if (missing := ~units.complete | np.isnan(counts)).any():
        raise DataError(
            f"A value is missing in {name_rows(units.labels[missing])}, and the count would be too low without "
            "those units. Fill it in, or remove the rows."
        )
    if not counts.any():
        raise DataError(
            "There are no units in service to forecast for. Pass them as newdata, with their ages as given."
        )
    return units, counts


def _notes(parts: Parts, units: Query, counts: np.ndarray, span: float) -> list[str]:
    oldest, youngest = parts.sample.last.max(), parts.sample.entry.min()
    notes = []
    if beyond := counts @ (units.given + span > oldest):
        notes.append(
            f"{format_number(beyond)} units pass age {oldest:.6g}, where the data end: their risk is extrapolated."
        )
    end = parts.family.curves(parts.estimates[:1], units.x).end()[0, :, 0]
    if unseen := counts @ ((units.given + span > end) | ((units.given < youngest) & parts.family.starts_at_entry)):
        notes.append(
            f"{format_number(unseen)} units live through ages that the estimate does not cover, and are counted "
            "as safe there: the forecast is too low. parametric_aft and mixture_aft cover all ages."
        )
        warn(notes[-1])
    return notes
