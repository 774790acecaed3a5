"""An AFT model's priors widen with its scale, which must not count as evidence about other penalties."""

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

import jaxsurv as js


def test_a_smooth_that_is_a_line_gives_a_frailty_the_limits_that_the_line_does():
    rng = np.random.default_rng(0)
    site, x = np.arange(120) // 3, np.tile([-1.0, 0.0, 1.0], 40) + rng.uniform(-0.5, 0.5, 120)
    powers, errors = np.vander(x, 9), 0.8 * rng.normal(size=40)[site] + rng.normal(size=120)
    errors -= powers @ np.linalg.lstsq(powers, errors)[0]  # nothing is left for the smooth
    data = pd.DataFrame({"time": np.exp(x + errors), "x": x, "site": site})
    line, smooth = (
        js.parametric_aft(f"Surv(time) ~ {term} + frailty(site)", data, family="lognormal").variance_components()
        for term in ("x", "s(x)")
    )
    assert_allclose(smooth, line, atol=0.02)


def test_smooths_of_noise_leave_the_weights_of_a_mixtures_penalties_as_lines_do():
    rng = np.random.default_rng(1)
    life, data = rng.weibull(1.5, 600), pd.DataFrame(rng.normal(size=(600, 4)), columns=list("abcd"))
    data = data.assign(time=life.clip(max=0.3), event=life < 0.3)
    line, smooth = (
        js.mixture_aft(f"Surv(time, event) ~ {terms}", data).path["weight"]
        for terms in ("a + b + c + d", "s(a) + s(b) + s(c) + s(d)")
    )
    assert_allclose(smooth, line, atol=0.04)
