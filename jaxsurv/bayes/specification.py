"""From a fit and the user's priors to the arrays that define its posterior, for one cause or several."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import scipy.linalg

from jaxsurv import caps
from jaxsurv.bayes.bounds import within_supports
from jaxsurv.bayes.density import (
    SOFTNESS,
    Ceiling,
    Geometry,
    LogGamma,
    Point,
    Smoothing,
    Specification,
    increments,
    log_likelihood,
)
from jaxsurv.bayes.groups import RandomTerms
from jaxsurv.bayes.priors import GivenPriors, Priors, baseline_prior, log_lambda_prior
from jaxsurv.core import CompetingHazards, MixtureAFT, Model, Rows
from jaxsurv.core.aft.families import CureAFT, without_cure
from jaxsurv.core.backend import Array, PyTree
from jaxsurv.core.likelihood import take
from jaxsurv.core.regression.kernels import Regression
from jaxsurv.core.splines.ageing import AgeingHazard
from jaxsurv.core.splines.hazard import SplineKernel
from jaxsurv.curves.model import FittedModel
from jaxsurv.errors import DataError, suggest
from jaxsurv.fit.problem import Optimum
from jaxsurv.fit.scaling import inner_rows, padded_rows
from jaxsurv.fit.term import MAY_VANISH
from jaxsurv.fit.terms import coefficient_matrix
from jaxsurv.formula.sample import Sample
from jaxsurv.limits.likelihood import Likelihood
from jaxsurv.limits.rising import Rises
from jaxsurv.parts import Parts
from jaxsurv.runtime.compiling import compiled, on_host
from jaxsurv.runtime.user_models import UserModel

_UNCURED, _EVER = 200.0, 1e30  # so many imagined units that can fail, and the truncation that says they can
_IDLE, _CEILING = 1e-4, 0.02  # expected failures: those of a coefficient that gets a ceiling, and at that

_Linear = list[tuple[dist.Distribution, np.ndarray]]
"""Distributions, each with the matrix from the parameters to its arguments."""


def specify(parts: Parts, priors: GivenPriors, log_penalty: float | None) -> Specification:
    """Priors, data and preconditioner for a fit."""
    if parts.likelihood and not parts.likelihood.optimum.precision.size:
        raise DataError("These draws were found elsewhere, so jaxsurv has no priors or model to hand to NumPyro.")
    if parts.likelihood is None or parts.coefficients is None:
        raise DataError(f"The {parts.family.title} estimate has no likelihood to sample. Use fit.bootstrap().")
    parts.require_all_rows("sample by NUTS")
    sample, optimum = parts.sample, parts.likelihood.optimum
    if sample.clusters is not None:
        raise DataError(
            "cluster(), which repeated events imply, corrects the errors and gives no likelihood for NUTS. Use "
            "method='laplace' or fit.bootstrap(), or write frailty() in its place."
        )
    if sample.robust:
        raise DataError("Sampling weights give no likelihood for NUTS. Use method='laplace' or fit.bootstrap().")
    if isinstance(optimum.model, UserModel):
        return _of_custom_model(parts, priors, log_penalty)
    priors = priors or Priors()
    if not isinstance(priors, Priors):
        raise DataError(f"priors must be a jaxsurv.bayes.Priors, not {type(priors).__name__}.")

    model, layout = optimum.model, optimum.model.layout
    first: Point = {}
    if not layout.baseline and log_penalty is not None:
        raise DataError("A parametric model has no penalty, so log_penalty does not apply.")
    log_lambda = np.float64(0)
    if log_penalty is not None:
        log_penalty = caps.require_between("log_penalty", log_penalty, -30, 60, closed=True)
        log_lambda = log_penalty + np.log(parts.sampling.penalty_unit)
    elif layout.baseline:
        log_lambda = log_lambda_prior(model.kernel, priors)
        first["log_lambda"] = np.log(optimum.penalty).clip(-6, 10)
    with on_host():
        units = model.prior_units(optimum.estimate[: layout.size])
        is_one = layout.strata == 1  # padded rows let like data sets share their program; strata are kept apart instead
        rows = padded_rows(sample, optimum.scaling) if is_one else inner_rows(sample, optimum.scaling)
        data = compiled(type(model).prepare)(model, rows) if is_one else model.prepare(rows)
    chosen = [term for term in optimum.terms if term.is_chosen]
    sds = [(term.sd, *term.prior_shape) for term in chosen]
    random = RandomTerms.of(Likelihood(sample, optimum), rows) if layout.has_groups else None
    sds += [
        (sd * units[0], *MAY_VANISH) for root in model.roots(optimum.estimate) for sd in np.linalg.norm(root, axis=1)
    ]
    if random and (tilts := sum(width * (width - 1) // 2 for width in random.widths)):
        first["tilt"] = np.zeros(tilts)
    if sds:
        first["log_sd"] = np.log(np.array(sds)[:, 0].clip(0.05))
    smoothing, level = _smoothing(model, priors.ridge)
    linear = [(priors.intercept, level), *_linear_priors(sample, optimum, priors)]
    linear += [(dist.Normal(0.0, term.sd), term.root * units) for term in optimum.terms if not term.is_chosen]
    return Specification(
        model,
        data,
        _geometry(optimum, smoothing, linear, [(term.root * units, term.sd) for term in chosen]),
        smoothing,
        linear,
        log_lambda,
        first | {"z": np.zeros(layout.size + (random.size if random else 0))},
        [term.root for term in chosen],
        LogGamma(*np.array(sds)[:, 1:].T) if sds else None,
        random,
        _survivors(sample, optimum, priors),
        ceiling=_ceiling(sample, optimum),
    )


def _of_custom_model(parts: Parts, priors: GivenPriors, log_penalty: float | None) -> Specification:
    assert parts.likelihood and parts.coefficients
    if log_penalty is not None:
        raise DataError("A custom model keeps the penalty that it was fitted with, so log_penalty does not apply.")
    optimum = parts.likelihood.optimum
    likelihood = Likelihood(parts.sample, optimum)
    root = likelihood.root
    model = optimum.model
    zeros = np.zeros(len(root))
    model.require_roughness()
    linear = _named_priors(parts.coefficients.names, priors)
    bounds, centre, root = within_supports(linear, optimum.estimate, root)
    return Specification(
        model,
        compiled(type(model).prepare)(model, padded_rows(parts.sample, optimum.scaling)),
        Geometry(root, zeros + 1, zeros, np.linalg.solve(root, centre)),
        Smoothing(root[:0], zeros[:0]),
        linear,
        np.float64(0),
        {"z": zeros},
        penalty=np.float64(optimum.penalty),
        bounds=bounds,
        rises=Rises.of(likelihood),
    )


def _named_priors(names: list[str], priors: GivenPriors) -> _Linear:
    """A custom model's priors. A name covers one number, such as `coef[age]`, or all that lie under it."""
    if not isinstance(priors, dict | None):
        raise DataError(f"The priors of a custom model are a dict, such as {{{names[0]!r}: dist.Normal(0, 1)}}.")
    linear = []
    for key, prior in (priors or {}).items():
        covered = [name == key or name.startswith((f"{key}[", f"{key}.")) for name in names]
        if not any(covered):
            raise DataError(f"The model has no parameter {key!r} to put a prior on. {suggest(str(key), names)}")
        if not isinstance(prior, dist.Distribution) or prior.shape() not in ((), (1,), (sum(covered),)):
            raise DataError(f"The prior on {key} must be a NumPyro distribution for one number or for {sum(covered)}.")
        linear.append((prior, np.eye(len(names))[covered]))
    return linear


