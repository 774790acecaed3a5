"""Matplotlib figures. Users reach them through `fit.plot`."""

from typing import Any

from jaxsurv.errors import DataError, require_choice
from jaxsurv.estimators.cox import CoxFit
from jaxsurv.estimators.mixture import MixtureFit
from jaxsurv.estimators.nbu import NBUFit
from jaxsurv.fits.penalties import PenalizedFit
from jaxsurv.fits.predictor import Predictor
from jaxsurv.fits.queries import CURVES
from jaxsurv.plotting import diagnostics
from jaxsurv.plotting.curves import plot_curves

_DIAGNOSTICS: dict[str, tuple[type, Any]] = {
    "error_density": (MixtureFit, diagnostics.plot_error_density),
    "path": (PenalizedFit, diagnostics.plot_path),
    "schoenfeld": (CoxFit, diagnostics.plot_schoenfeld),
    "martingale": (CoxFit, diagnostics.plot_martingale),
    "departure": (NBUFit, diagnostics.plot_departure),
}


def plot(
    source: Predictor, what: str, ax: Any, newdata: Any, times: Any, given: Any, level: float | None, simultaneous: bool
) -> Any:
    available = [name for name, (kind, _) in _DIAGNOSTICS.items() if isinstance(source, kind)]
    require_choice("what", what, (*CURVES, "loglog", *available))
    if what not in available:
        return plot_curves(source, what, ax, newdata, times, given, level, simultaneous)
    if not (newdata is None and times is None and given is None):
        raise DataError(f"The {what!r} plot takes no newdata, times or given.")
    return _DIAGNOSTICS[what][1](source, ax)
