"""From a chart of shipments and returns to ages."""

import re
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsurv import caps
from jaxsurv.errors import DataError, first_few, require_choice
from jaxsurv.files.findings import Findings
from jaxsurv.files.periods import FIRST_DATED, PERIODS, Period
from jaxsurv.tables.columns import as_level
from jaxsurv.tables.dates import as_number
from jaxsurv.tables.frames import as_frame, find_column

_TOTAL = re.compile(r"total|\bsum(me|a)?\b|gesamt|^all$", re.I)
_QUANTITY = re.compile(r"ship|sold|sale|qty|quant|units|volume|produc|built|deliver|^n$", re.I)
_BLANK = re.compile(r"[\s.x–—-]*", re.I)
_EXAMPLES = {"day": "2024-03-18", "week": "2024-03-18", "month": "2024-03", "quarter": "2024Q1", "year": "2024"}
_OTHER_STEP = "If the chart goes by day, week, quarter or year, say so with the option period."
_ADDED = ("lower", "upper", "count", "in_service", "age", "at_risk", "period", "covered_until")
_RISES = 20  # steps along the rows, which would not all rise by chance
_DUE = 10  # returns, which would not all fail to come by chance


class _ReturnChart(NamedTuple):
    """A chart without its totals.

    Attributes:
        lots: The column that names each lot, and then those that are neither its quantity nor returns.
        starts: Each lot's period, as a number.
        shipped: Each lot's quantity.
        returns: The counts by lot and column, under the chart's own labels. NaN where a cell is blank.
        ages: For each of those cells, the periods from the lot's to that of the returns.
    """

    lots: pd.DataFrame
    starts: np.ndarray
    shipped: np.ndarray
    returns: pd.DataFrame
    ages: np.ndarray

    def name_cells(self, cells: np.ndarray) -> str:
        return _name_cells(self.returns, self.lots.iloc[:, 0], cells)


def _read_chart(
    frame: pd.DataFrame, shipped: str | None, period: Period, is_stated: bool, findings: Findings
) -> _ReturnChart:
    """Unless the period `is_stated`, the chart must bear it out."""
    if not pd.api.types.is_integer_dtype(frame.index) or frame.index.name:  # as a pivot table has its lots
        frame = frame.reset_index(names=[name or "lot" for name in frame.index.names], allow_duplicates=True)
    if not frame.columns.is_unique:
        raise DataError(
            f"There are two columns named {first_few(frame.columns[frame.columns.duplicated()])}. Rename one."
        )
    labels, is_dated = _return_columns(list(frame.columns), period)
    others = [label for label in frame.columns if label not in labels]
    is_total = frame[others].astype(object).map(lambda c: isinstance(c, str) and bool(_TOTAL.search(c))).any(axis=1)
    frame = frame[~is_total.astype(bool) & frame.notna().any(axis=1)]
    quantity = None if shipped is None else find_column(frame, shipped)
    lot, starts = _lot_column(frame, [label for label in others if label != quantity], period)
    if quantity is None:
        quantity = _quantity_column(frame, [label for label in others if label != lot], labels[0])

    counts = _counts(frame[[quantity, *labels]], frame[lot], findings)
    is_sum = frame[lot].isna() & np.isclose(2 * counts.fillna(0), counts.sum()).all(axis=1)  # totals without a label
    rows = np.isnan(starts) & ~is_sum.to_numpy()
    if rows.any():
        cells = first_few([f"{cell!r} in row {row}" for row, cell in frame[lot][rows].fillna("").items()])
        findings.faults.append(f"{lot} must name a {period.name}, such as {_EXAMPLES[period.name]}, but has {cells}.")
    elif np.nanmax(starts) < FIRST_DATED and not np.isin(np.diff(starts[~is_sum]), (0, 1, 2)).all():
        findings.faults.append(
            f"{lot} has no years, and its {period.name}s do not follow one another. Write them as "
            f"{_EXAMPLES[period.name]}."
        )
    if findings.faults:
        findings.deliver()
    frame, counts, starts = frame[~is_sum], counts[~is_sum], starts[~is_sum]

    filled = counts[labels].notna().to_numpy()
    if not (is_stated or is_dated or any(map(period.is_named_in, labels))):
        _require_months(frame[lot], starts, period.numbered(labels), filled)
    ages = _ages(labels, is_dated, starts, filled, period, findings)
    carried = [label for label in others if label not in (lot, quantity) and not _TOTAL.search(str(label))]
    return _ReturnChart(frame[[lot, *carried]], starts, counts[quantity].fillna(0).to_numpy(), counts[labels], ages)


