"""From a chart of shipments and returns to ages."""

from typing import Any

import numpy as np
import pandas as pd

from jaxsurv import caps
from jaxsurv.data.categories import as_level
from jaxsurv.data.frames import as_frame
from jaxsurv.errors import DataError, first_few, require_choice
from jaxsurv.files.findings import Findings
from jaxsurv.files.periods import PERIODS, Period
from jaxsurv.files.return_charts import Chart, read_chart

_ADDED = ("lower", "upper", "count", "in_service", "age", "at_risk", "period")
_RISES = 20  # steps along the rows, which would not all rise by chance
_DUE = 10  # returns, which would not all fail to come by chance


def ages_from_returns(
    chart: Any, *, shipped: str | None = None, warranty: int | None = None, end: Any = None, period: str | None = None
) -> pd.DataFrame:
    """Turn a chart of returns into rows for `Interval(lower, upper)` with `weights="count"`. Ages are whole months.

    The chart has a row for each month's lot, its quantity, and a column of returns for each calendar month or each
    month in service. Totals are ignored. A lot's first month is the one after its shipment, unless the chart records
    returns in the month of shipment.

    The result has `lot`, the chart's other columns, and a row for each cell with returns and for each lot's other
    units. `in_service` marks the units that are still watched. For a forecast, `at_risk` counts those and the units of
    planned lots, and `age` is their age at `end`, which is negative if they start later.

    Args:
        chart: The table.
        shipped: The column of quantities, if several could be.
        warranty: The months for which returns are recorded. Older units are censored there.
        end: The last month of returns. By default it is the last that has a cell filled in.
        period: "day", "week", "quarter" or "year", for a chart that does not go by "month". The ages and `warranty`
            then count those, and a column `period` says so.
    """
    return read_returns(chart, shipped=shipped, warranty=warranty, end=end, period=period)[0]


def read_returns(
    data: Any, *, shipped: str | None = None, warranty: int | None = None, end: Any = None, period: str | None = None
) -> tuple[pd.DataFrame, list[str]]:
    """`ages_from_returns`, with sentences on how the chart was read."""
    if warranty is not None:
        warranty = caps.require_count("warranty", as_level(warranty), 1, 40_000)
    require_choice("period", period, (None, *PERIODS))
    findings, step = Findings(), PERIODS[period or "month"]
    chart = read_chart(as_frame(data), shipped, step, period is not None, findings)
    returns, filled = chart.returns.fillna(0).to_numpy(), chart.returns.notna().to_numpy()
    _check_counts(chart, returns, step.name, findings)

    # Zeros under the month of shipment show that it counts only if they do not also fill the triangle before it.
    is_early, is_first = chart.ages < 0, chart.ages == 0
    starts_at_once = int(returns[is_first].any() or (filled[is_first].any() and not filled[is_early].any()))
    upper, calendar = chart.ages + starts_at_once, chart.starts[:, None] + chart.ages
    last = _last_period(calendar, returns, filled & (upper > 0), end, step, findings)
    age = last - chart.starts + starts_at_once
    seen = np.clip(np.minimum(age, upper.max(axis=1)), 0, warranty)
    if (cells := (returns > 0) & (upper > seen[:, None]) & (calendar <= last)).any():
        findings.doubts.append(
            f"Left out {returns[cells].sum():,.0f} returns after the warranty's end: {chart.name_cells(cells)}."
        )
    returns = np.where(upper <= seen[:, None], returns, 0)
    _check_oldest(returns, upper, seen, chart.shipped, step.name, findings)
    findings.notes.append(
        f"{returns.sum():,.0f} of {chart.shipped[seen > 0].sum():,.0f} units were returned up to {step.spell(last)}. A "
        f"lot's first {step.name} is {'that of' if starts_at_once else 'the one after'} its shipment."
    )

    lot, at = np.nonzero(returns)
    left, is_watched = chart.shipped - returns.sum(axis=1), age <= seen
    returned = {"lower": upper[lot, at] - 1, "upper": upper[lot, at], "count": returns[lot, at], "in_service": False}
    others = {"lower": seen, "upper": np.inf, "count": left * (seen > 0), "in_service": is_watched & (age >= 0)}
    parts = [
        pd.DataFrame(returned | {"age": age[lot], "at_risk": 0.0}, lot),
        pd.DataFrame(others | {"age": age, "at_risk": left * is_watched})[left > 0],
    ]
    rows = pd.concat(parts).rename_axis("at").sort_values(["at", "upper"])
    lots = chart.lots.set_axis(
        ["lot", *(f"{n}_as_written" if n in ("lot", *_ADDED) else n for n in chart.lots.columns[1:])], axis=1
    )
    table = pd.concat([part.reset_index(drop=True) for part in (lots.iloc[rows.index], rows)], axis=1)
    if step.name != "month":
        table["period"] = step.name
    whole = [name for name in ("lower", "count", "age", "at_risk") if not (table[name] % 1).any()]
    return table.astype(dict.fromkeys(whole, int)), findings.deliver()


