"""The base of all fits: an estimate, the rows behind it, and a way to redo it under other weights."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
import pandas as pd
from jax.sharding import Mesh

from jaxsurv.data.sample import Sample
from jaxsurv.errors import DataError
from jaxsurv.fits import bands
from jaxsurv.fits.batches import Task, run_tasks
from jaxsurv.fits.curves import Curves
from jaxsurv.fits.draws import Bootstrap, Draws, bootstrap
from jaxsurv.fits.predictor import Predictor
from jaxsurv.fits.queries import Query
from jaxsurv.fits.summary import Summary, format_number

BAND_DRAWS = 500  # of the bootstrap behind a band that has no formula


@dataclass(frozen=True, repr=False, eq=False)
class Fit(Predictor):
    """What an estimator returns. It cannot be changed."""

    _sample: Sample
    _estimate: np.ndarray  # all that was estimated, as one vector in the subclass's own layout

    _title: ClassVar[str]
    _has_hazard: ClassVar[bool] = False
    _variance_formula: ClassVar[bool] = False
    _starts_at_entry: ClassVar[bool] = True  # the curves are conditional on reaching the least entry

    @abstractmethod
    def _curves(self, estimates: np.ndarray, x: np.ndarray) -> Curves:
        """The curves of encoded rows under each row of `estimates`."""

    @abstractmethod
    def _tasks(self) -> list[Task]:
        """The estimator as a function of the weights. Side by side, the results are an estimate."""

    @abstractmethod
    def _table(self) -> pd.DataFrame:
        """The summary's table."""

    @property
    def n(self) -> float:
        """The number of units: the sum of the weights."""
        return whole(self._sample.weights.sum())

    @property
    def converged(self) -> bool:
        """Always true: a fit that does not converge raises `ConvergenceError`."""
        return True

    def bootstrap(
        self, draws: int = 1000, *, seed: int = 0, method: str = "weights", mesh: Mesh | None = None
    ) -> Bootstrap:
        """Refit under random weights, with the penalty, knots, bandwidth and horizon held as they are.

        Args:
            draws: The number of replicates. Those that fail are counted and left out.
            seed: Seeds the weights.
            method: "weights" gives each unit an exponential weight, so that no replicate loses an event;
                "resample" draws the units with replacement.
            mesh: Devices to share the replicates among.
        """
        self._require_all_rows("bootstrap")
        return bootstrap(self, draws, seed, method, mesh)

    def summary(self) -> Summary:
        facts = {"Formula": self._sample.formula, "Units": self._units(), **self._facts()}
        return Summary(self._title, facts, self._table(), [*self._sample.notes, *self._notes()])

    @property
    def _fit(self) -> "Fit":
        return self

    @property
    def _estimates(self) -> np.ndarray:
        return self._estimate[None]

    @property
    def _row_cost(self) -> int:
        """The numbers that the curve of one row holds for each draw."""
        return 0

    @property
    def _linear_from(self) -> float:
        """See `bands.on_log_scale`."""
        return np.inf

    def _refit(self, weights: np.ndarray, mesh: Mesh | None) -> np.ndarray:
        return run_tasks(self._ready_tasks, weights, mesh)

    @cached_property
    def _ready_tasks(self) -> list[Task]:
        return self._tasks()

    def _coefficients(self, estimates: np.ndarray) -> pd.DataFrame:
        """The coefficients under each row of `estimates`."""
        return pd.DataFrame(index=pd.RangeIndex(len(estimates)))

    def _facts(self) -> dict[str, str]:
        return {}

    def _notes(self) -> list[str]:
        return []

    def _units(self) -> str:
        sample = self._sample
        kinds = {
            "exact": sample.exact,
            "left-censored": sample.bounded & (sample.lower == 0),
            "interval-censored": sample.bounded & (sample.lower > 0),
            "right-censored": ~sample.failed,
        }
        counts = [f"{format_number(sample.weights @ rows)} {kind}" for kind, rows in kinds.items() if rows.any()]
        late = f"; {format_number(sample.weights @ (sample.entry > 0))} entered late" if sample.entry.any() else ""
        return f"{format_number(sample.weights.sum())} ({', '.join(counts)}{late})"

    def _require_hazard(self, what: str) -> None:
        if not self._has_hazard:
            raise DataError(
                f"The {self._title} estimate is a step function or built on one, so it has no {what}. "
                "Use spline_hazard or mixture_aft."
            )

    def _require_all_rows(self, action: str) -> None:
        """Overridden by fits whose rows may be spread over processes."""

    def _restrict(self, query: Query, values: np.ndarray) -> np.ndarray:
        """Blank the values that the estimator cannot give."""
        return values

    def _has_variance(self, query: Query) -> bool:
        """Whether `_hazard_errors` serves this band. Otherwise the bootstrap does."""
        return self._variance_formula and query.what in ("survival", "cumulative_hazard") and not self._sample.robust

    def _hazard_errors(self, block: Query) -> np.ndarray:
        """The standard errors of the cumulative hazard, shape (1, rows, times)."""
        raise NotImplementedError

    @cached_property
    def _band_draws(self) -> Bootstrap:
        return self.bootstrap(BAND_DRAWS)

    def _forecast_draws(self, seed: int) -> Draws:
        return self._band_draws

    def _band(self, query: Query, level: float, simultaneous: bool) -> np.ndarray:
        if not self._has_variance(query):
            return self._band_draws._band(query, level, simultaneous)

        def limits(block: Query) -> np.ndarray:
            positive, errors = bands.positive_form(block), self._hazard_errors(block)
            estimate, critical = self._values(positive), bands.normal_critical(level)
            if simultaneous:
                critical = bands.critical_from_draws(self._band_draws._values(positive), estimate, errors, level)
            return bands.on_log_scale(block.what, estimate, critical * errors, self._linear_from)

        return self._answer(query, limits, 3, BAND_DRAWS if simultaneous else 1)


def whole(count: float) -> float:
    """A sum of weights, as an integer if it is one."""
    return round(count) if abs(count - round(count)) <= 1e-9 * count else float(count)