def _require_months(lots: pd.Series, starts: np.ndarray, heads: np.ndarray, filled: np.ndarray) -> None:
    """Bare numbers head the columns, so only the lots and the blank cells can show that they count months."""
    if starts.max() < FIRST_DATED and not np.isnan(PERIODS["month"].numbered(list(lots))).any():
        named = [name for name, period in PERIODS.items() if period.is_named_in(lots.name)]
        is_monthly = not named or "month" in named
    else:
        days = PERIODS["day"].dated(list(lots))
        steps = np.diff(np.unique(starts))
        share_months = len(set(days[~np.isnan(days)])) > len(set(starts))
        # Each lot is filled in up to the same month, unless the columns end before.
        lengths = np.where(filled, heads, -1).max(axis=1)
        ends = np.where(lengths < 0, -1, starts + lengths)
        is_cut = filled.any(axis=1) & (lengths < heads.max())
        agree = len(set(starts[ends == ends.max()])) > 1 and (ends[is_cut] == ends.max()).all()
        falls = -np.diff(lengths[np.argsort(starts, kind="stable")])
        has_other_pace = len(falls) > 1 and ((falls > 1).all() or ((falls == 1).all() and (steps > 1).any()))
        is_regular = not share_months and 2 * (steps == 1).sum() >= len(steps)
        is_monthly = agree or (is_regular and not has_other_pace)
    if not is_monthly:
        raise DataError(
            f"The columns are only numbered, and the lots ({lots.name}: {first_few(list(map(_short, lots)), 4)}) "
            "do not seem to go month by month. Say what the numbers count with the option period: day, week, month, "
            "quarter or year."
        )


def _return_columns(labels: list[Hashable], period: Period) -> tuple[list[Hashable], bool]:
    """The columns of returns, and whether they are headed by dates."""
    dated, numbered = (np.flatnonzero(~np.isnan(read(labels))) for read in (period.dated, period.numbered))
    found = dated if len(dated) >= len(numbered) else numbered
    if not len(found):
        raise DataError(
            f"A chart needs a column of returns for each {period.name}, headed such as {_EXAMPLES[period.name]}, or by "
            f"the {period.name} in service, such as 1, 2, 3. The columns are {first_few(labels, 8)}. {_OTHER_STEP}"
        )
    between = (labels[at] for at in range(found[0], found[-1]) if at not in found)
    if strays := [repr(label) for label in between if not _TOTAL.search(str(label))]:
        raise DataError(
            f"Cannot read the heading {first_few(strays)} as a {period.name}. Write it as its neighbours are."
        )
    return [labels[at] for at in found], found is dated


def _lot_column(frame: pd.DataFrame, labels: list[Hashable], period: Period) -> tuple[Hashable, np.ndarray]:
    """The first column that mostly holds dates, or numbers that count up by one; and those periods."""
    for label in labels:
        cells = list(frame[label])
        for starts in (period.dated(cells), period.numbered(cells) - 1):
            known = np.unique(starts[~np.isnan(starts)])
            is_counted = pd.api.types.is_numeric_dtype(frame[label])  # a quantity can pass for a spreadsheet's day
            if np.isnan(starts).mean() < 0.5 and (
                not is_counted or (len(known) > 1 and np.median(np.diff(known)) == 1)
            ):
                return label, starts
    raise DataError(
        f"A chart needs a column with each lot's {period.name}, such as {_EXAMPLES[period.name]}. It has "
        f"{first_few(labels) or 'none'}. {_OTHER_STEP}"
    )


