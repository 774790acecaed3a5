"""Results that are made from a fit: its average over a population, its excess, its bootstrap and its posterior."""

from dataclasses import replace
from functools import cached_property, update_wrapper
from itertools import islice
from typing import TYPE_CHECKING, Any, NamedTuple, NoReturn, Protocol, Self, runtime_checkable

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxsurv import caps
from jaxsurv.curves.family import Target
from jaxsurv.curves.queries import Query
from jaxsurv.errors import DataError, require_choice, warn
from jaxsurv.fit.variance import cluster_df
from jaxsurv.limits.gaps import GapLimits
from jaxsurv.limits.general import Percentiles, generator
from jaxsurv.limits.linearized import Linearized
from jaxsurv.limits.rare import WidenedPercentiles, widest
from jaxsurv.parts import Parts, parts_of
from jaxsurv.questions.populations import averaged, read_population
from jaxsurv.results.predictor import Predictor, R
from jaxsurv.results.state import State
from jaxsurv.results.summary import Summary, format_number, summarize
from jaxsurv.saving.schema import saved_as

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from jaxsurv.bayes.priors import Priors

_DRAWS, _MOST_ROUNDS = 1000, 4  # by default the chains go on by this many draws while they are too short
TARGETS = (0.9, 0.96, 0.99)  # by default the chains start again at the next acceptance rate while they diverge
NO_AVERAGE = "A transition's hazard is that of the units in its state, so it has no average. Average a state."


@runtime_checkable
class _Competing(Protocol):
    """A fit of all causes together."""

    @property
    def causes(self) -> list[Any]: ...

    def cause(self, name: Any) -> Predictor: ...


class NoStatesError(DataError, AttributeError):
    """It is an attribute that is absent, too."""


class MadeFromFit(Predictor[R]):
    """Draws or an average. Those of a `multistate` fit have its states, its transitions and its plots."""

    @property
    def states(self) -> list[Any]:
        """The labels of the states, if the fit is from `multistate`."""
        return self._multistate.states

    @property
    def transitions(self) -> list[tuple[Any, Any]]:
        """Each transition's two states, if the fit is from `multistate`."""
        return self._multistate.transitions

    def state(self, name: Any, *, start: Any = None) -> State:
        """The `state` of a `multistate` fit, under the same draws or population."""
        state = self._multistate.state(name, start=start)
        return replace(state, _curves=_with_fit(self, state.__jaxsurv_curves__()))

    def transition(self, origin: Any, destination: Any) -> Self:
        """The `transition` of a `multistate` fit, under the same draws."""
        return _with_fit(self, self._multistate.transition(origin, destination))

    def plot(self, what: str | None = None, ax: "Axes | None" = None, **options: Any) -> Any:
        """Draw curves with their bands. The plots and their options are those of the fit's `plot`."""
        draw = getattr(fit_behind(self), "__jaxsurv_plot__", Predictor.plot)
        return draw(self, what, ax, **options)

    update_wrapper(plot, Predictor.plot, assigned=["__doc__"])  # so that help() and editors list the usual options

    @property
    def _multistate(self) -> Any:
        if not hasattr(fit := fit_behind(self), "__jaxsurv_states__"):
            raise NoStatesError("Only a whole multistate fit has states and transitions to choose from.")
        return fit


def fit_behind(result: Any) -> Any:
    """Draws from elsewhere have none."""
    if not isinstance(result, MadeFromFit):
        return result
    return fit_behind(getattr(result.__jaxsurv_record__(), "source", None))


def _with_fit(result: Any, fit: Predictor) -> Any:
    """The same draws or average, of a part of the fit behind them."""
    if not isinstance(result, MadeFromFit):
        return fit
    record = result.__jaxsurv_record__()
    return type(result)(record._replace(source=_with_fit(record.source, fit)))


class AverageRecord(NamedTuple):
    source: Predictor  # the fit or the draws
    population: pd.DataFrame  # its covariates
    weights: np.ndarray


