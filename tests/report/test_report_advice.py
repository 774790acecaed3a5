"""What the report says of ages that its records do not show, and that its sentences agree with its numbers."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import jaxsurv as js
from jaxsurv.report.page import PageTable

pytestmark = pytest.mark.filterwarnings("ignore::jaxsurv.DataWarning")


def test_the_saving_within_the_records_is_given_if_the_best_age_is_past_them():
    lives = stats.weibull_min(3, scale=100).ppf((np.arange(1000) + 0.5) / 1000)
    units = pd.DataFrame({"age": lives.clip(max=20), "failed": lives < 20})
    findings = str(js.report(units, "Surv(age, failed) ~ 1", unit="years", planned_cost=1, failure_cost=10))
    shape, scale = js.parametric_aft("Surv(age, failed) ~ 1", units).parameters().iloc[0][["shape", "scale"]]
    life = stats.weibull_min(shape, scale=scale)
    saving = 1 - (1 + 9 * life.cdf(20)) / integrate.quad(life.sf, 0, 20)[0] / (10 / life.mean())
    said = re.search(r"past the records\. Within them, replacing .* at age 20 years might cost (\d+)% less", findings)
    assert float(said[1]) == pytest.approx(100 * saving, abs=1) and saving > 0.3
    assert "no age within" not in findings


def test_a_best_age_before_the_data_is_called_extrapolated():
    life = stats.weibull_min(3, scale=60)
    units = {"entry": np.full(200, 30), "exit": life.isf(life.sf(30) * (np.arange(200) + 0.5) / 200)}
    fit = js.parametric_aft("Surv(exit, entry=entry) ~ 1", units)
    with pytest.warns(js.DataWarning, match="lies before the data, which start at 30"):
        assert fit.replacement_age(planned_cost=1, failure_cost=10)["age"].item() < 30


def test_a_cell_spells_an_open_range_and_a_small_age():
    ratios = pd.DataFrame({"ratio": [146.0], "ratio lower": [1.1], "ratio upper": [np.inf]})
    assert next(PageTable("", ratios).rows())[0][:2] == ("146", "at least 1.1")
    assert next(PageTable("", ratios, most={"ratio": 4.7}).rows())[0][:2] == ("over 4.7", "at least 1.1")


def test_a_log_that_starts_late_is_said_to():
    register = pd.DataFrame({"unit": range(40), "installed": "2000-01-01"})
    log = pd.DataFrame({"unit": range(40), "date": pd.date_range("2020-01-01", periods=40, freq="MS")})
    with pytest.warns(js.DataWarning, match="lies before the log's first event"):
        js.ages_from_dates(register, installed="installed", id="unit", events=log, event_date="date", end="2023-04-30")


def young_lots(warranty):
    """Four lots of a million, aged 4 to 1. One unit in a hundred fails each month."""
    ages = np.arange(4, 0, -1)
    chart = {"lot": pd.period_range("2024-01", periods=4, freq="M").astype(str), "shipped": 10**6}
    chart |= {f"MIS {k}": np.where(k <= ages, 10**4 * 0.99 ** (k - 1), np.nan).round() for k in range(1, 5)}
    return js.ages_from_returns(pd.DataFrame(chart), warranty=warranty), 10**6 * (0.99**ages - 0.99**warranty).sum()


def test_a_chart_that_is_younger_than_its_warranty_keeps_it():
    lots, coming = young_lots(6)
    assert js.report(lots, horizons=[24]).tables["Forecast"]["Total"].item() == pytest.approx(coming, rel=0.02)
    with pytest.raises(js.DataError, match="differ in covered_until"):
        js.report(pd.concat([lots, young_lots(12)[0]]))
