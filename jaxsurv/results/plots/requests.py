"""Which figure `plot` draws for each request."""

from functools import partial
from typing import Any

from jaxsurv.errors import DataError, require_choice
from jaxsurv.parts import Parts
from jaxsurv.plotting.curve_bands import plot_curves
from jaxsurv.plotting.probability import PAPERS
from jaxsurv.prediction.queries import CURVES
from jaxsurv.questions.parameters import family_name
from jaxsurv.results.plots.check_plots import plot_check, plot_coefficients
from jaxsurv.results.plots.contrast_plots import contrast_chart
from jaxsurv.results.plots.curve_plots import annotated, chart
from jaxsurv.results.plots.reliability_plots import probability_plot
from jaxsurv.results.plots.term_plots import effects_plot, life_stress_plot


def plot(
    parts: Parts,
    what: str | None,
    ax: Any,
    newdata: Any,
    times: Any,
    given: Any,
    level: float | None,
    simultaneous: bool,
    versus: Any,
    ratio: bool,
    at_risk: bool | str | None,
    marks: bool | None,
) -> Any:
    what = what or ("cumulative_hazard" if parts.study.has_repeats else "survival")
    if what == "survival" and parts.family.cause is not None:
        what = "incidence"
    if what == "probability":
        what = "lognormal" if family_name(parts) == "lognormal" else "weibull"
    diagnostics: dict[str, Any] = {"residuals": partial(plot_check, parts, level)}
    diagnostics |= {name: partial(own, parts.estimates) for name, own in parts.plots.items()}
    if parts.coefficients:
        diagnostics["forest"] = partial(plot_coefficients, parts, level or 0.95)
    if parts.regression:
        diagnostics["effects"] = partial(effects_plot, parts, level or 0.95)
    require_choice("what", what, (*CURVES, "incidence", "loglog", "probability", *PAPERS, "life_stress", *diagnostics))
    if what == "life_stress":
        return life_stress_plot(parts, ax, newdata, times, level)
    if what in diagnostics:
        if not (newdata is None and times is None and given is None and versus is None):
            raise DataError(f"The {what!r} plot takes no newdata, times, given or versus.")
        return diagnostics[what](ax)

    curves = newdata, times, given, level, simultaneous
    if what == "loglog":
        parts.family.require_all_causes("log-log plot")
    if versus is not None:
        return plot_curves(contrast_chart(parts, what, *curves, versus, ratio), ax)
    if ratio:
        raise DataError("ratio needs versus, the covariates of the curve to divide by.")
    if what in PAPERS:
        return probability_plot(parts, what, ax, *curves)
    return plot_curves(annotated(parts, chart(parts, what, *curves), newdata, at_risk, marks, is_new=ax is None), ax)
