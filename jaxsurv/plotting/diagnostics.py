"""The plots that belong to one estimator."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxsurv.core import FAMILIES
from jaxsurv.errors import DataError
from jaxsurv.estimators.cox import CoxFit
from jaxsurv.estimators.mixture import MixtureFit
from jaxsurv.estimators.nbu import NBUFit
from jaxsurv.fits.compiling import in_double
from jaxsurv.fits.forecast import Forecast
from jaxsurv.fits.penalties import PenalizedFit
from jaxsurv.plotting.style import GREY, axes, legend, literal, panels

_REFERENCES = {"normal": ("lognormal", "--"), "logistic": ("loglogistic", ":"), "extreme value": ("weibull", "-.")}


def plot_error_density(fit: MixtureFit, ax: Axes | None) -> Axes:
    ax, errors = axes(ax), np.linspace(-4.5, 4.5, 361)
    ax.plot(errors, fit.error_density(errors), linewidth=2.2, label="fitted")
    for label, (name, style) in _REFERENCES.items():
        family = FAMILIES[name]
        density = family.sd * np.exp(in_double(family.log_density)(family.mean + family.sd * errors))  # type: ignore[arg-type]
        ax.plot(errors, density, color=GREY, linestyle=style, linewidth=1.1, label=label)
    ax.set(xlabel="Standardized error of log time", ylabel="Density")
    legend(ax)
    return ax


def plot_path(fit: PenalizedFit, ax: Axes | None) -> Axes:
    if np.isinf(fit.log_penalty):
        raise DataError("This fit has no penalty, so there is no path to plot.")
    ax, path = axes(ax), fit.path
    ax.plot(path.index, path["aic"], marker="o", markersize=4)
    for penalty, row in path[path["converged"]].iterrows():
        ax.annotate(
            f"{row.edf:.1f}",
            (penalty, row.aic),
            (0, 7),
            textcoords="offset points",
            ha="center",
            fontsize=7,
            color=GREY,
        )
    ax.axvline(fit.log_penalty, color=GREY, linestyle=":", label="chosen")
    if len(failed := path.index[~path["converged"]]):
        ax.plot(failed, np.full(len(failed), path["aic"].max()), "x", color="C3", label="failed")
    ax.set(xlabel="log(λ/n)" if isinstance(fit, MixtureFit) else "log λ", ylabel="AIC (effective df above each point)")
    ax.margins(y=0.1)
    legend(ax)
    return ax


def plot_schoenfeld(fit: CoxFit, ax: Any) -> Any:
    made, residuals = _residual_panels(fit, ax), fit.schoenfeld_residuals()
    sample = fit._sample
    rows = np.flatnonzero(sample.failed[sample.positions])
    weights = sample.row_weights[rows[np.argsort(sample.lower[sample.positions[rows]], kind="stable")]]
    for panel, name in zip(made, residuals, strict=True):
        _scatter(panel, residuals.index.to_numpy(), residuals[name].to_numpy(), weights, fit.coef[name])
        panel.set(xlabel="Time", ylabel=f"Effect of {literal(name)}")
    return made[0] if len(made) == 1 else np.array(made)


def plot_martingale(fit: CoxFit, ax: Any) -> Any:
    made, residuals, sample = _residual_panels(fit, ax), fit.martingale_residuals().to_numpy(), fit._sample
    for panel, name, values in zip(made, fit._names, sample.x[sample.positions, 1:].T, strict=True):
        _scatter(panel, values, residuals, sample.row_weights, 0)
        panel.set(xlabel=literal(name), ylabel="Martingale residual")
    return made[0] if len(made) == 1 else np.array(made)


def _residual_panels(fit: CoxFit, ax: Any) -> list[Axes]:
    if not fit._names:
        raise DataError("A model without covariates has no residual plots.")
    return panels(ax, len(fit._names))


def _scatter(ax: Axes, x: np.ndarray, y: np.ndarray, weights: np.ndarray, reference: float) -> None:
    """Points, a line at what the model expects, and a running mean over neighbouring ranks."""
    distinct, position = np.unique(x, return_inverse=True)
    totals, sums = np.bincount(position, weights), np.bincount(position, weights * y)
    rank = (np.cumsum(totals) - totals / 2) / totals.sum()
    shown = np.unique(np.linspace(0, len(distinct) - 1, 60).round().astype(int))
    kernel = np.exp(-(((rank[shown, None] - rank) / (0.12 if len(distinct) > 8 else 1e-6)) ** 2) / 2)
    every = slice(None, None, 1 + len(x) // 20_000)
    ax.scatter(x[every], y[every], s=8, color=GREY, alpha=0.4, linewidths=0)
    ax.axhline(reference, color="black", linestyle="--", linewidth=0.8)
    ax.plot(distinct[shown], kernel @ sums / (kernel @ totals), linewidth=2)


def plot_departure(fit: NBUFit, ax: Axes | None) -> Axes:
    """The two extreme NBU curves close in on the raw one just when that is NBU."""
    ax, times = axes(ax), fit._grids[0]
    curves = [
        fit._split(np.exp(-hazard)) for hazard in (fit._estimate, fit._variant(None), fit._variant(1), fit._variant(0))
    ]
    for name, gap, estimate, raw, lower, upper in zip(fit.groups, fit.departure, *curves, strict=True):
        (line,) = ax.plot(times, estimate, linewidth=2, label=f"{literal(name)}: departure {gap:.3f}")
        ax.step(times, raw, where="post", color=line.get_color(), linewidth=0.9)
        ax.fill_between(times, lower, upper, color=line.get_color(), alpha=0.15, linewidth=0)
    ax.plot([], [], color=GREY, linewidth=0.9, label="raw: exp(-Nelson-Aalen)")
    ax.fill_between([], [], color=GREY, alpha=0.2, linewidth=0, label="between the lower and upper estimates")
    ax.set(xlabel="Time", ylabel="Survival", ylim=(-0.02, 1.02))
    legend(ax)
    return ax


def plot_forecast(forecast: Forecast, ax: Axes | None) -> Axes:
    ax, table = axes(ax), forecast.table
    horizons, expected, lower, upper = (np.r_[0, values] for values in (table.index, *table.to_numpy().T))
    (line,) = ax.plot(horizons, expected, marker="o", markersize=4, linewidth=2, label="expected")
    label = f"{100 * forecast.level:g}% prediction interval"
    ax.fill_between(horizons, lower, upper, color=line.get_color(), alpha=0.15, linewidth=0, label=label)
    ax.set(xlabel="Time from now", ylabel="Failures among the units in service")
    legend(ax)
    return ax