@saved_as("average", AverageRecord)
class Average(MadeFromFit[AverageRecord]):
    """What `average` returns. Without `newdata` it predicts for the population as it is."""

    def average(self, data: Any, weights: ArrayLike | None = None) -> NoReturn:
        """Refused: an average cannot be averaged again."""
        raise DataError("This is an average already. Call average on the fit.")

    def transition(self, origin: Any, destination: Any) -> NoReturn:
        """Refused: who is at risk of a transition differs from the population."""
        raise DataError(NO_AVERAGE)

    def per_draw(
        self, what: str, times: ArrayLike, newdata: Any = None, *, given: ArrayLike | None = None, discount: float = 0.0
    ) -> np.ndarray:
        """For an average of draws, a prediction under each, along a new first axis. The arguments are `band`'s."""
        source = self._record.source
        if not isinstance(source.__jaxsurv_record__().source if isinstance(source, Excess) else source, Draws):
            raise DataError("A fit has no draws. Average its bootstrap() or its sample() instead.")
        return _per_draw(self._parts, self._parts.query(what, times, newdata, given, discount=discount))

    @property
    def excess(self) -> "Average":
        """The same population's net survival, if the fit has a `background`."""
        return Average(self._record._replace(source=excess(self._record.source)))

    def summary(self) -> Summary:
        source, population, weights = self._record
        facts = {"Formula": parts_of(source).study.formula, "Population": f"{format_number(weights.sum())} units"}
        columns = pd.get_dummies(population, prefix_sep=" = ") if len(population.columns) else population
        columns = columns.select_dtypes(["number", "bool"])  # a category's mean is the share of each level
        table = pd.DataFrame({"mean": weights @ columns.to_numpy(float) / weights.sum()}, columns.columns)
        return Summary(self._parts.family.title, facts, table, ["The limits take the population as given."])

    def _assemble(self) -> Parts:
        parts = parts_of(self._record.source)
        return replace(averaged(parts, self._record.population, self._record.weights), refused=parts.refused)


def average(source: Predictor, data: Any, weights: ArrayLike | None) -> Average:
    return Average(AverageRecord(source, *read_population(parts_of(source).for_question("average"), data, weights)))


class ExcessRecord(NamedTuple):
    source: Predictor  # the fit or the draws


@saved_as("excess", ExcessRecord)
class Excess(Predictor[ExcessRecord]):
    """A fit's own hazard, without its `background`. `newdata` needs only the formula's columns.

    Its survival is the net survival: what it would be if nobody died of the life table's causes.
    """

    @property
    def coef(self) -> pd.Series:
        """The coefficients, which are the fit's."""
        return self._source.coef

    @property
    def se(self) -> pd.Series:
        """Their standard errors."""
        return self._source.se

    def average(self, data: Any, weights: ArrayLike | None = None) -> Average:
        return average(self, data, weights)

    def summary(self) -> Summary:
        summary = self._source.summary()
        return replace(summary, title=f"{summary.title}: excess")

    @property
    def _source(self) -> Any:
        return self._record.source

    def _assemble(self) -> Parts:
        parts = parts_of(self._record.source)
        assert parts.regression
        covariates = parts.study.covariates.of_excess()
        model = replace(parts.regression, covariates=covariates)
        family = replace(parts.family, title=f"{parts.family.title}: excess")
        study = replace(parts.study, covariates=covariates)
        return replace(parts, study=study, family=family, rows=None, regression=model, likelihood=model, warned=set())


class NoExcessError(DataError, AttributeError):
    """It is an attribute that is absent, too."""


def excess(source: Predictor) -> Excess:
    background = parts_of(source).study.covariates.background
    if background is None or background.table is None:
        raise NoExcessError(
            "Only a fit over a life table has an excess. spline_hazard, parametric_aft and mixture_aft take one as "
            "background=js.life_table(...)."
        )
    return Excess(ExcessRecord(source))


class Draws(MadeFromFit[R]):
    """Many versions of one fit. Bands are percentiles over them, and `len` counts them."""

    @property
    def coef_draws(self) -> pd.DataFrame:
        """The coefficients, one row for each draw."""
        coefficients = self._parts.coefficients
        return coefficients.under(self._draws) if coefficients else pd.DataFrame(index=pd.RangeIndex(len(self)))

    @property
    def coef(self) -> pd.Series:
        """The mean of each coefficient."""
        return self.coef_draws.mean().rename("coef")

    @property
    def se(self) -> pd.Series:
        """The standard deviation of each coefficient."""
        return self.coef_draws.std().rename("se")

    def covariance(self) -> pd.DataFrame:
        """The covariance of the coefficients."""
        return self.coef_draws.cov()

    def average(self, data: Any, weights: ArrayLike | None = None) -> Average:
        return average(self, data, weights)

    @cached_property
    def excess(self) -> Excess:
        """The fit's `excess`, with limits from these draws."""
        return excess(self)

    def per_draw(
        self, what: str, times: ArrayLike, newdata: Any = None, *, given: ArrayLike | None = None, discount: float = 0.0
    ) -> np.ndarray:
        """A prediction under every draw, along a new first axis. The arguments are those of `band`."""
        return _per_draw(self._parts, self._parts.query(what, times, newdata, given, discount=discount))

    def cause(self, name: Any) -> Self:
        """The same draws for one cause, if they are those of a `competing_risks` fit."""
        if not isinstance(fit := fit_behind(self), _Competing):
            raise DataError("Only the draws of a whole competing_risks fit have causes to choose from.")
        return _with_fit(self, fit.cause(name))

    def __len__(self) -> int:
        return len(self._draws)

    @property
    def _draws(self) -> np.ndarray:
        return self._parts.uncertainty.draws(0)

    def _summary(self, kind: str, facts: dict[str, str], notes: list[str]) -> Summary:
        draws = self.coef_draws
        table = pd.DataFrame(
            {"coef": self.coef, "se": self.se, "2.5%": draws.quantile(0.025), "97.5%": draws.quantile(0.975)}
        )
        if isinstance(self._parts.general, WidenedPercentiles) and self._parts.coefficients:
            table[["2.5%", "97.5%"]] = self._parts.coefficients.limits(0.95)[["lower", "upper"]]
        summary = summarize(self._parts, facts, table, notes)
        return replace(summary, title=f"{summary.title}: {kind}")


