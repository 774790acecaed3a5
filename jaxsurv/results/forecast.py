"""The forecast of a fleet's failures."""

import dataclasses
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxsurv import caps
from jaxsurv.curves.failures import LOST, REPAIRED, REPLACED, Forecaster, Tally
from jaxsurv.curves.fleet import Fleet
from jaxsurv.curves.new_groups import shared_factors
from jaxsurv.curves.queries import read_points
from jaxsurv.curves.swing import Swing
from jaxsurv.errors import DataError, each_warning_once, require_choice
from jaxsurv.limits.general import generator
from jaxsurv.parts import Parts
from jaxsurv.plotting.reliability import plot_forecast, plot_periods
from jaxsurv.questions.populations import given_units, new_groups, own_units, split
from jaxsurv.results.summary import Printed, Summary, format_number

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_AGE_BANDS = 20
_SLIVER = 0.05  # of the units' time, which may lie at ages that the estimate does not cover


@dataclass(frozen=True, repr=False, eq=False)
class Forecast(Printed):
    """Failures among the units now in service.

    Attributes:
        table: By horizon, the `expected` number of failures and the prediction interval (`lower`, `upper`).
        ranking: The rows from the most to the least at risk by the last horizon: `age`, `units`, and one
            column `risk_<horizon>` for each horizon, the probability that a unit fails by then. Under repair
            `expected_<horizon>` is its mean number of failures. With `id=` the index holds the subjects.
        level: The level of the interval.
        notes: What to keep in mind.
        periods: The same columns as `table`, for the failures from one horizon to the next.
        groups: None without `by`. With it, a row for each group and horizon: the group's `units`, the columns of
            `table`, and those of `periods` as `period_expected`, `period_lower` and `period_upper`.
        replace: Whether failed units are replaced, and the failures of their replacements counted.
        repair: Whether they are repaired, and all their failures counted.
    """

    table: pd.DataFrame
    ranking: pd.DataFrame
    level: float
    notes: list[str]
    periods: pd.DataFrame
    groups: pd.DataFrame | None
    replace: bool
    repair: bool = False

    def summary(self) -> Summary:
        """The table and the periods, with their context."""
        facts = {
            "Units in service": format_number(self.ranking["units"].sum()),
            "Failed units": REPLACED if self.replace else REPAIRED if self.repair else LOST,
            "Interval": f"{100 * self.level:g}%, for chance and the uncertainty of the fit together",
        }
        table = self.table.join(self.periods.add_prefix("period_")) if len(self.table) > 1 else self.table
        return Summary("Forecast of failures", facts, table, self.notes)

    def plot(self, ax: "Axes | None" = None, *, periods: bool = False) -> "Axes":
        """Draw the expected failures and their interval against the horizon, or as a bar for each period."""
        return plot_periods(self.periods, self.level, ax) if periods else plot_forecast(self.table, self.level, ax)


def forecast(
    parts: Parts,
    horizons: ArrayLike,
    newdata: Any,
    given: ArrayLike | None,
    weights: ArrayLike | None,
    level: float,
    seed: int,
    replace: bool,
    by: str | pd.Series | None,
    repair: bool | None = None,
    until: ArrayLike | None = None,
    swing: Swing | None = None,
) -> Forecast:
    rng = generator(seed)
    fate = _fate(parts, replace, repair)
    parts.family.require_hazard("hazard to forecast with")
    level = caps.require_between("level", level, 0, 1)
    spans = np.unique(read_points(horizons, "horizons"))
    if not len(spans) or np.isinf(spans).any():
        raise DataError("horizons must be one or more finite lengths of time.")
    if newdata is None and given is None and weights is None:
        fleet, groups, notes = own_units(parts, spans, until, by, fate == REPAIRED)
    else:
        fleet, groups = given_units(parts, spans, newdata, given, weights, until, by)
        notes = []
    units, counts = fleet.units, fleet.counts
    names, members = (None, [np.arange(len(counts))]) if groups is None else split(groups)
    caps.require_cells(max(len(counts), 16_000 * len(members)) * len(spans), "The forecast", "Use fewer horizons.")

    _review(parts, fleet)
    known = parts.study.covariates.known_group(units.x)
    estimates = parts.some_estimates()  # so that each draw meets the same random numbers, wherever it stood
    draws = estimates if len(estimates) > 1 else parts.uncertainty.draws(seed)
    forecaster = Forecaster(parts.family, estimates, draws, fleet, fate, rng, known)
    _require_cover(parts, fleet, counts @ forecaster.outlook.risk[:, -1] if fate == REPLACED else 0)
    tallies = [forecaster.tally(rows) for rows in members]
    futures = len(tallies[0].futures)
    shared = [shared_factors(forecaster, each, members, futures) for each in new_groups(parts, newdata, units)]
    if swing:
        dates = [fleet.take(rows).mean_dates(forecaster.outlook.mean[rows]) for rows in members]
        shared.append(swing.factors(spans, np.array(dates), futures, rng))
    if swing and swing.shocks:
        shared[-1] += swing.added(spans, futures, rng) * _service_per_failure(forecaster, members)[:, None]
    if shared:
        most = [np.ceil(counts[rows].sum()) if fate == LOST else np.inf for rows in members]
        tallies = list(map(partial(_swung, rng=rng), tallies, np.prod(shared, axis=0), most))
    risk, mean, _ = forecaster.outlook

    table, periods = _tables(Tally(*(np.sum(part, axis=0) for part in zip(*tallies, strict=True))), spans, level)
    shown = {"risk": risk}
    if fate == REPAIRED:
        shown["expected"] = mean
    columns = {f"{name}_{span:.12g}": values[:, j] for name, values in shown.items() for j, span in enumerate(spans)}
    ranking = pd.DataFrame({"age": units.given - fleet.delays, "units": counts, **columns}, units.labels)
    by_group = None
    if names is not None:
        sizes = [counts[rows].sum() for rows in members]
        by_group = pd.concat(map(_group, sizes, [_tables(tally, spans, level) for tally in tallies]), keys=names)
    ranked = ranking.iloc[np.argsort(-mean[:, -1], kind="stable")]
    notes = notes + _notes(parts, fleet, fate)
    return Forecast(table, ranked, level, notes, periods, by_group, fate == REPLACED, fate == REPAIRED)


