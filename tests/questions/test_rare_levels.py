import numpy as np
import pytest
from numpy.testing import assert_allclose
from samples import lung

import jaxsurv as js
from jaxsurv.parts import parts_of
from jaxsurv.questions.held_out import _deal, deal, out_of_fold


@pytest.mark.filterwarnings("ignore::jaxsurv.DataWarning")
@pytest.mark.parametrize("rare", ["a", "z"])
def test_a_category_that_a_refit_lacks_has_the_mean_effect_whichever_is_the_reference(rare):
    data = lung().dropna()
    alone = data.drop_duplicates("time", keep=False).iloc[0]
    data = data.assign(g=np.where(data.index == alone.name, rare, np.where(data.sex == 1, "m", "f")))
    parts = parts_of(js.cox("Surv(time, status) ~ g", data))
    held = out_of_fold(parts, np.array([300.0]), *deal([parts], 3, 0), None)
    (row,) = np.flatnonzero(held.sample.lower == alone.time)
    in_fold = held.fold == held.fold[row]
    women, _, men = np.unique(held.hazards[in_fold, 0])
    is_man = held.sample.x[~in_fold, held.sample.design.names.index("g[T.m]")]
    share = np.average(is_man, weights=held.sample.weights[~in_fold])
    assert_allclose(held.hazards[row, 0], men**share * women ** (1 - share))


@pytest.mark.filterwarnings("ignore::jaxsurv.DataWarning")
@pytest.mark.parametrize("right", ["g * age", "age * g", "g + g:age"])
@pytest.mark.parametrize("rare", ["a", "z"])
def test_it_has_the_mean_effect_in_an_interaction_too(rare, right):
    data = lung().dropna()
    alone = data.drop_duplicates("time", keep=False).iloc[0]
    data = data.assign(g=np.where(data.index == alone.name, rare, np.where(data.sex == 1, "m", "f")))
    parts = parts_of(js.cox(f"Surv(time, status) ~ {right}", data))
    shares = _deal(parts.sample, 3, np.random.default_rng(0))[:, parts.sample.positions]
    seen = data[shares[shares[:, data.g == rare].argmax()] == 0]
    refit = js.cox(f"Surv(time, status) ~ {right}", seen)
    women, men = refit.cumulative_hazard(300, {"g": ["f", "m"], "age": [alone.age] * 2})[:, 0]
    share = (seen.g == "m").mean()
    held = out_of_fold(parts, np.array([300.0]), *deal([parts], 3, 0), None)
    assert_allclose(held.hazards[held.sample.lower == alone.time, 0], men**share * women ** (1 - share), rtol=1e-5)