def _per_draw(parts: Parts, query: Query) -> np.ndarray:
    draws = parts.uncertainty.draws(0)
    return parts.answer(query, lambda block: parts.family.target(block).values(draws), len(draws), len(draws))


def with_draws(parts: Parts, scatter: Percentiles, is_widened: bool = False) -> Parts:
    """A fit's parts with all limits taken from draws, and perhaps widened to hold its own."""

    def linear(matrix: np.ndarray, level: float) -> np.ndarray:
        target = Target(lambda draws: (draws[:, : matrix.shape[1]] @ matrix.T)[..., None], is_positive=False)
        limits = scatter.limits(target, level, False)[..., 0]
        assert parts.coefficients
        return widest(limits, parts.coefficients.linear(matrix, 0.0, level)) if is_widened else limits

    coefficients = replace(parts.coefficients, own_limits=linear) if parts.coefficients else None
    general = WidenedPercentiles(scatter, parts.uncertainty) if is_widened else scatter
    uncertainty = GapLimits(general, parts.estimates[0], parts.study) if parts.family.unseen else general
    return replace(parts, uncertainty=uncertainty, coefficients=coefficients)


def _has_heavy_clusters(parts: Parts) -> bool:
    """Whether the fit's own limits allow for any. No reweighting of the others shows how far off such a one may be."""
    general = parts.general
    return bool(general.leverage() if isinstance(general, Linearized) else getattr(general, "leverage", ()))


def _has_unseen_move(fit: Predictor) -> bool:
    """Whether a multistate fit, or the one that this is part of, has a move that no row shows."""
    whole = getattr(fit.__jaxsurv_record__(), "source", fit)
    if not hasattr(whole, "__jaxsurv_states__"):
        return False
    states = np.asarray(parts_of(whole).sample.states)
    return not all((states == move).all(axis=1).any() for move in whole.__jaxsurv_states__().diagram.graph.moves)


class BootstrapRecord(NamedTuple):
    source: Predictor  # the fit
    draws: np.ndarray  # an estimate in each row
    method: str
    failed: int
    is_widened: bool  # to hold the fit's own limits, since a category has very few events


@saved_as("bootstrap", BootstrapRecord)
class Bootstrap(Draws[BootstrapRecord]):
    """Bootstrap replicates. Predictions are the fit's own; the replicates give their bands."""

    @property
    def method(self) -> str:
        """Either "weights" or "resample"."""
        return self._record.method

    @property
    def failed(self) -> int:
        """How many replicates had no estimate and were left out."""
        return self._record.failed

    def summary(self) -> Summary:
        how = "random weights" if self.method == "weights" else "resampled units"
        facts = {"Replicates": f"{len(self):,} by {how}; {self.failed:,} more failed"}
        if self._has_few_events:
            facts["Widened"] = "to hold the fit's own limits, since a category has very few events"
        elif _has_heavy_clusters(parts_of(self._record.source)):
            facts["Widened"] = "to hold the fit's own limits, since some clusters hold much of the information"
        return self._summary("bootstrap", facts, [])

    def _assemble(self) -> Parts:
        parts = parts_of(self._record.source)
        scatter = Percentiles(self._record.draws, parts.estimates[0], cluster_df(parts.sample))
        return with_draws(parts, scatter, self._has_few_events or _has_heavy_clusters(parts))

    @property
    def _has_few_events(self) -> bool:
        return self._record.is_widened or _has_unseen_move(self._record.source)


class PosteriorRecord(NamedTuple):
    source: Predictor  # the fit
    draws: np.ndarray  # an estimate in each row, chain after chain
    method: str
    chains: int
    log_penalties: np.ndarray | None  # if they were sampled
    statistics: dict[str, np.ndarray]  # the sampler's, one value for each draw


