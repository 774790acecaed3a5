"""Whether a file's limits hold those of its fit, which may follow a likelihood that needs the rows."""

from collections.abc import Callable
from typing import NoReturn

import numpy as np

from jaxsurv.curves.queries import Query
from jaxsurv.errors import DataError, unheard
from jaxsurv.parts import Parts

_LEVEL = 0.95  # of the file's limits
_OF_CURVES, _OF_COEFFICIENTS = 0.9, 0.8  # the levels of the fit's limits that those must hold
_PAST = np.array([1, 3, 10])  # times the last age. Later ages are all alike
_SHARES = np.array([0.01, 0.1, 0.5])
_CERTAIN = 0.99  # risks above this are all alike
_SLIGHT = 0.02  # a share of the estimate, beside any effect of rounding
_AS_ZERO = 0.01  # a lower limit below this share of the upper one
_ROWS = 200  # among which the telling ones are sought


@unheard()
def require_close_curves(fit: Parts, file: Parts, x: np.ndarray, restated: Callable[[np.ndarray], np.ndarray]) -> None:
    """Compare risks and quantiles within and past the data, for some rows of `x`, which the file has `restated`."""
    x, past = _telling_rows(fit, x), fit.study.last_age * _PAST
    asked = [("incidence", np.unique(np.r_[fit.study.ranking_ages, past]), _CERTAIN, "a risk by age {:.3g}")]
    if fit.family.cause is None:
        asked.append(("quantile", _SHARES, past[-1], "the age by which {:.0%} fail"))
    for what, points, most, words in asked:
        query = Query.from_new(what, points, x)
        band = file.band(Query.from_new(what, points, restated(x)), _LEVEL, False)
        wanted, given = fit.band(query, _OF_CURVES, False).clip(max=most), band.clip(max=most)
        given[1, given[1] < _AS_ZERO * given[2]] = 0
        slack = _SLIGHT * wanted[0] + np.abs(given[0] - wanted[0])
        shortfall = np.nan_to_num(np.maximum(given[1] - wanted[1], wanted[2] - given[2]) - slack)
        if shortfall.max() > 0:
            row, at = np.unravel_index(shortfall.argmax(), shortfall.shape)
            _refuse(words.format(points[at]), band[1:, row, at], fit.band(query, _LEVEL, False)[1:, row, at])


@unheard()
def require_close_coefficients(fit: Parts, file: Parts) -> None:
    """Compare all but an intercept, for which the curves stand, and those that a weak prior holds."""
    named = fit.coefficients
    if not (named and named.own_limits and file.coefficients):
        return
    wanted, given = named.limits(_OF_COEFFICIENTS).to_numpy(), file.coefficients.limits(_LEVEL).to_numpy()
    moved = given - given[:, :1] + wanted[:, :1]
    is_short = ((moved[:, 1] > wanted[:, 1]) | (moved[:, 2] < wanted[:, 2])) & ~named.are_held
    for at in np.flatnonzero(is_short):
        if any(at in places for places in named.terms.values()):
            _refuse(f"the coefficient of {named.names[at]}", given[at, 1:], named.limits(_LEVEL).to_numpy()[at, 1:])


def _telling_rows(fit: Parts, x: np.ndarray) -> np.ndarray:
    """Those of the least, the middle and the greatest risk, and the one whose risk is least sure."""
    x = np.unique(np.vstack([x[:: 1 + len(x) // _ROWS], x[x.argmin(axis=0)], x[x.argmax(axis=0)]]), axis=0)
    query = Query.from_new("incidence", np.median(fit.study.ranking_ages, keepdims=True), x)
    risk, lower, upper = fit.general.limits(fit.family.target(query), _LEVEL, False)[..., 0]
    sureness = lower / upper.clip(1e-300)
    return x[np.unique([*np.argsort(risk)[[0, len(x) // 2, -1]], sureness.argmin()])]


def _refuse(what: str, given: np.ndarray, wanted: np.ndarray) -> NoReturn:
    raise DataError(
        f"With rows=False the limits would be too narrow: for {what} they would be {given[0]:.3g} to {given[1]:.3g}, "
        f"where the fit has {wanted[0]:.3g} to {wanted[1]:.3g}. The likelihood is far from normal, as it is with few "
        "failures, truncation or a loose cured share, and following it needs the rows. Save the fit with its rows, "
        "share a table of its band, or fit fewer parameters."
    )