def _quantity_column(frame: pd.DataFrame, labels: list[Hashable], first_return: Hashable) -> Hashable:
    """The one column of numbers before the returns, or else the one whose name says so."""
    numeric = [label for label in labels if frame[label].map(as_number).astype(float).notna().mean() >= 0.5]
    before = [label for label in numeric if frame.columns.get_loc(label) < frame.columns.get_loc(first_return)]
    named = [label for label in numeric if _QUANTITY.search(str(label))]
    for found in (before if not named or before == named else [], named):
        if len(found) == 1:
            return found[0]
    raise DataError(
        f"Say which column holds the quantity shipped, with the option shipped. The chart has "
        f"{first_few(numeric) or 'no numbers'} beside its returns."
    )


def _counts(cells: pd.DataFrame, lots: pd.Series, findings: Findings) -> pd.DataFrame:
    """The quantity and the returns as numbers. A plan may give a fraction of a unit, but a return cannot."""
    cells = cells.astype(object)
    counts = cells.map(as_number).astype(float)
    is_blank = cells.isna() | cells.map(lambda cell: isinstance(cell, str) and bool(_BLANK.fullmatch(cell)))
    is_count = np.isfinite(counts) & (counts >= 0) & ((counts % 1 == 0) | (np.arange(cells.shape[1]) == 0))
    bad = ~(is_blank | is_count).to_numpy(bool)
    if bad.any():
        findings.faults.append(f"A chart must hold counts of units, but has {_name_cells(cells, lots, bad)}.")
    return counts


def _ages(
    labels: list[Hashable], is_dated: bool, starts: np.ndarray, filled: np.ndarray, period: Period, findings: Findings
) -> np.ndarray:
    """The periods from each lot's to that of each column."""
    heads = period.dated(labels, since=starts.min()) if is_dated else period.numbered(labels)
    unit = period.name
    if is_dated and starts.min() < FIRST_DATED <= heads.min():
        raise DataError(f"The columns of returns have years, but the lots have none. Write them as {_EXAMPLES[unit]}.")
    repeated = np.flatnonzero(pd.Series(heads).duplicated(keep=False))
    if len(repeated):
        raise DataError(
            f"The columns {first_few([_short(labels[at]) for at in repeated])} name one {unit}. Keep one. {_OTHER_STEP}"
        )
    if 2 * (np.diff(np.sort(heads)) == 1).sum() < len(heads) - 1:
        raise DataError(f"A chart needs a column for every {unit}, but has {first_few(labels)}. {_OTHER_STEP}")
    ages = heads - starts[:, None] if is_dated else np.tile(heads, (len(starts), 1))
    lag = (starts - starts.min())[:, None]
    if not is_dated and not filled[heads - heads.min() < lag].any() and filled[lag[:, 0] >= len(heads) / 2].any():
        findings.doubts.append(
            "The columns are numbered, but the blank cells form the lower left triangle. So they were read as calendar "
            f"{unit}s, counted from the first lot's. If they are {unit}s in service, write 0 for no returns."
        )
        ages = ages - lag
    expected = np.arange(min(heads.min(), starts.min() + 1 if is_dated else 1), heads.max())
    absent = np.setdiff1d(expected, heads)
    if len(absent):
        names = [period.spell(number) if is_dated else f"{unit} {number:g}" for number in absent]
        findings.doubts.append(
            f"There is no column for {first_few(names)}, which counts as no returns. If they were not recorded then, "
            "leave out the lots that were shipped before."
        )
    return ages


def _name_cells(cells: pd.DataFrame, lots: pd.Series, chosen: np.ndarray) -> str:
    """Name cells for a message: `3 for the lot Mar 24 (row 2) under Feb 24`."""
    found = [
        f"{_short(cells.iat[row, at])} for the lot {_short(lots.iat[row])} (row {cells.index[row]}) under "
        f"{_short(cells.columns[at])}"
        for row, at in np.argwhere(chosen)
    ]
    return first_few(found, 3)


def _short(value: object) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value).removesuffix(" 00:00:00")


