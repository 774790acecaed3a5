"""Dates in a formula, however the table holds them."""

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsurv as js
from jaxsurv.formula.preparing import prepare

DATES = pd.DataFrame(
    {
        "start": pd.to_datetime(["2021-03-01"] * 3),
        "death": pd.to_datetime(["2021-03-02", "2021-03-11", None]),
        "seen": pd.to_datetime(["2021-03-02", "2021-03-05", "2021-03-31"]),
    }
)
FORMS = {
    "stamps": lambda dates: dates,
    "seconds": lambda dates: dates.astype("datetime64[s]"),
    "objects": lambda dates: dates.dt.date,
    **{
        form: lambda dates, form=form: dates.dt.strftime(form)
        for form in ("%Y-%m-%d", "%d.%m.%Y", "%m/%d/%Y", "%d%b%Y")
    },
}
DAYS = {
    "seen - start": [1, 4, 30],
    "seen - start + 1": [2, 5, 31],
    "(seen + 1) - start": [2, 5, 31],
    "(seen - start) / 365.25": [1 / 365.25, 4 / 365.25, 30 / 365.25],
    "(seen - start).dt.days": [1, 4, 30],
    "(seen - start) // 7 + 1": [1, 1, 5],
    "np.ceil((seen - start) / 7)": [1, 1, 5],
    "age + (seen - start) / 2": [50.5, 62, 85],
    "np.minimum(seen - start, 7)": [1, 4, 7],
    "np.clip(seen - start, 2, 7)": [2, 4, 7],
    "np.where(seen - start > 3, seen - start, 0.5)": [0.5, 4, 30],
    "np.where(died, death, seen) - start": [1, 10, 30],
    "death.fillna(seen) - start": [1, 10, 30],
    "np.fmax(death, seen) - start": [1, 10, 30],
    "np.fmin(empty, seen) - start": [1, 4, 30],
    "'2021-04-01' - seen": [30, 27, 1],
    "np.minimum(seen, '2021-03-06') - start": [1, 4, 5],
    "np.minimum(seen, pd.Timestamp('2021-03-06')) - start": [1, 4, 5],
    "1 + (seen > '2021-03-04')": [1, 2, 2],
    "1 + (seen < death)": [1, 2],
    "seen.dt.day": [2, 5, 31],
}


@pytest.mark.filterwarnings("ignore:Left out 1 row with a missing value")
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("time", DAYS)
def test_arithmetic_counts_days(form, time):
    table = DATES.apply(FORMS[form]).assign(died=[1, 1, 0], age=[50, 60, 70], empty=float("nan"))
    sample = prepare(f"Surv({time}) ~ 1", table)
    assert_allclose(sample.lower[sample.positions], DAYS[time], rtol=1e-8)


def test_a_covariate_from_dates_is_computed_for_new_rows():
    table = {"t": [1, 2, 3, 4], "born": ["13.01.1950", "13.01.1990"] * 2, "start": "01.02.2020"}
    fit = js.kaplan_meier("Surv(t) ~ I((start - born) / 365.25 > 50)", table)
    assert fit.survival([1], {"born": ["1940-01-01", "2000-01-01"], "start": "2020-01-01"}).tolist() == [[0.5], [1]]


@pytest.mark.parametrize(
    ("ends", "time", "message"),
    [
        (["02/03/2021", "04/03/2021"], "end - start", "day or the month first"),
        (["2021-03-02", "unknown", "2021-03-09"], "end - start", r"end must hold dates, but has 'unknown' in row 1\."),
        (["2021-03-02", "9999-12-31"], "end - start", "'9999-12-31' in row 1"),
        (["2021-03-02", "2021-03-09"], "end", "end holds dates.*Subtract"),
    ],
)
def test_dates_that_cannot_be_used(ends, time, message):
    with pytest.raises(js.DataError, match=message):
        prepare(f"Surv({time}) ~ 1", {"start": "2021-01-01", "end": ends})
