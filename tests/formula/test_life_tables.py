"""Reading a life table, and refusing one that is not of yearly hazards."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsurv as js

RATES = pd.DataFrame({"age": np.tile(np.arange(101), 2), "sex": np.repeat([1, 2], 101)})
RATES["rate"] = 0.02 * np.exp(0.09 * (RATES["age"] - 70)) / RATES["sex"]


@pytest.mark.parametrize(
    ("rates", "message"),
    [
        (RATES.assign(rate=100 * RATES["rate"]), "percentages"),
        (RATES.assign(rate=1e5 * RATES["rate"]), "100,000"),
        (RATES.assign(rate=RATES["rate"] / 365.25), "each day or month"),
        (RATES.assign(rate=RATES["rate"] / 12), "each day or month"),
        (RATES.assign(rate=np.exp(-RATES["rate"])), "chances of surviving"),
        (RATES.assign(rate=RATES["rate"].where(RATES["age"] < 100, 1)), "chances of dying"),
        (RATES.assign(rate=-RATES["rate"]), "negative"),
        (RATES.assign(age=365 * RATES["age"]), "ages are in years"),
        (RATES.assign(sex=1), "several rates"),
        (RATES.drop(index=150), "lacks the rate for age = 49, sex = 2"),
        (RATES[~RATES["age"].between(60, 69)], "between 59 and 70"),
        (RATES.rename(columns={"rate": "mx"}), "no column 'rate'"),
    ],
)
def test_faulty_tables(rates, message):
    with pytest.raises(js.DataError, match=message):
        js.life_table(rates, by="sex")


def test_a_column_that_is_named_as_a_probability():
    with pytest.raises(js.DataError, match="name of a probability"):
        js.life_table(RATES.rename(columns={"rate": "qx"}), rate="qx", by="sex")


def test_wide_classes_hold_until_the_next_and_the_last_goes_on():
    table = js.life_table({"age": [50, 60, 85] * 2, "sex": list("111222"), "rate": [0.01, 0.03, 0.2] * 2}, by="sex")
    time = np.random.default_rng(0).exponential(4, 200)
    data = pd.DataFrame({"time": time, "died": True, "age": [np.nan, *[55] * 199], "sex": 1})
    with pytest.warns(js.DataWarning, match="Left out 1 row"):
        fit = js.parametric_aft("Surv(time, died) ~ 1", data, background=table)
    known = fit.cumulative_hazard([2, 10, 40], {"age": [55], "sex": [2]}) - fit.excess.cumulative_hazard([2, 10, 40])
    assert fit.n == 199
    assert_allclose(known, [[0.02, 0.05 + 0.15, 0.05 + 0.75 + 2]])


def test_the_data_need_the_columns_of_a_table():
    data = {"time": [1, 2], "died": [1, 1], "age": [60, 70]}
    with pytest.raises(js.DataError, match="'sex', which the data lack"):
        js.parametric_aft("Surv(time, died) ~ 1", data, background=js.life_table(RATES, by="sex"))
    with pytest.raises(js.DataError, match="life_table"):
        js.parametric_aft("Surv(time, died) ~ 1", data, background=RATES)
