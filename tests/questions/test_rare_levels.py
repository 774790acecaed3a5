import numpy as np
import pytest
from numpy.testing import assert_allclose
from samples import lung

import jaxsurv as js
from jaxsurv.parts import parts_of
from jaxsurv.questions.held_out import out_of_fold


@pytest.mark.filterwarnings("ignore::jaxsurv.DataWarning")
@pytest.mark.parametrize("rare", ["a", "z"])
def test_a_category_that_a_refit_lacks_has_the_mean_effect_whichever_is_the_reference(rare):
    data = lung().dropna()
    alone = data.drop_duplicates("time", keep=False).iloc[0]
    data = data.assign(g=np.where(data.index == alone.name, rare, np.where(data.sex == 1, "m", "f")))
    held = out_of_fold(parts_of(js.cox("Surv(time, status) ~ g", data)), np.array([300.0]), 3, 0)
    (row,) = np.flatnonzero(held.sample.lower == alone.time)
    in_fold = held.fold == held.fold[row]
    women, _, men = np.unique(held.hazards[in_fold, 0])
    is_man = held.sample.x[~in_fold, held.sample.design.names.index("g[T.m]")]
    share = np.average(is_man, weights=held.sample.weights[~in_fold])
    assert_allclose(held.hazards[row, 0], men**share * women ** (1 - share))