@on_host()
def _ceiling(sample: Sample, optimum: Optimum) -> Ceiling | None:
    """For the coefficients of ages at which next to no failures are expected."""
    kernel, layout = optimum.model.kernel, optimum.model.layout
    if not isinstance(kernel, AgeingHazard) or kernel.shape:
        return None
    rows, spline = inner_rows(sample, optimum.scaling), kernel.spline
    exposure = np.zeros((layout.strata, spline.size))
    for block in caps.blocks(len(rows.lower), spline.size + layout.strata):
        some = take(rows, block)
        lived = spline.integral_table(sample.last[block] / optimum.scaling.unit) - spline.integral_table(
            some.seen().lower
        )
        exposure += (some.weights * (some.strata == np.arange(layout.strata)[:, None])) @ lived.T
    strata, baselines = np.eye(layout.strata), np.eye(layout.size)[layout.params["baseline"]]
    to_levels = np.kron(strata, kernel.to_levels) @ baselines
    one = -np.log(exposure.ravel().clip(1e-100))  # the level that gives one failure
    is_idle = to_levels @ optimum.estimate[: layout.size] < one + np.log(_IDLE)
    heights = np.where(is_idle, one + np.log(_CEILING), np.inf)
    return Ceiling(to_levels, np.linalg.pinv(to_levels), heights)


