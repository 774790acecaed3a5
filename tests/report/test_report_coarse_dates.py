"""Registers that give only the year or the month of a date."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsurv as js
from jaxsurv.registers.ages import read_register

pytestmark = pytest.mark.filterwarnings("ignore::jaxsurv.DataWarning")

DATES = {"installed": "laid", "failed": "failed", "start": 2015, "end": 2025}
YEAR, DAY = 4, 10  # letters of a date


def register(laid_letters, failed_letters):
    """Exponential lives of 12 years, and a quarter of the units from the last year."""
    rng = np.random.default_rng(5)
    laid = np.r_[rng.uniform(2010, 2026, 3000), rng.uniform(2025, 2026, 1000)]
    failed = laid + rng.exponential(12, len(laid))
    years = pd.DataFrame({"laid": laid, "failed": failed.clip(max=2030)})[failed > 2015]
    dates = years.apply(lambda year: pd.to_datetime((year - 1970) * 365.25 // 1, unit="D").dt.strftime("%Y-%m-%d"))
    failures = dates["failed"].str[:failed_letters].where(dates["failed"] < "2026")
    return pd.DataFrame({"laid": dates["laid"].str[:laid_letters], "failed": failures})[dates["laid"] < "2026"]


def test_the_ages_that_years_leave_open_by_hand():
    data = {"laid": [2010, 2010, 2020, 2025, 2020], "failed": [2015, 2018, 2020, None, "2020-04-01"]}
    possible = read_register(data, **DATES, by_calendar=True).possible
    expected = [[4.5, 4.5, 5.5], [4.5, 7.5, 8.5], [0, 0, 0.5], [0, 0.5, 0.5], [0, 0, 0.25]]
    assert_allclose(possible[["entry", "lower", "upper"]], expected, atol=1e-9)


@pytest.mark.parametrize("letters", [(YEAR, YEAR), (YEAR, DAY)])
def test_years_lose_no_unit_and_give_the_true_lives(letters):
    data = register(*letters)
    report = js.report(data, **DATES, horizons=[0.5, 1])
    serving, failures = data["failed"].isna().sum(), data["failed"].notna().sum()
    assert report.tables["Read"]["Units"].tolist() == [failures, serving]
    forecast, lives = report.tables["Forecast"].iloc[-1], report.tables["Lives"].iloc[0]
    assert_allclose(forecast["Total"], serving * -np.expm1(-1 / 12), rtol=0.1)
    for name, truth in {"Shape": 1, "B1": -12 * np.log(0.99), "B10": -12 * np.log(0.9)}.items():
        assert lives[f"{name} lower"] < truth < lives[f"{name} upper"]
    assert "Caution" not in str(report) and "does not fit" not in report.html
    assert report.tables["Back-test"]["What happened"].iloc[-1] == pytest.approx(
        (data["failed"].str.startswith("2025", na=False) & (data["laid"] < "2025")).sum(), abs=1
    )