def ages_from_returns(
    chart: Any, *, shipped: str | None = None, warranty: int | None = None, end: Any = None, period: str | None = None
) -> pd.DataFrame:
    """Turn a chart of returns into rows for `Interval(lower, upper)` with `weights="count"`. Ages are whole months.

    The chart has a row for each month's lot, its quantity, and a column of returns for each calendar month or each
    month in service. Totals are ignored. A lot's first month is the one after its shipment, unless the chart records
    returns in the month of shipment.

    The result has `lot`, the chart's other columns, and a row for each cell with returns and for each lot's other
    units. `in_service` marks the units that are still watched. For a forecast, `at_risk` counts those, others that the
    `warranty` still covers and the units of planned lots, and `age` is their age at `end`,
    which is negative if they start later.

    Args:
        chart: The table.
        shipped: The column of quantities, if several could be.
        warranty: The months for which returns are recorded. Older units are censored there. A column
            `covered_until` keeps it, and forecasts and reports count no later failures.
        end: The last month of returns. By default it is the last that has a cell filled in.
        period: "day", "week", "quarter" or "year", for a chart that does not go by "month". The ages and `warranty`
            then count those, and a column `period` says so.
    """
    return read_returns(chart, shipped=shipped, warranty=warranty, end=end, period=period)[0]


def read_returns(
    data: Any, *, shipped: str | None = None, warranty: int | None = None, end: object = None, period: str | None = None
) -> tuple[pd.DataFrame, list[str]]:
    """`ages_from_returns`, with sentences on how the chart was read."""
    if warranty is not None:
        warranty = caps.require_count("warranty", as_level(warranty), 1, 40_000)
    require_choice("period", period, (None, *PERIODS))
    findings = Findings()
    step = PERIODS[period or "month"]
    chart = _read_chart(as_frame(data), shipped, step, period is not None, findings)
    returns, filled = chart.returns.fillna(0).to_numpy(), chart.returns.notna().to_numpy()
    _check_counts(chart, returns, step.name, findings)

    # Zeros under the month of shipment show that it counts only if they do not also fill the triangle before it.
    is_early = chart.ages < 0
    is_first = chart.ages == 0
    starts_at_once = int(returns[is_first].any() or (filled[is_first].any() and not filled[is_early].any()))
    upper = chart.ages + starts_at_once
    calendar = chart.starts[:, None] + chart.ages
    last = _last_period(calendar, returns, filled & (upper > 0), end, step, findings)
    age = last - chart.starts + starts_at_once
    seen = np.clip(np.minimum(age, upper.max(axis=1)), 0, warranty)
    cells = (returns > 0) & (upper > seen[:, None]) & (calendar <= last)
    if cells.any():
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
    left = chart.shipped - returns.sum(axis=1)
    is_watched = age <= seen
    is_covered = is_watched if warranty is None else age <= warranty  # the chart may have fewer columns than that
    returned = {"lower": upper[lot, at] - 1, "upper": upper[lot, at], "count": returns[lot, at], "in_service": False}
    others = {"lower": seen, "upper": np.inf, "count": left * (seen > 0), "in_service": is_watched & (age >= 0)}
    parts = [
        pd.DataFrame(returned | {"age": age[lot], "at_risk": 0.0}, lot),
        pd.DataFrame(others | {"age": age, "at_risk": left * is_covered})[left > 0],
    ]
    rows = pd.concat(parts).rename_axis("at").sort_values(["at", "upper"])
    lots = chart.lots.set_axis(
        ["lot", *(f"{n}_as_written" if n in ("lot", *_ADDED) else n for n in chart.lots.columns[1:])], axis=1
    )
    table = pd.concat([part.reset_index(drop=True) for part in (lots.iloc[rows.index], rows)], axis=1)
    if step.name != "month":
        table["period"] = step.name
    if warranty is not None:
        table["covered_until"] = warranty
    whole = [name for name in ("lower", "count", "age", "at_risk") if not (table[name] % 1).any()]
    return table.astype(dict.fromkeys(whole, int)), findings.deliver()


def _check_counts(chart: _ReturnChart, returns: np.ndarray, unit: str, findings: Findings) -> None:
    cells = (returns > 0) & (chart.ages < 0)
    if cells.any():
        findings.faults.append(f"There are returns before shipment: {chart.name_cells(cells)}. Check the {unit}s.")
    order = np.argsort(chart.ages[0])
    over = (returns[:, order].cumsum(axis=1) > chart.shipped[:, None]).cumsum(axis=1) == 1
    cells = over[:, np.argsort(order)]
    if cells.any():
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
    calendar: np.ndarray, returns: np.ndarray, filled: np.ndarray, end: object, period: Period, findings: Findings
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
