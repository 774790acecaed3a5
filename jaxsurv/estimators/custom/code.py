"""The user's code: what is checked of it, what its parameters are called, and how `load` takes it again."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Self

import jax
import numpy as np

from jaxsurv import caps
from jaxsurv.core import Model
from jaxsurv.core.backend import Array
from jaxsurv.curves.model import FittedModel
from jaxsurv.curves.smooth import FAR, NEW, ModelCurves, is_searching, searching
from jaxsurv.errors import DataError
from jaxsurv.fit.scaling import Scaling, row_log_likelihoods
from jaxsurv.formula.sample import Sample
from jaxsurv.limits.likelihood import Likelihood
from jaxsurv.limits.rising import probe
from jaxsurv.results.fit import LikelihoodFit
from jaxsurv.runtime.compiling import compiled, in_double
from jaxsurv.runtime.process import require_jax_threads
from jaxsurv.runtime.user_models import Frozen, HazardModel, ParameterTree, UserModel
from jaxsurv.saving.schema import Code, Fields, WrongCode, register

_ROUND_OFF = 1e-9
_REMEDY = "Keep its hazard positive for all parameters, for instance by exponentiating them."
_NUDGE = 1e-3
_ENDED = 1e100  # the hazard past the end of life; an infinite one would make the density NaN
_OUTWARD = np.r_[1 / FAR[4::-1], 0.55, 0.75, np.geomspace(1, 20, 22), FAR[3:]]  # times the last age of the data
_ZOOMS = 10  # each makes the range that holds a peak a quarter as long


@contextmanager
def blaming(argument: str, hint: str = "") -> Iterator[None]:
    """Report an error in the user's code as such, with its traceback attached."""
    require_jax_threads()  # which is no fault of that code
    try:
        yield
    except (DataError, MemoryError):
        raise
    except Exception as error:
        reason = str(error).strip().partition("\n")[0].rstrip(".")
        if isinstance(error, jax.errors.JAXTypeError):
            hint = "Write it with jax.numpy, and with jnp.where in place of `if`."
        raise DataError(f"The function given as {argument} fails: {type(error).__name__}: {reason}. {hint}") from error


