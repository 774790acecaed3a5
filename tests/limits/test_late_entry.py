"""Step curves where few or none have yet entered. Lives are exponential with mean 1, and two causes share them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsurv as js

pytestmark = pytest.mark.filterwarnings("ignore::jaxsurv.DataWarning")

AGES, CAUSES, USUAL = "Surv(time, event, entry=entry) ~ ", "Surv(time, cause, entry=entry) ~ ", {"x": [0]}


def lives(entry, end, rng):
    life = entry + rng.exponential(size=len(entry))
    cause = np.where(life < end, rng.choice(["a", "b"], len(entry)), "none")
    columns = {"entry": entry, "time": np.minimum(life, end), "event": life < end, "cause": cause}
    return pd.DataFrame(columns | {"x": rng.normal(size=len(entry))})


def cohorts(second, size=200):
    """One is watched up to the age 0.5, and the other from the age `second`."""
    return lives(np.repeat([0, second], size), np.repeat([0.5, 3], size), np.random.default_rng(0))


@pytest.mark.parametrize("estimator", [js.kaplan_meier, js.nelson_aalen, js.turnbull, js.local_linear, js.cox])
def test_after_a_long_gap_survival_has_no_lower_limit(estimator):
    fit = estimator(AGES + ("x" if estimator is js.cox else "1"), cohorts(1.0))
    row = USUAL if estimator is js.cox else None
    _, lower, upper = np.reshape(fit.band("survival", [0.4, 1.2], row), (3, 2))
    assert lower[0] > 0.5 and lower[1] == 0 and np.exp(-1.2) < upper[1] < 0.7
    assert_allclose(np.ravel(fit.band("incidence", [0.4, 1.2], row)[1:]), 1 - np.r_[upper, lower])
    assert np.ravel(fit.band("quantile", 0.6, row))[1] == 0.5
    _, least, most = np.ravel(fit.band("mean", 2, row))
    assert 0.2 < least < -np.expm1(-2) < most
    assert np.ravel(fit.band("survival", 1.5, row, given=1))[1] > 0.5


def test_a_kernel_estimate_allows_for_the_gap_of_all_units():
    assert js.kernel_turnbull(AGES + "x", cohorts(1.0, 50)).band("survival", 1.2, USUAL)[1] == 0


def test_a_bootstrap_and_an_average_allow_for_the_gap_too():
    data = cohorts(1.0)
    assert js.kaplan_meier(AGES + "1", data).bootstrap(20).band("survival", 1.2)[1] == 0
    assert js.cox(AGES + "x", data).average(data).band("survival", 1.2)[1] == 0


@pytest.mark.parametrize("model", [None, js.cox])
def test_those_who_leave_in_a_gap_may_meet_either_cause(model):
    fit = js.competing_risks(CAUSES + ("x" if model else "1"), cohorts(1.0), censored="none", model=model)
    row = USUAL if model else None
    before, alive = fit.cause("a").incidence(0.5, row).item(), fit.survival(0.5, row).item()
    _, lower, upper = np.ravel(fit.cause("a").band("incidence", 2, row))
    assert before - 0.1 < lower < before and before + alive < upper < before + alive + 0.1
    assert fit.band("survival", 2, row)[1] == 0


def test_a_short_gap_is_allowed_for_at_the_rate_around_it():
    estimate, lower, upper = np.ravel(js.kaplan_meier(AGES + "1", cohorts(0.58, 20_000)).band("survival", 1))
    assert estimate - (upper - estimate) > np.exp(-1) > lower > 0.85 * np.exp(-1)


def test_the_band_covers_when_few_enter_young():
    """Greenwood's lower limit is above the truth in a sixth of these studies."""
    rng, misses = np.random.default_rng(1), []
    for _ in range(120):
        data = lives(rng.gamma(6, 1 / 6, 150), 4, rng)
        _, lower, upper = np.ravel(js.kaplan_meier(AGES + "1", data).band("survival", 1.2))
        misses.append(not lower < np.exp(data["entry"].min() - 1.2) < upper)
    assert np.mean(misses) <= 0.05


def test_a_file_without_rows_cannot_keep_a_gap(tmp_path):
    with pytest.raises(js.DataError, match="few or none are at risk"):
        js.kaplan_meier(AGES + "1", cohorts(1.0)).save(tmp_path / "fit.json", rows=False)