@saved_as("posterior", PosteriorRecord)
class Posterior(Draws[PosteriorRecord]):
    """Posterior draws. A prediction is the median over them, and a band holds their percentiles."""

    @property
    def method(self) -> str:
        """Either "nuts" or "laplace"."""
        return self._record.method

    @property
    def chains(self) -> int:
        """The number of chains."""
        return self._record.chains

    @cached_property
    def idata(self) -> Any:
        """The draws for ArviZ, on the user's scale, with the log-likelihood of each row of the data."""
        from jaxsurv.bayes.inference_data import inference_data

        return inference_data(self._parts, self.chains, self._record.log_penalties, self._record.statistics)

    @cached_property
    def diagnostics(self) -> dict[str, float]:
        """The share of `divergences`, and the worst `r_hat` and bulk `ess` of the coefficients and the scale."""
        from jaxsurv.bayes.inference_data import diagnose

        return diagnose(self._parts, self.chains, self._record.statistics)

    def summary(self) -> Summary:
        if self.method == "laplace":
            return self._summary(
                "posterior",
                {"Draws": f"{len(self):,} from the normal approximation, bent to follow the likelihood"},
                [],
            )
        diagnostics = self.diagnostics
        facts = {
            "Draws": f"{len(self):,} by NUTS in {self.chains} chains",
            "Checks": f"{diagnostics['divergences']:.2%} divergent, R-hat {diagnostics['r_hat']:.3f}, "
            f"effective size {diagnostics['ess']:,.0f}",
        }
        return self._summary("posterior", facts, _trouble(diagnostics, self.chains))

    def _assemble(self) -> Parts:
        draws = self._record.draws
        return with_draws(replace(parts_of(self._record.source), estimates=draws), Percentiles(draws))


def sample(
    fit: Predictor,
    draws: int | None,
    warmup: int = 500,
    chains: int = 4,
    seed: int = 0,
    method: str = "nuts",
    priors: "Priors | dict[str, Any] | None" = None,
    log_penalty: float | None = None,
    target_accept: float | None = None,
) -> Posterior:
    """See `LikelihoodFit.sample`."""
    require_choice("method", method, ("nuts", "laplace"))
    chains = caps.require_count("chains", chains, 1, 64)
    rng = generator(seed)
    rounds = _MOST_ROUNDS if draws is None else 1
    draws = _DRAWS if draws is None else caps.require_count("draws", draws, 4, caps.DRAWS // chains)
    parts = parts_of(fit)
    if method == "laplace":
        if priors is not None or log_penalty is not None:
            raise DataError("method='laplace' describes this fit as it is. priors and log_penalty belong to NUTS.")
        return Posterior(PosteriorRecord(fit, parts.uncertainty.draws(seed, chains * draws), method, chains, None, {}))

    from jaxsurv.bayes.sampler import run_nuts

    warmup = caps.require_count("warmup", warmup, 1, caps.DRAWS)
    targets = TARGETS if target_accept is None else [caps.require_between("target_accept", target_accept, 0, 1)]
    caps.require_work(chains * (draws + warmup), len(parts.sample.weights))
    parts.require_all_rows("sample by NUTS")
    fit = parts.sampling.start() if parts.sampling.start else fit
    for target in targets:
        lengthening = run_nuts(parts_of(fit), priors, log_penalty, draws, warmup, chains, rng, target)
        for params, log_penalties, statistics in islice(lengthening, rounds):
            posterior = Posterior(PosteriorRecord(fit, params, method, chains, log_penalties, statistics))
            diagnostics = posterior.diagnostics
            if not _too_short(diagnostics, chains) or (_diverges(diagnostics) and target != targets[-1]):
                break
        if not _diverges(diagnostics):
            break
    for note in _trouble(diagnostics, chains):
        warn(note)
    return posterior


def _too_short(diagnostics: dict[str, float], chains: int) -> list[str]:
    r_hat, ess = diagnostics["r_hat"], np.nan_to_num(diagnostics["ess"])
    signs = []
    if r_hat > 1.01:
        signs.append(f"R-hat is {r_hat:.3f}")
    if ess < min(400, 100 * chains):
        signs.append(f"the effective size is {ess:.0f}")
    return signs


def _diverges(diagnostics: dict[str, float]) -> bool:
    return diagnostics["divergences"] >= 0.005


def _trouble(diagnostics: dict[str, float], chains: int) -> list[str]:
    """One note on all that is wrong with the chains, if anything is."""
    problems = _too_short(diagnostics, chains)
    remedies = ["raise draws and warmup"] if problems else []
    if _diverges(diagnostics):
        problems.insert(0, f"{diagnostics['divergences']:.1%} of the draws diverged")
        remedies.insert(0, "raise target_accept towards 0.999 or tighten the priors")
    if not problems:
        return []
    return [f"The posterior may be off: {'; '.join(problems)}. To mend it, {', and '.join(remedies)}."]