@dataclass(frozen=True)
class RisingCurves(ModelCurves):
    """Refuses to predict for ages or covariates at which the model is no cumulative hazard.

    A search may try any age, and limits any parameters, so for them it is made one. A curve stays level from its first
    peak until it is that high again, and life has ended where it is NaN, as the logarithm of a survival below 0 is.

    Attributes:
        last_age: That of the data.
        are_given: Whether the user gave these draws, which are then known to rise up to that age. Otherwise only a lone
            estimate is looked at, since the draws around one are ours.
    """

    last_age: float = 1.0
    are_given: bool = False
    _peaks: dict[bytes, np.ndarray] = field(default_factory=dict, init=False)

    @classmethod
    def of(
        cls, fitted: FittedModel, estimates: np.ndarray, x: np.ndarray, last_age: float = 1.0, are_given: bool = False
    ) -> Self:
        return cls(fitted.optimum.model, estimates, fitted.optimum.scaling.apply(x), 1.0, last_age, are_given)

    def between(self, given: np.ndarray, times: np.ndarray) -> np.ndarray:
        if times.size and not self._is_watched:
            return self._mended(given, times)
        cumulative = self._as_written(given, times)
        if not cumulative.size:
            return cumulative
        if not cumulative.min() >= -_ROUND_OFF:
            self._refuse(np.isnan(cumulative) & np.isfinite(times), times, "is NaN")
            self._refuse(cumulative < -_ROUND_OFF, times, "falls with time")
        finite = np.where(np.isfinite(times), times, 1)
        if not self.are_given:
            self.hazard(finite)
        elif finite.max() > self.last_age:
            self.hazard(finite.max(axis=2, keepdims=True))
        return cumulative

    def _as_written(self, given: np.ndarray, times: np.ndarray) -> np.ndarray:
        cumulative = super().between(given, times)
        if given.any() and np.isnan(cumulative).any():  # a unit that is older than any can be fails at once
            is_over = np.isposinf(super().between(NEW, given))
            cumulative = np.where(is_over, np.where(times > given, np.inf, 0), cumulative)
        return cumulative

    def _mended(self, given: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Outside a search, peaks are looked for only if some curve is negative, or higher before its last age."""
        if may_turn := is_searching.get():
            cumulative = self._as_written(given, times)
        else:
            more = self._as_written(given, np.dstack([times, times.max(axis=2) * (1 - _NUDGE)]))
            cumulative = more[..., :-1]
            last = np.take_along_axis(cumulative, times.argmax(axis=2, keepdims=True), 2)
            may_turn = bool((cumulative < -_ROUND_OFF).any() or (last < more * (1 - _ROUND_OFF)).any())
        if may_turn and cumulative.size:
            if (key := given.tobytes()) not in self._peaks:
                self._peaks[key] = self._first_peaks(given)
            age, height = self._peaks[key]
            cumulative = np.where(times > age, np.fmax(cumulative, height), cumulative)
        return np.where(np.isnan(cumulative), np.where(times > given, np.inf, 0), cumulative)

    def expected_events(self, given: np.ndarray, times: np.ndarray) -> np.ndarray:
        return self.between(given, times)

    def hazard(self, times: np.ndarray) -> np.ndarray:
        hazard = super().hazard(times)
        if self._is_watched:
            self._refuse(hazard * np.minimum(times, 1e100) < -_ROUND_OFF, times, "falls with time")
        elif not (hazard >= 0).all():
            return np.where(super().between(NEW, times) < np.inf, hazard.clip(0), _ENDED)
        return hazard

    @property
    def _is_watched(self) -> bool:
        return (len(self.params) == 1 or self.are_given) and not is_searching.get()

    @searching()
    def inverse(self, given: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """An age at which the cumulative hazard merely overflows is no end of life."""
        ages = super().inverse(given, levels)
        if not np.isinf(levels).any():
            return ages
        return np.where(np.isinf(levels) & ~(self.between(given, ages * (1 - 1e-6)) < 700), np.inf, ages)

    def _first_peaks(self, given: np.ndarray) -> np.ndarray:
        """`_first_peak` of all draws, a block at a time."""
        peaks = np.empty((2, len(self.params), len(self.inputs.x), 1))
        for block in caps.blocks(len(self.params), len(self.inputs.x) * len(_OUTWARD)):
            some = ModelCurves(self.model, self.params[block], self.inputs, self.unit)
            peaks[0, block], peaks[1, block] = _first_peak(
                some, given[block] if given[1:].size else given, self.last_age
            )
        return peaks

    def _refuse(self, wrong: np.ndarray, times: np.ndarray, problem: str) -> None:
        if wrong.any():
            age = np.broadcast_to(times, wrong.shape)[wrong].min()
            raise DataError(f"The fitted cumulative hazard {problem} at {age:.6g}, so it cannot predict there.")


def _first_peak(curves: ModelCurves, given: np.ndarray, last_age: float) -> tuple[np.ndarray, np.ndarray]:
    """The age after `given` at which the cumulative hazard first falls, or infinity; and its value there."""
    waits = last_age * _OUTWARD
    falls = _falls(curves.between(given, given + waits))
    turns, first = falls.any(axis=2, keepdims=True), falls.argmax(axis=2, keepdims=True)
    if not turns.any():
        return NEW + np.inf, NEW
    low, high = np.where(first > 1, waits[first - 2], waits[0] / 1e6), waits[first]
    for _ in range(_ZOOMS):
        tried = low * (high / low) ** np.linspace(0, 1, 9)
        heights = np.fmax(curves.between(given, given + tried), -np.inf)
        best = heights.argmax(axis=2, keepdims=True)
        low, wait, high = (np.take_along_axis(tried, (best + step).clip(0, 8), 2) for step in (-1, 0, 1))
    return np.where(turns, given + wait, np.inf), heights.max(axis=2, keepdims=True).clip(0)


def cumulative_hazards(
    sample: Sample, model: UserModel, draws: np.ndarray, x: np.ndarray, ages: np.ndarray
) -> np.ndarray:
    """Those of the encoded rows `x`, unchecked, with the axes (draws, rows, ages)."""
    return ModelCurves(model, draws, Scaling.identity(sample).apply(x), 1.0).between(NEW, ages[None, None])


def require_cumulative_hazard(
    sample: Sample, model: UserModel, draws: np.ndarray, when: Callable[[int], str], count: int = 64
) -> None:
    """Under each of the `draws`, on about `count` rows and twice as many ages. `when` names the one at fault."""
    x, ages = probe(sample, count)
    for block in caps.blocks(len(draws), len(x) * len(ages)):
        each = cumulative_hazards(sample, model, draws[block], x, ages)
        if (is_wrong := (np.isnan(each) | _falls(each)).any(axis=(1, 2))).any():
            first = int(is_wrong.argmax())
            raise _no_cumulative_hazard(each[first], ages, when(block.start + first))
    if isinstance(model.inner, HazardModel):
        at_zero = compiled(_at_zero)(model.inner, draws[0], Scaling.identity(sample).apply(x).x[0])
        if abs(at_zero) > 1e-6:
            raise DataError(f"The cumulative hazard must be 0 at time 0, but is {at_zero:.6g} {when(0)}.")


def _no_cumulative_hazard(cumulative: np.ndarray, ages: np.ndarray, when: str) -> DataError:
    if (undefined := np.isnan(cumulative).any(axis=0)).any():
        return DataError(
            f"The cumulative hazard is NaN {when}, at time {ages[undefined][0]:.6g}. Look for a root or a logarithm "
            "of a negative number, and check the parameters."
        )
    fault = "falls with time" if _falls(cumulative[:, 1:] - cumulative[:, :1]).any() else "is negative"
    return DataError(
        f"The cumulative hazard {fault} {when}, near time {ages[_falls(cumulative).any(axis=0)][0]:.6g}. The function "
        f"must give minus the logarithm of the survival. {_REMEDY}"
    )


def _at_zero(model: HazardModel, params: jax.Array, x: jax.Array) -> Array:
    return model.function(params, 0 * params[0], x)


def _falls(cumulative: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return np.diff(cumulative, prepend=0) < -_ROUND_OFF * (1 + np.abs(np.nan_to_num(cumulative, neginf=0)))


def keep_valid(likelihood: Likelihood, displace: Callable[..., np.ndarray], changes: np.ndarray) -> np.ndarray:
    """Normal draws, each pulled towards the estimate until it gives a cumulative hazard."""
    x, ages = probe(likelihood.sample, 4)
    draws = displace(changes)
    doubtful = np.arange(len(changes))
    for pulls in range(1, 40):
        cumulative = likelihood.fitted.curves(draws[doubtful], x).between(np.zeros((1, 1, 1)), ages[None, None])
        doubtful = doubtful[(np.isnan(cumulative) | _falls(cumulative)).any(axis=(1, 2))]
        if not len(doubtful):
            break
        draws[doubtful] = displace(changes[doubtful] * 0.8**pulls)
    return draws


def parameter_names(sample: Sample, model: UserModel, estimate: np.ndarray) -> list[str]:
    """An array as long as x takes the terms' names, as in `coef[treated]`, unless it is that long only by chance.

    Coefficients do nothing where x is 0. So beside such an array, one that does act there keeps its numbers.
    """
    layout, terms = model.layout, sample.design.names[1:]
    if layout.size != len(estimate):  # as in a damaged file
        raise ValueError(f"the model has {layout.size} parameters, and the estimate {len(estimate)}")
    by_term, by_number = layout.names(terms), layout.names([])
    leaf = np.repeat(np.arange(len(layout.shapes)), [math.prod(shape) for shape in layout.shapes])
    candidates = np.unique(leaf[np.not_equal(by_term, by_number)])
    if len(candidates) < 2:
        return by_term
    acts = _acts_at_zero(sample, model, estimate, leaf == candidates[:, None])
    if acts.all():
        return by_term
    return np.where(np.isin(leaf, candidates[acts]), by_number, by_term).tolist()


def _acts_at_zero(sample: Sample, model: UserModel, estimate: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Whether each group of parameters moves the cumulative hazard of a unit whose covariates are all 0."""
    nudged = np.vstack([estimate, estimate + _NUDGE * groups * np.sqrt(np.arange(1, len(estimate) + 1))])
    cumulative = cumulative_hazards(
        sample, model, nudged, np.zeros_like(sample.x[:1]), np.quantile(sample.last, [0.5, 1])
    )
    return ~np.isclose(cumulative[1:], cumulative[0], rtol=1e-12, atol=0).all(axis=(1, 2))


def wrap_model(
    model: Model | Callable[..., jax.Array],
    layout: ParameterTree,
    columns: int,
    roughness: Callable[..., jax.Array] | None,
    needs_rough: bool,
    argument: str = "model",
) -> UserModel:
    """A cumulative hazard or a `core.Model`, with parameters laid out as `layout` and `columns` covariates."""
    if isinstance(model, Model):
        if jax.tree_util.all_leaves([model]):
            raise DataError("A core.Model must be a pytree. Put @jax.tree_util.register_static above its class.")
        if len(layout.shapes) > 1 or len(layout.shapes[0]) != 1:
            raise DataError("The parameters of a core.Model are one vector.")
    elif callable(model):
        with blaming(argument, f"Its x has {columns} columns here."):
            model = HazardModel(Frozen(model, layout, ((), (columns,))))
    else:
        raise DataError(
            f"{argument} must be a function of (params, time, x) or a core.Model, not {type(model).__name__}."
        )
    with blaming("roughness"):
        return UserModel(model, layout, None if roughness is None else Frozen(roughness, layout, ()), needs_rough)


def _model_fields(model: UserModel) -> Fields:
    columns = model.inner.function.shapes[1][0] if isinstance(model.inner, HazardModel) else 0
    return {
        "parameters": model.layout.outline(),
        "columns": columns,
        "has_roughness": model.needs_rough,
        "averages_kinks": isinstance(model.inner, HazardModel) and model.inner.averages_kinks,
    }


def _model_from(fields: Fields, code: Code) -> UserModel:
    if code.model is None:
        raise WrongCode("This is a custom model, and a file holds no code. Open it with js.load(path, model=...).")
    layout = ParameterTree.from_outline(fields["parameters"])
    try:
        if code.start is not None:
            saved = layout
            layout = ParameterTree.of(code.start)[0]
            if layout.shapes != saved.shapes:
                raise DataError(f"start= has the shapes {layout.shapes}, but the fit's were {saved.shapes}.")
        roughness = code.roughness if fields["has_roughness"] else None
        model = wrap_model(code.model, layout, fields["columns"], roughness, fields["has_roughness"])
    except DataError as error:
        raise WrongCode(f"model= does not suit the saved parameters. {error}") from error.__cause__
    if fields["averages_kinks"] and isinstance(model.inner, HazardModel):
        return replace(model, inner=replace(model.inner, averages_kinks=True))
    return model


def require_same_code(fit: LikelihoodFit) -> None:
    """Raise unless a loaded fit's model gives the saved log-likelihood, and its roughness the saved penalty."""
    sample, optimum = fit.__jaxsurv_record__()
    if optimum.is_partial:
        return
    try:
        with blaming("model"):
            loglik = (
                row_log_likelihoods(optimum.model, optimum.estimate[None], sample, optimum.scaling)[0] @ sample.weights
            )
    except DataError as error:
        raise WrongCode(str(error)) from error.__cause__
    if not np.isclose(loglik, optimum.loglik, rtol=1e-8, atol=1e-6):
        raise WrongCode(
            f"model= gives a log-likelihood of {loglik:.8g} where the fit had {optimum.loglik:.8g}, so it is not the "
            "model that was fitted."
        )
    if optimum.model.rough:
        penalized = optimum.loglik - optimum.penalty * in_double(optimum.model.rough)(optimum.estimate)
        if not np.isclose(penalized, optimum.penalized_loglik, rtol=1e-8, atol=1e-6):
            raise WrongCode("roughness= does not give the saved penalty, so it is not the one that was fitted.")


register("user_model", UserModel, _model_fields, _model_from)