def _survivors(sample: Sample, optimum: Optimum, priors: Priors) -> Rows | None:
    """Imagined units with mean covariates, which keep a mixture from putting a lump of weight where no data are."""
    kernel, unit = optimum.model.kernel, optimum.scaling.unit
    if not isinstance(without_cure(kernel), MixtureAFT):
        return None
    has_cure = isinstance(kernel, CureAFT)
    first = sample.entry.min() / unit
    imagined = []
    if first > 0 and priors.survivors:
        imagined.append((first, np.inf, priors.survivors, np.inf))
    if has_cure:  # or weight just past the data would stand in for the cured
        imagined.append((0.0, _end_of_failures(sample, optimum), _UNCURED, _EVER))
    if not imagined:
        return None
    lower, upper, weights, truncation = np.array(imagined).T
    inputs = optimum.scaling.apply(np.tile(optimum.scaling.centre, (len(imagined), 1)))._asdict()
    return Rows(
        lower, upper, weights=weights, intervals=has_cure, truncation=truncation if has_cure else None, **inputs
    )


@on_host()
def _end_of_failures(sample: Sample, optimum: Optimum) -> float:
    """The end of the data on the inner scale; or later, until the fit leaves one in 1,000 of the uncured alive."""
    model = optimum.model
    ages = sample.last.max() / optimum.scaling.unit * np.geomspace(1, 1e6, 40)
    predictors = model.predictors(optimum.estimate, optimum.scaling.apply(optimum.scaling.centre[None]))
    uncured = model.kernel.lifetime_at(model.baselines(optimum.estimate)[0], predictors).susceptible
    return float(ages.take((uncured.log_tails(ages)[1] > np.log(1e-3)).sum(), mode="clip"))


def _smoothing(model: Regression, ridge_sd: float) -> tuple[Smoothing, np.ndarray]:
    """The prior of all strata's baselines, and the matrix to what `Priors.intercept` lies on."""
    layout = model.layout
    identity = np.eye(layout.size)
    if not layout.baseline:
        return Smoothing(identity[:0], np.zeros(0)), identity[:1]
    kernel = without_cure(model.kernel)
    assert isinstance(kernel, MixtureAFT | SplineKernel)
    root, spectrum, level = baseline_prior(kernel, ridge_sd)
    baselines = identity[layout.params["baseline"]]
    smoothing = Smoothing(np.kron(np.eye(layout.strata), root) @ baselines, np.tile(spectrum, layout.strata))
    return smoothing, identity[:1] if layout.intercepts else np.kron(np.eye(layout.strata), level) @ baselines


def _linear_priors(sample: Sample, optimum: Optimum, priors: Priors) -> _Linear:
    """Those on the coefficients that no penalty holds, each per standard deviation of its column in a stratum."""
    layout, scaling = optimum.model.layout, optimum.scaling
    linear = []
    sds = np.sqrt(np.average(scaling.centred(sample.x) ** 2, axis=0, weights=sample.weights))
    held = sum((np.abs(term.root).sum(axis=0) for term in optimum.terms if term.is_chosen), np.zeros(layout.size)) > 0
    for name in layout.names:
        kept = scaling.kept[layout.columns[name]]
        matrix = (coefficient_matrix(scaling, layout, name)[kept] * sds[kept, None])[~held[layout.slopes(name)]]
        if name != layout.names[0]:
            linear.append((priors.log_scale, np.vstack([np.eye(layout.size)[layout.params[name].start], matrix])))
        elif priors.coef.batch_shape not in ((), (1,), (len(matrix),)):
            raise DataError(
                f"The prior on coef has shape {priors.coef.batch_shape}, but there are {len(matrix)} covariate columns "
                "without a penalty."
            )
        else:
            linear.append((priors.coef, matrix))
    return linear


