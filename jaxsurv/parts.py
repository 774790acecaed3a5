"""What a result is made of. Every question is answered from these parts, whichever estimator made them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxsurv.curves.background import within_life_table
from jaxsurv.curves.family import CurveFamily, review_aliases
from jaxsurv.curves.model import FittedModel
from jaxsurv.curves.queries import Query, Settings
from jaxsurv.curves.smooth import NEW
from jaxsurv.errors import DataError, each_warning_once, warn
from jaxsurv.formula.sample import Sample, StudyFacts, require_rows
from jaxsurv.limits.coefficients import Coefficients
from jaxsurv.limits.gaps import GapLimits, Gaps
from jaxsurv.limits.general import Refinement, Refit, Uncertainty
from jaxsurv.limits.likelihood import Likelihood
from jaxsurv.tables.merging import even_order

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_STEEPEST = 7.0  # a discount times the usual time to a failure


class Result(Protocol):
    """A fit or a set of draws."""

    def __jaxsurv_parts__(self) -> "Parts": ...


@dataclass(frozen=True)
class Sampling:
    """What NUTS needs of a likelihood fit besides its likelihood.

    Attributes:
        start: Gives another fit of the same class to sample around, if this one's model or curvature does not suit.
        penalty_unit: λ when `log_penalty` is 0.
        variables: Gives what ArviZ is shown besides the coefficients, as a table of draws for each name.
        causes: For competing causes, the parts of each one's own fit, which give its priors.
    """

    start: Callable[[], Any] | None = None
    penalty_unit: float = 1.0
    variables: Callable[[np.ndarray], dict[str, pd.DataFrame]] = lambda draws: {}
    causes: Sequence["Parts"] = ()


@dataclass(frozen=True)
class FittedRows:
    """The rows that were fitted, and what can be done only with them.

    Attributes:
        sample: The rows.
        refit: The estimator as a function of their weights.
        likelihood: Their full likelihood around its maximum, if the model has one.
        fit_again: The estimator with this fit's options, on another sample with the same covariates. It gives
            a fit of the estimator's class.
        expected_events: Gives each distinct row's cumulative hazard, where ties make it differ from the curve's.
    """

    sample: Sample
    refit: Refit
    likelihood: Likelihood | None = None
    fit_again: Callable[[Sample], Any] | None = None
    expected_events: Callable[[], np.ndarray] | None = None


@dataclass(frozen=True)
class Parts:
    """A fitted model: the study's facts, an estimate, a way from estimates to curves, and an uncertainty.

    Predictions need only those. The rows, and all that follows them here, are what only some results have.

    Attributes:
        study: The encoder, and the names, counts and ages of the study.
        estimates: All that was estimated, as one row. A posterior has a row for each draw.
        family: The way to curves.
        uncertainty: Puts limits on any function of the estimate.
        rows: The fitted rows. A file that was saved with `rows=False` has none, and nor has a population's average.
        coefficients: Those of a regression.
        likelihood: The model, if it has a full likelihood.
        regression: The model, if it is one of the four regressions with terms, Cox's included.
        entries: Where that regression's parameters stand in the estimate, if it is one of several causes'.
        columns: And where its covariates stand in `x`.
        sampling: How to sample the likelihood.
        unidentified: Gives the range of survival that interval-censored data leave open, shape (2, rows, times).
        plots: The estimator's own plots by name, each a function of the estimates and the axes.
        refused: For each of a result's methods that has no meaning here, the message that says so.
        warned: The warnings that its answers have given, which later ones do not repeat.
    """

    study: StudyFacts
    estimates: np.ndarray
    family: CurveFamily
    uncertainty: Uncertainty
    rows: FittedRows | None
    coefficients: Coefficients | None = None
    likelihood: FittedModel | None = None
    regression: FittedModel | None = None
    entries: np.ndarray | slice = field(default_factory=lambda: slice(None))
    columns: slice = field(default_factory=lambda: slice(None))
    sampling: Sampling = Sampling()
    unidentified: Callable[[Query], np.ndarray] | None = None
    plots: dict[str, Callable[[np.ndarray, "Axes | None"], "Axes | list[Axes]"]] = field(default_factory=dict)
    refused: dict[str, str] = field(default_factory=dict)
    warned: set[str] = field(default_factory=set)

    @property
    def fitted_rows(self) -> FittedRows:
        """The `rows`, for a question that is refused without them."""
        return require_rows(self.rows)

    @property
    def sample(self) -> Sample:
        return self.fitted_rows.sample

    @property
    def general(self) -> Uncertainty:
        """The uncertainty that serves any function of the estimate, without the estimator's refinements."""
        uncertainty = self.uncertainty
        while isinstance(uncertainty, Refinement):
            uncertainty = uncertainty.general
        return uncertainty

    def with_gaps(self, gaps: Gaps) -> "Parts":
        """These parts, with limits that allow for the events that nobody was there to show."""
        limits = GapLimits(self.uncertainty, self.estimates[0], self.study)
        return replace(self, family=gaps.added_to(self.family, self.estimates), uncertainty=limits)

    def total_hazard(self, x: np.ndarray) -> np.ndarray:
        """The cumulative hazard of encoded rows over all ages of the study."""
        return self.family.curves(self.estimates[:1], x).between(NEW, NEW + self.study.last_age)[0, :, 0]

    def for_question(self, name: str) -> "Parts":
        """These parts, unless the question is `refused`."""
        if name in self.refused:
            raise DataError(self.refused[name])
        return self

    def query(
        self, what: str, points: ArrayLike, newdata: Any, given: Any, least: float = 0, discount: float = 0.0
    ) -> Query:
        """Read a user's request, and refuse a quantity that these curves do not have."""
        if what in ("hazard", "density"):
            self.family.require_hazard(what)
        if what in ("survival", "mean"):
            self.family.require_all_causes(what)
        query = Query.read(self.study.covariates, what, points, newdata, given, least).discounted(discount)
        if (
            query.discount
            and query.discount * (np.median(self.study.ranking_ages) - self.study.first_entry) > _STEEPEST
        ):
            warn(
                f"At discount={discount:g} time has lost its worth long before most failures. It is a rate for each "
                "unit of time: 3.5% a year is 0.035 for times in years, and 0.035 / 365.25 for times in days."
            )
        return query

    def answer(self, query: Query, function: Callable[[Query], np.ndarray], layers: int, draws: int) -> np.ndarray:
        """`Query.answer`, after which the estimator warns of what the data cannot support."""
        if self.regression and not self.family.as_units:  # this is about the query's own rows, so it is said each time
            review_aliases(self.regression.optimum.scaling, replace(query, x=query.x[:, self.columns]))
        with each_warning_once(self.warned):
            if self.study.has_repeats and query.what not in ("hazard", "cumulative_hazard"):
                warn(
                    "Subjects fail repeatedly here, so survival, quantiles and means refer to a first failure, and "
                    "take later ones to follow the same rate. cumulative_hazard gives the mean number of failures."
                )
            return self.family.review(query, query.answer(function, layers, draws, draws * self.family.row_cost))

    def some_estimates(self, count: int | None = None) -> np.ndarray:
        """The fit's one, or so many of a posterior's draws. Neither they nor their order depend on the draws' order."""
        return self.estimates[even_order(self.estimates)[:count]]

    def predict(self, query: Query) -> np.ndarray:
        """The estimate. Over a posterior it is the median, so that survival and cumulative hazard still agree."""

        def centre(block: Query) -> np.ndarray:
            values = self.family.target(block).values(self.estimates)
            return values if len(values) == 1 else np.median(values, axis=0, keepdims=True)

        return self.answer(query, centre, 1, len(self.estimates))[0]

    def band(self, query: Query, level: float, simultaneous: bool) -> np.ndarray:
        """The estimate and its two limits, along the first axis."""
        size = self.uncertainty.size(query, simultaneous)
        return self.answer(query, lambda block: self.limits(block, level, simultaneous), 3, size)

    def limits(self, block: Query, level: float, simultaneous: bool) -> np.ndarray:
        """`band` for one block of rows that have no missing value."""
        band = self.uncertainty.limits(self.family.target(block), level, simultaneous)
        if self.study.covariates.background or self.family.as_units:
            return within_life_table(self.family, self.estimates[0], block, band)
        return band

    def linear(self, matrix: np.ndarray, offset: np.ndarray | float, level: float) -> np.ndarray:
        """The estimate and the two limits of linear functions of the regression's leading parameters."""
        assert self.coefficients
        if isinstance(self.entries, np.ndarray):
            entries = self.entries[: matrix.shape[1]]
            placed = np.zeros((len(matrix), entries.max(initial=-1) + 1))
            placed[:, entries] = matrix
            matrix = placed
        return self.coefficients.linear(matrix, offset, level)

    def unidentified_range(self, times: ArrayLike, newdata: Any, given: Any) -> tuple[np.ndarray, np.ndarray]:
        assert self.unidentified
        lowest, highest = self.answer(self.query("survival", times, newdata, given), self.unidentified, 2, 1)
        return lowest, highest

    def refuse_average(self, what: str) -> None:
        """For a question about particular units, of which an average knows the mean curve and an excess a part."""
        background = self.study.covariates.background
        if background and background.table is None:
            raise DataError(f"A {what} is about deaths of any cause, so ask the fit and not its excess.")
        if isinstance(self.study.covariates, Settings):
            raise DataError(f"A {what} needs each unit's own curve, so ask the fit and not its average.")

    def require_all_rows(self, action: str) -> None:
        if self.rows and self.rows.likelihood:
            self.rows.likelihood.require_all_rows(action)


def parts_of(result: object) -> Parts:
    """The parts of a fit or a set of draws, for the functions that users pass one to."""
    if not hasattr(result, "__jaxsurv_parts__"):
        raise DataError(f"This needs a jaxsurv fit, not {type(result).__name__}.")
    return result.__jaxsurv_parts__()