def _fate(parts: Parts, replace: bool, repair: bool | None) -> str:
    require_choice("replace", replace, (False, True))
    require_choice("repair", repair, (None, False, True))
    if replace and repair:
        raise DataError("A unit that fails is either replaced or repaired. Pass only one of replace and repair.")
    if replace:
        return REPLACED
    if repair is None:
        repair = parts.study.has_repeats
    return REPAIRED if repair else LOST


def _review(parts: Parts, fleet: Fleet) -> None:
    """Let the estimator warn of the ages that the units will reach, for a few bands of units of like age."""
    units, reached = fleet.units, fleet.reached[0, :, -1]
    with each_warning_once(parts.warned):
        for rows in np.array_split(np.argsort(reached), min(len(reached), _AGE_BANDS)):
            query = dataclasses.replace(units.take(rows), points=reached[rows[-1:]])
            parts.family.review(query, np.zeros((1, len(rows), 1)))


def _service_per_failure(forecaster: Forecaster, members: list[np.ndarray]) -> np.ndarray:
    """For each set of `members` and each period, by the model."""
    fleet, (risk, mean, _) = forecaster.fleet, forecaster.outlook
    service = np.diff(fleet.lengths, prepend=0) * (1 - risk if forecaster.fate == LOST else 1)
    failures = np.diff(mean, prepend=0)
    counts = fleet.counts
    return np.array([counts[rows] @ service[rows] / (counts[rows] @ failures[rows]).clip(1e-100) for rows in members])


def _swung(tally: Tally, factors: np.ndarray, most: float, rng: np.random.Generator) -> Tally:
    """With each future's failures in each period multiplied by its factor, and rounded by chance."""
    periods = np.maximum(tally.expected[factors.shape[1] :], 1e-100)
    means = np.hstack([np.cumsum(periods * factors, axis=1) / np.cumsum(periods), factors])
    return tally._replace(futures=np.floor(tally.futures * means + rng.random((len(factors), 1))).clip(0, most))


def _tables(tally: Tally, spans: np.ndarray, level: float) -> tuple[pd.DataFrame, pd.DataFrame]:
    """By horizon, and by period."""
    lower, upper = np.quantile(tally.futures, [(1 - level) / 2, (1 + level) / 2], axis=0, method="inverted_cdf")
    lower = np.minimum(lower, np.ceil(tally.expected))  # where nothing has failed yet, the draws give only a most
    index = pd.Index(np.r_[spans, spans], name="horizon")
    both = pd.DataFrame({"expected": tally.expected, "lower": lower, "upper": upper}, index)
    return both.iloc[: len(spans)].copy(), both.iloc[len(spans) :].copy()


def _group(units: float, tables: tuple[pd.DataFrame, pd.DataFrame]) -> pd.DataFrame:
    table, periods = tables
    return pd.concat([pd.Series(units, table.index, name="units"), table, periods.add_prefix("period_")], axis=1)


def _notes(parts: Parts, fleet: Fleet, fate: str) -> list[str]:
    reached = fleet.reached[0, :, -1]
    counts = fleet.counts * (fleet.lengths[:, -1] > 0)
    oldest = parts.study.last_age
    renews = fate == REPLACED
    cause = parts.family.cause
    notes = [] if cause is None else [f"Only failures of the cause {cause!r} are counted, while the others act too."]
    if np.isfinite(fleet.until).any():
        age = f"age {fleet.until[0]:.6g}" if not np.ptp(fleet.until.clip(0, 1e300)) else "its own limit"
        unit = "a unit, or the one that it replaced," if renews else "a unit"
        notes.append(f"Failures count only until {unit} would reach {age}.")
    if later := counts @ (fleet.delays > 0):
        notes.append(f"{format_number(later)} of the units start their service later.")
    if fate == REPAIRED and parts.study.has_repeats and parts.family.latent is None:
        notes.append("A unit's own past failures do not raise its risk here. With frailty() of its id, they would.")
    if beyond := counts @ (reached > oldest):
        notes.append(
            f"{format_number(beyond)} units pass age {oldest:.6g}, where the data end: their risk is extrapolated."
        )
    return notes


def _require_cover(parts: Parts, fleet: Fleet, replacements: float) -> None:
    """Refuse a forecast that needs ages of which the estimate says nothing, and at which all would count as safe."""
    first = parts.study.first_entry if parts.family.starts_at_entry else 0
    last = parts.family.curves(parts.estimates[:1], fleet.units.x).end()[0, :, 0]
    ages, lengths = fleet.units.given, fleet.lengths[:, -1]
    unseen = (first - ages).clip(0, lengths) + (ages + lengths - last).clip(0, lengths)
    time = fleet.counts @ unseen + replacements * min(first, lengths.max() / 2)
    if time > _SLIVER * (whole := fleet.counts @ lengths):
        covered = f"from {first:.6g}" + (f" to {last.max():.6g}" if np.isfinite(last).all() else " on")
        raise DataError(
            f"The estimate covers the ages {covered}, but {time / whole:.0%} of the service to come lies outside "
            "them. Use parametric_aft or mixture_aft, which cover all ages."
        )