def _geometry(
    optimum: Optimum, smoothing: Smoothing, linear: _Linear, terms: list[tuple[np.ndarray, float]]
) -> Geometry:
    size, root = optimum.model.layout.size, smoothing.root
    estimate = optimum.estimate[:size]
    is_increment = increments(optimum.model, size)
    lifted = np.where(is_increment, np.maximum(estimate, 0.1 * SOFTNESS), SOFTNESS) / SOFTNESS
    free = np.where(is_increment, SOFTNESS * (lifted + np.log(-np.expm1(-lifted))), estimate)
    slope = np.where(is_increment, -np.expm1(-lifted), 1)
    information = optimum.information[:size, :size] * np.outer(slope, slope)
    roughness = (root.T * smoothing.spectrum) @ root
    held = root.T @ root + sum(m.T @ m for _, m in linear) / 100 + sum(m.T @ m for m, _ in terms)
    # Where the likelihood curves the wrong way, count it as flat.
    values, vectors = scipy.linalg.eigh(information, held + optimum.penalty * roughness)
    back = np.linalg.inv(vectors)
    information = (back.T * values.clip(0)) @ back
    rough, axes = scipy.linalg.eigh(roughness, information + held + max(optimum.penalty, 1.0) * roughness)
    fitted = information + optimum.penalty * roughness + sum(m.T @ m / sd**2 for m, sd in terms)
    fixed = np.diag(axes.T @ (information + held) @ axes)
    turned = [(m @ axes).T @ (m @ axes) for m, _ in terms]
    return Geometry(axes, fixed, rough.clip(0), axes.T @ fitted @ free, turned)


class CausesSpecification(NamedTuple):
    """It serves the sampler as a `Specification` does, with a point for each cause.

    Where the likelihood splits by cause, each has its own rows, and there are no `data` here.
    """

    causes: list[Specification]
    model: Model | None = None
    data: PyTree = None

    @property
    def first(self) -> list[Point]:
        return [cause.first for cause in self.causes]

    def potential(self, points: list[Point]) -> Array:
        total = jnp.stack([cause.potential(point) for cause, point in zip(self.causes, points, strict=True)]).sum()
        if self.model is None:
            return total
        return total - log_likelihood(self.record(points)["params"], self.model, self.data)

    def record(self, points: list[Point]) -> dict[str, Array]:
        each = [cause.record(point) for cause, point in zip(self.causes, points, strict=True)]
        joined: dict[str, Array] = {name: jnp.hstack([record[name] for record in each]) for name in each[0]}
        return joined | {"log_prior": joined["log_prior"].sum()}


def specify_causes(parts: Parts, priors: GivenPriors, log_penalty: float | None) -> CausesSpecification:
    assert parts.likelihood
    has_states = parts.sample.states is not None
    if not (has_states or parts.sample.is_coupled):
        return CausesSpecification([specify(cause, priors, log_penalty) for cause in parts.sampling.causes])
    joint = parts.likelihood.optimum
    causes = []
    start = 0
    for cause, size in zip(parts.sampling.causes, joint.model.sizes, strict=True):
        assert cause.likelihood
        block = slice(start, start + size)
        start += size
        centred = cause.likelihood.optimum._replace(
            estimate=joint.estimate[block], precision=joint.precision[block, block], covariance=None
        )
        likelihood = FittedModel(cause.study.covariates, centred._replace(information=joint.information[block, block]))
        causes.append(specify(replace(cause, likelihood=likelihood), priors, log_penalty)._replace(data=None))
    if has_states:  # on the host, which leaves out the rows that a part of the likelihood does not need
        data = on_host()(joint.model.prepare)(inner_rows(parts.sample, joint.scaling))
    else:
        data = compiled(CompetingHazards.prepare)(joint.model, padded_rows(parts.sample, joint.scaling))
    return CausesSpecification(causes, joint.model, data)
