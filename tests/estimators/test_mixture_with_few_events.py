"""Where few events leave the mixture's likelihood far from normal."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsurv as js
from jaxsurv.core import Derivatives, Solution, Status
from jaxsurv.core.models import PenaltyPrior
from jaxsurv.fit.penalties import PenaltyGrid, choose_penalty

pytestmark = pytest.mark.filterwarnings("ignore::jaxsurv.DataWarning")


def test_draws_on_one_degree_of_freedom_keep_a_scale_that_can_be_computed_with():
    rng = np.random.default_rng(1)
    data = pd.DataFrame(rng.normal(size=(100, 4)), columns=list("abcd"))
    life = rng.weibull(1.5, 100)
    end = np.sort(life)[6]
    data = data.assign(time=life.clip(max=end), event=life < end, site=np.arange(100) % 3)
    fit = js.mixture_aft("Surv(time, event) ~ a + b + c + d + frailty(site)", data)
    risks = fit.sample(2000, method="laplace").per_draw("incidence", [end], data[:1], given=0.7 * end)
    assert np.isfinite(risks).all()
    row = fit.forecast([0.3 * end], data[:1], given=0.7 * end, weights=[5000]).table.iloc[0]
    assert 0 <= row["lower"] < row["upper"] <= 5000


@pytest.mark.parametrize(("share", "kept"), [(0.3, 1.3), (-0.4, 0.6), (-0.5, 0.5), (-0.9999, 0.5)])
def test_a_likelihood_cancels_at_most_half_of_a_penalty(share, kept):
    """One parameter at 0, whose information is 0 at the first penalty and a share of the second."""
    grid = PenaltyGrid(np.array([1.0, -1.0]), 1.0, PenaltyPrior(1, (0.0, 1.0), has_saddles=True))
    information = (grid.penalties * [0, share]).reshape(2, 1, 1)
    hessians, zeros = information + grid.penalties.reshape(2, 1, 1), np.zeros(2)
    solutions = Solution(
        params=zeros[:, None],
        loglik=zeros,
        penalized=Derivatives(zeros, zeros[:, None], hessians),
        free=np.ones((2, 1), bool),
        information=information,
        edf=zeros + 1,
        log_determinant=np.log(hessians.ravel()),
        steps=zeros,
        status=np.full(2, int(Status.CONVERGED)),
    )
    _, path, covariance = choose_penalty(solutions, grid, 1.0, 0.0)
    weights = np.array([1, kept**-0.5]) / (1 + kept**-0.5)
    assert_allclose(path.table["weight"], weights)
    assert_allclose(covariance, [[weights @ (1 / (grid.penalties * [1, kept]))]])
