"""The Gaussian-mixture AFT model: slopes, curves and forecasts."""

from functools import partial

from scipy import stats

import jaxsurv as js
from studies.calibration.fleets import counted, forecast
from studies.calibration.worlds import (
    BIMODAL,
    LOGISTIC,
    SKEWED,
    LogMixture,
    Watch,
    one_sample,
    regression,
    uniform,
    weibull,
)

HEAVY_TAILED = LogMixture((1, stats.t(3, 0, 0.6)))
RIGHT_SKEWED = LogMixture((1, stats.gumbel_r(-0.45, 0.7797)))
_slopes_and_curve = partial(regression, js.mixture_aft)

DESIGNS = {}
for n in (50, 150, 500):
    DESIGNS |= {
        f"mixture one visit {n}": _slopes_and_curve(SKEWED, Watch(n, stats.lognorm(0.8, scale=1.28), visits=1)),
        f"mixture censored {n}": _slopes_and_curve(
            SKEWED, Watch(n, uniform(0.05, 1.25)), (0.95, 0.9, 0.8), hard=n == 50
        ),
        f"mixture entry {n}": _slopes_and_curve(LOGISTIC, Watch(n, uniform(0.05, 3), late=2)),
        f"mixture bimodal {n}": _slopes_and_curve(BIMODAL, Watch(n, uniform(0.05, 6))),
    }
DESIGNS |= {
    "mixture 25 units": _slopes_and_curve(RIGHT_SKEWED, Watch(25, uniform(2, 10))),
    "mixture heavy tails": _slopes_and_curve(HEAVY_TAILED, Watch(120, uniform(0.5, 8)), (0.95, 0.5, 0.1)),
    "mixture visits and entry": _slopes_and_curve(BIMODAL, Watch(250, uniform(0.5, 4), visits=4, late=1, exact=0.2)),
    "mixture quantiles": one_sample(js.mixture_aft, SKEWED, Watch(100, uniform(0.2, 4)), [0.1, 0.5, 0.8], "quantile"),
    "mixture 50,000 counted": one_sample(
        counted(js.mixture_aft),
        BIMODAL,
        Watch(50_000, stats.randint(4, 5), visits=40),
        [0.3, 0.5, 0.8, 1.5, 2.5],
        yardstick=counted(js.turnbull),
    ),
    "mixture forecast, batch": forecast(js.mixture_aft, weibull(4, 42), uniform(24, 25), 20, hard=True),
    "mixture forecast, young fleet": forecast(js.mixture_aft, weibull(2.5, 70), uniform(2, 25), 25, hard=True),
    "mixture past the data": one_sample(
        js.mixture_aft, weibull(1.5, 3), Watch(300, uniform(0.5, 1)), [1.5, 2, 3], hard=True
    ),
    "mixture low quantiles": one_sample(
        js.mixture_aft, weibull(1.5, 1), Watch(200, uniform(0.2, 4)), [0.002, 0.01, 0.05], "quantile"
    ),
    "mixture forecast, old fleet": forecast(js.mixture_aft, weibull(3, 30), uniform(1, 50), 25, horizons=(1, 2, 5)),
}
