"""A subject with a whole weight stands for so many independent ones."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from states import RECOVERY, simulate, transitions

import jaxsurv as js


@pytest.mark.parametrize("method", ["weights", "resample"])
def test_the_bootstrap_of_counted_subjects_is_as_narrow_as_greenwoods_limits(method):
    data = simulate(RECOVERY, 200, np.random.default_rng(1), exact=["well", "ill", "dead"]).assign(w=9)
    fit = js.multistate(
        "State(time, state, id=id) ~ 1", data, transitions=transitions(RECOVERY), exact="all", weights="w"
    )
    widths = [np.ptp(each.state("ill").band("occupancy", 4)) for each in (fit.bootstrap(200, method=method), fit)]
    assert_allclose(*widths, rtol=0.2)
