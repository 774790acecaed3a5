"""From a chart of shipments and returns to ages."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import jaxsurv as js

MONTHS = pd.date_range("2023-11-01", periods=5, freq="MS")
SHIPPED, _ = [100, 200, 300, 400, 500], np.nan
BY_MONTH = [[1, 0, 5, _], [_, 2, 3, _], [_, _, 4, _], [_] * 4, [_] * 4]  # December to March, which is yet to come
IN_SERVICE = [[1, 0, 5, _], [2, 3, _, _], [4, _, _, _], [_] * 4, [_] * 4]
COLUMNS = ["lower", "upper", "count", "in_service", "age", "at_risk"]
ROWS = [
    [0, 1, 1, False, 3, 0],
    [2, 3, 5, False, 3, 0],
    [3, np.inf, 94, True, 3, 94],
    [0, 1, 2, False, 2, 0],
    [1, 2, 3, False, 2, 0],
    [2, np.inf, 195, True, 2, 195],
    [0, 1, 4, False, 1, 0],
    [1, np.inf, 296, True, 1, 296],
    [0, np.inf, 0, True, 0, 400],
    [0, np.inf, 0, False, -1, 500],
]


def chart(spelling="%Y-%m", heads=None, cells=BY_MONTH):
    months = list(MONTHS.strftime(spelling) if spelling else MONTHS)
    returns = pd.DataFrame(cells, columns=months[1:] if heads is None else heads)
    return pd.concat([pd.DataFrame({"Month": months, "Shipped": SHIPPED}), returns], axis=1)


def rows(table, **options):
    return js.ages_from_returns(table, **options)[COLUMNS].to_numpy().tolist()


def with_totals(table, label="Total"):
    table = table.assign(**{"Total returns": table.iloc[:, 2:].sum(axis=1)})
    return pd.concat([table, table.iloc[:, 1:].sum().to_frame().T.assign(Month=label)], ignore_index=True)


SPELLINGS = [
    "%Y-%m",
    "%b-%y",
    "%B %Y",
    "%b '%y",
    "%y-%b",
    "%m/%Y",
    "%m.%Y",
    "%Y%m",
    "%Y_%m",
    "%d/%m/%Y",
    "%m/%d/%y",
    "%b",
]
CHARTS = {
    **{spelling: chart(spelling) for spelling in SPELLINGS},
    "dates": chart(None),
    "month ends": chart(heads=list(MONTHS[1:] + pd.offsets.MonthEnd())),
    "headed": chart(heads=list(MONTHS[1:].strftime("Returns %b %Y"))),
    "in service": chart(heads=[1, 2, 3, 4], cells=IN_SERVICE),
    "as floats": chart(heads=["1.0", "2.0", "3.0", "4.0"], cells=IN_SERVICE),
    "MIS": chart(heads=["MIS 1", "2 MIS", "M3", "Month 4"], cells=IN_SERVICE),
    "from 0 in service": chart(heads=[0, 1, 2, 3], cells=IN_SERVICE),
    "numbered lots": chart(heads=[1, 2, 3, 4], cells=IN_SERVICE).assign(Month=[1, 2, 3, 4, 5]),
    "totals": with_totals(chart()),
    "totals without a label": with_totals(chart(), None),
    "totals in service": with_totals(chart(heads=[1, 2, 3, 4], cells=IN_SERVICE)),
    "quantity first": chart().iloc[:, [1, 0, 2, 3, 4, 5]],
}


@pytest.mark.parametrize("name", CHARTS)
def test_a_chart_in_any_form(name):
    assert rows(CHARTS[name]) == ROWS


@pytest.mark.filterwarnings("ignore:Left out line .* totals")
@pytest.mark.parametrize("ending", ["csv", "xlsx"])
@pytest.mark.parametrize("name", CHARTS)
def test_a_chart_from_a_file_with_a_banner(tmp_path, name, ending):
    table, path = CHARTS[name], tmp_path / f"chart.{ending}"
    banner = [[*words, *[None] * (table.shape[1] - len(words))] for words in (["Warranty"], ["Sales", None, "Returns"])]
    lines = pd.DataFrame([*banner, list(table.columns), *table.to_numpy().tolist()], dtype=object)
    (lines.to_csv if ending == "csv" else lines.to_excel)(path, header=False, index=False)
    assert rows(js.read_table(path)) == ROWS


def test_other_tables_and_blanks():
    periods = MONTHS.to_period("M")
    pivot = chart(heads=periods[1:]).drop(columns="Month").set_axis(periods)
    for table in (pivot, pl.from_pandas(chart()), chart().map(lambda cell: "-" if pd.isna(cell) else cell)):
        assert rows(table) == ROWS
    assert rows(chart()[::-1])[-3:] == ROWS[:3]


def test_returns_in_the_month_of_shipment_make_it_the_first():
    table = {"lot": ["2024-01", "2024-02"], "n": [10, 20], "2024-01": [1, None], "2024-02": [2, 3]}
    assert [row[:3] for row in rows(table)] == [[0, 1, 1], [1, 2, 2], [2, np.inf, 7], [0, 1, 3], [1, np.inf, 17]]


@pytest.mark.parametrize("table", [chart(), CHARTS["in service"]])
def test_zeros_where_the_future_is(table):
    with pytest.warns(js.DataWarning) as caught:
        rows(table.fillna(0))
    assert "only zeros after Feb 2024" in str(caught[0].message)
    assert rows(table.fillna(0), end="2024-02") == ROWS


def test_an_earlier_end_makes_later_lots_planned():
    assert [row[2:] for row in rows(chart(), end="Dec 2023")][:4] == [
        [1, False, 1, 0],
        [99, True, 1, 99],
        [0, True, 0, 200],
        [0, False, -1, 300],
    ]


def test_units_are_censored_where_their_record_ends():
    expected = [[0, 1, 1, False, 3, 0], [2, np.inf, 99, False, 3, 0], *ROWS[3:]]
    with pytest.warns(js.DataWarning, match="Left out 5 returns after the warranty's end: 5 for the lot 2023-11"):
        assert rows(chart(), warranty=2) == expected
    assert rows(CHARTS["in service"].drop(columns=[3, 4])) == expected


def test_other_columns_come_along():
    table = pd.concat([chart().assign(plant=plant, volts=volts) for plant, volts in (("N", 110), ("S", 230))])
    found = js.ages_from_returns(table)
    assert list(found.columns) == ["lot", "plant", "volts", *COLUMNS] and found["lot"][3] == "2023-12"
    assert found.groupby("plant")["at_risk"].sum().tolist() == [1485, 1485]


def changed(row, column, value):
    table = chart().astype(object)
    table.loc[row, column] = value
    return table


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (changed(2, "2023-12", 7), r"before shipment: 7 for the lot 2024-01 \(row 2\) under 2023-12"),
        (changed(1, "2024-01", 201), r"shipped \(200\), from 201 for the lot 2023-12 \(row 1\) under 2024-01 on"),
        (changed(1, "Shipped", None), "none given"),
        *((changed(0, "2024-01", cell), rf"has {cell} for the lot 2023-11 \(row 0\)") for cell in (-1, 0.5, "tbc")),
        (changed(1, "Month", "Dez 23"), "'Dez 23' in row 1"),
        (chart().rename(columns={"2024-01": "Jän 24"}), "heading 'Jän 24'"),
        (chart().rename(columns={"2024-01": "Dec 2023"}), "name one month"),
        (chart(heads=[3, 6, 9, 12], cells=IN_SERVICE), "every month"),
        (CHARTS["in service"].assign(Month=[5, 4, 3, 2, 1]), "no years"),
        (chart("%b")[::-1], "no years"),
        (chart().assign(Sold=90), "option shipped"),
        (chart()[["Month", "Shipped"]], "needs a column of returns"),
    ],
)
def test_an_impossible_chart_is_refused(table, message):
    with pytest.raises(js.DataError, match=message):
        js.ages_from_returns(table)


def test_doubtful_charts():
    with pytest.warns(js.DataWarning, match="no column for Dec 2023"):
        rows(chart().drop(columns="2023-12"))
    with pytest.warns(js.DataWarning, match="read as calendar months"):
        assert rows(chart(heads=[1, 2, 3, 4])) == ROWS


def test_a_fit_finds_the_lives_behind_a_chart():
    """The returns are the expected ones, rounded."""
    months = pd.period_range("2022-01", periods=18, freq="M")
    ages = np.arange(18) - np.arange(18)[:, None]
    failed = 1e6 * -np.expm1(-((ages.clip(0, 12) / 40) ** 1.5))
    table = pd.DataFrame(np.diff(failed, prepend=0).round(), months, months).assign(sold=1e6)
    fit = js.parametric_aft("Interval(lower, upper) ~ 1", js.ages_from_returns(table, warranty=12), weights="count")
    assert_allclose(fit.cumulative_hazard([10, 40]), [0.125, 1], rtol=1e-3)
    with pytest.warns(js.DataWarning, match="stop after month 12 .* option warranty"):
        js.ages_from_returns(table)
    with pytest.warns(js.DataWarning, match="running totals"):
        js.ages_from_returns(pd.DataFrame(failed.round(), months, months).assign(sold=1e8))


def test_lots_older_than_the_last_column_stay_at_risk_while_they_are_covered():
    """Twelve lots of 1,000 lose 12, 8 and 10 units in the three months that the chart shows."""
    lots = pd.period_range("2024-01", periods=12, freq="M").astype(str)
    chart = {"lot": lots, "shipped": 1000} | {
        f"MIS {k}": np.where(np.arange(12) <= 12 - k, lost, np.nan) for k, lost in enumerate([12, 8, 10], 1)
    }
    rows = js.ages_from_returns(pd.DataFrame(chart), warranty=10)
    assert rows["at_risk"].sum() == 8 * 970 + 980 + 988
    assert f"{7 * 970 + 980 + 988:,} units in service" in " ".join(str(js.report(rows, until=10, horizons=[1])).split())


@pytest.mark.parametrize("warranty", [10, None])
def test_a_fits_own_forecast_counts_covered_lots_past_the_last_column(warranty, tmp_path):
    """One in a hundred fails each month. The chart shows three months of a warranty of ten."""
    ages = np.arange(12, 0, -1)
    chart = {"lot": pd.period_range("2024-01", periods=12, freq="M").astype(str), "shipped": 10**6}
    chart |= {f"MIS {k}": np.where(k <= ages, 10**4 * 0.99 ** (k - 1), np.nan).round() for k in (1, 2, 3)}
    rows = js.ages_from_returns(pd.DataFrame(chart), warranty=warranty)
    js.parametric_aft("Interval(lower, upper) ~ 1", rows, weights="count").save(tmp_path / "fit.json")
    coming = 10**6 * 0.99 ** ages.clip(max=3) @ (1 - 0.99 ** (10 - ages).clip(0, 4))
    assert_allclose(js.load(tmp_path / "fit.json").forecast([4], until=10).table["expected"], coming, rtol=1e-3)