def _check_counts(chart: Chart, returns: np.ndarray, unit: str, findings: Findings) -> None:
    if (cells := (returns > 0) & (chart.ages < 0)).any():
        findings.faults.append(f"There are returns before shipment: {chart.name_cells(cells)}. Check the {unit}s.")
    order = np.argsort(chart.ages[0])
    over = (returns[:, order].cumsum(axis=1) > chart.shipped[:, None]).cumsum(axis=1) == 1
    if (cells := over[:, np.argsort(order)]).any():
        quantities = first_few(
            [f"{units:,.0f}" if units else "none given" for units in chart.shipped[cells.any(axis=1)]], 3
        )
        findings.faults.append(
            f"More units are returned than were shipped ({quantities}), from {chart.name_cells(cells)} on. Give each "
            f"{unit}'s own returns, and count a unit once."
        )
    counts = chart.returns.to_numpy()[:, order]
    steps = np.diff(counts, axis=1)[counts[:, :-1] > 0]
    if (steps >= 0).sum() >= _RISES and not (steps < 0).any():
        findings.doubts.append(
            f"No lot's returns ever fall from one {unit} to the next. If they are running totals, give each one's own."
        )
    if findings.faults:
        findings.deliver()


def _check_oldest(
    returns: np.ndarray, upper: np.ndarray, seen: np.ndarray, shipped: np.ndarray, unit: str, findings: Findings
) -> None:
    """Doubt returns that stop dead at some age, as they do where a warranty ends."""
    if not returns.any():
        return
    oldest = upper[returns > 0].max()
    rate = returns[upper > oldest - 3].sum() / (shipped @ np.clip(seen - max(oldest - 3, 0), 0, 3))
    if rate * ((shipped - returns.sum(axis=1)) @ np.maximum(seen - oldest, 0)) > _DUE:
        findings.doubts.append(
            f"Returns stop after {unit} {oldest:g} in service, so older units count as free of failures. If they are "
            "past the warranty, give its length as the option warranty."
        )


def _last_period(
    calendar: np.ndarray, returns: np.ndarray, filled: np.ndarray, end: Any, period: Period, findings: Findings
) -> float:
    """The last period whose returns are known."""
    if end is not None:
        last = np.fmax(period.dated([end], since=calendar.max() - 11), period.numbered([end]) - 1)[0]
        if not calendar.min() - 1 <= last <= calendar.max():
            raise DataError(
                f"end must be a {period.name} from {period.spell(calendar.min())} to {period.spell(calendar.max())}, "
                f"not {end!r}."
            )
        return float(last)
    if not filled.any():
        raise DataError(f"The chart has no returns. If there were none, give its last {period.name} as the option end.")
    last, latest = calendar[filled].max(), calendar[returns > 0].max(initial=-np.inf)
    if last > latest > -np.inf:
        findings.doubts.append(
            f"The chart has only zeros after {period.spell(latest)}, which count as {period.name}s without returns up "
            f"to {period.spell(last)}. If they have yet to come, give the last with returns as the option end."
        )
    return float(last)
