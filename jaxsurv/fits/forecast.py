"""How many of the units in service will fail, and which."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxsurv import limits
from jaxsurv.data.frames import read_weights
from jaxsurv.data.merging import distinct_rows
from jaxsurv.errors import DataError, name_rows, warn
from jaxsurv.fits.draws import generator
from jaxsurv.fits.predictor import Predictor
from jaxsurv.fits.queries import Query, read_points
from jaxsurv.fits.summary import Summary, format_number

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FUTURES = 2000  # at least this many are simulated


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
        from jaxsurv.plotting.diagnostics import plot_forecast

        return plot_forecast(self, ax)

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def forecast(
    source: Predictor, horizons: Any, newdata: Any, given: Any, weights: Any, level: float, seed: int
) -> Forecast:
    fit, rng = source._fit, generator(seed)
    fit._require_hazard("hazard to forecast with")
    level = limits.require_between("level", level, 0, 1)
    spans = np.unique(read_points(horizons, "horizons"))
    if not len(spans) or np.isinf(spans).any():
        raise DataError("horizons must be one or more finite lengths of time.")
    units, counts = _in_service(source, spans, newdata, given, weights)
    first, positions = distinct_rows([*units.x.T, units.given])
    totals, draws = np.bincount(positions, counts), source._forecast_draws(seed)._estimates
    limits.require_work(len(draws), len(first))
    repeats = -(-_FUTURES // len(draws))

    def risks(estimates: np.ndarray, block: Query) -> np.ndarray:
        return 1 - fit._curves(estimates, block.x).survival(block.ages, block.ages + spans)

    # A fit or a bootstrap expects what its estimate does; a posterior, the mean over its draws.
    central = source._estimates if source._averages_draws else fit._estimates
    risk, failures = np.empty((len(first), len(spans))), np.zeros((repeats, len(draws), len(spans)))
    for rows in limits.blocks(len(first), repeats * len(draws) * len(spans)):
        block = units.take(first[rows])
        drawn = risks(draws, block)
        risk[rows] = (drawn if central is draws else risks(central, block)).mean(axis=0)
        failures += _simulate(drawn, totals[rows], repeats, rng)

    lower, upper = np.quantile(failures, [(1 - level) / 2, (1 + level) / 2], axis=(0, 1), method="inverted_cdf")
    table = pd.DataFrame({"expected": totals @ risk, "lower": lower, "upper": upper}, pd.Index(spans, name="horizon"))
    columns = {f"risk_{span:.12g}": risk[positions, j] for j, span in enumerate(spans)}
    ranking = pd.DataFrame({"age": units.given, "units": counts, **columns}, units.labels)
    order = np.argsort(-risk[positions, -1], kind="stable")
    return Forecast(table, ranking.iloc[order], level, _notes(source, units, counts, spans[-1]))


def _in_service(
    source: Predictor, spans: np.ndarray, newdata: Any, given: Any, weights: Any
) -> tuple[Query, np.ndarray]:
    sample = source._fit._sample
    if newdata is None and given is None and weights is None:
        source._fit._require_all_rows("forecast for its own rows")
        alive = ~sample.failed[sample.positions]
        rows = sample.positions[alive]
        units = Query("survival", spans, sample.x[rows], sample.lower[rows], sample.labels[alive], True)
        counts = sample.row_weights[alive]
    elif given is None:
        raise DataError(
            "A forecast needs the units' ages: pass given= as a column name or an array, or 0 for new units."
        )
    else:
        units = source._query("survival", spans, newdata, given)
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


def _simulate(risk: np.ndarray, counts: np.ndarray, repeats: int, rng: np.random.Generator) -> np.ndarray:
    """Failures by each horizon in `repeats` futures for each draw. A fraction of a unit is one by chance."""
    shape = (repeats, *risk.shape)
    if (counts == 1).all():
        return (rng.random((*shape[:3], 1)) < risk).sum(axis=2)
    units = np.floor(counts + rng.random(shape[:3])).astype(np.int64)
    return rng.binomial(units[..., None], np.clip(risk, 0, 1)).sum(axis=2)


def _notes(source: Predictor, units: Query, counts: np.ndarray, span: float) -> list[str]:
    fit = source._fit
    oldest, youngest = fit._sample.last.max(), fit._sample.entry.min()
    notes = []
    if beyond := counts @ (units.given + span > oldest):
        notes.append(
            f"{format_number(beyond)} units pass age {oldest:.6g}, where the data end: their risk is extrapolated."
        )
    end = fit._curves(fit._estimates, units.x).end()[0, :, 0]
    if unseen := counts @ ((units.given + span > end) | ((units.given < youngest) & fit._starts_at_entry)):
        notes.append(
            f"{format_number(unseen)} units live through ages that the estimate does not cover, and are counted "
            "as safe there: the forecast is too low. parametric_aft and mixture_aft cover all ages."
        )
        warn(notes[-1])
    return notes
