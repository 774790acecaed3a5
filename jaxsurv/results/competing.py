"""What `competing_risks` returns, and each of its causes."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsurv.errors import DataError, each_warning_once, suggest
from jaxsurv.parts import Parts, parts_of
from jaxsurv.plotting.curves import plot_incidences, plot_stacked
from jaxsurv.results.charts import chart
from jaxsurv.results.draws import Posterior, sample
from jaxsurv.results.fit import Fit
from jaxsurv.results.predictor import R
from jaxsurv.results.summary import Summary, limits_of_states, robust_notes, summarize, with_terms
from jaxsurv.saving.schema import saved_as
from jaxsurv.tables.columns import listed, meant_level

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True)
class CauseParts:
    """What a fit gives one of its causes.

    Attributes:
        parts: The cause's curves and limits. Their estimate is the whole fit's, so one set of draws serves all causes.
        table: Gives the table of the summary.
        compare: Gives Gray's test, or says why not.
        alone: Gives the fit of this cause's hazard alone, or says why there is none.
    """

    parts: Parts
    table: Callable[[], pd.DataFrame]
    compare: Callable[[], Any]
    alone: Callable[[], Fit]


class CompetingFit(Fit[R]):
    """A fit of competing causes. Its own predictions are those of a failure from any cause."""

    @property
    def causes(self) -> list[Any]:
        """The labels of the causes."""
        return list(self._parts.study.causes)

    def cause(self, name: Any) -> "Cause":
        """One of the `causes`, with its incidence, hazard and all that follows from them."""
        return self._causes[find_cause(self.causes, name)]

    def sample(self, draws: int | None = None, **options: Any) -> Posterior:
        """Draw from the posterior of all causes, whose `cause(name)` gives one of them.

        The arguments are those of a likelihood fit's `sample`, and hold for each cause's model.
        """
        if self._parts.likelihood is None:
            raise DataError(f"The {self._parts.family.title} estimate has no likelihood to sample. Use bootstrap().")
        return sample(self, draws, **options)

    def plot(self, what: str = "incidence", ax: "Axes | None" = None, **options: Any) -> Any:  # type: ignore[override]
        """Draw each cause's "incidence" with its band, or all of them "stacked" in a panel for each row.

        Any other plot, such as "survival", is of all causes together. The options are those of any fit's `plot`.
        """
        usual: dict[str, Any] = {"newdata": None, "times": None, "given": None, "level": 0.95, "simultaneous": False}
        if what not in ("incidence", "stacked"):
            return super().plot(what, ax, **options)
        if others := [name for name in options if name not in usual]:
            raise DataError(f"The plot of all causes takes no {others[0]}. Plot one of them: fit.cause(name).plot().")
        asked = usual | options
        if what == "stacked":
            asked["level"] = None
        with each_warning_once(self._parts.warned):
            whole = chart(self._parts, "incidence", asked["newdata"], asked["times"], asked["given"], None, False)
            asked["times"] = whole.ages
            charts = {str(cause.name): chart(parts_of(cause), "incidence", **asked) for cause in self._causes}
        if what == "stacked":
            return plot_stacked(charts, self._parts.family.title, ax)
        return plot_incidences(charts, self._parts.family.title, ax)

    @abstractmethod
    def __jaxsurv_cause__(self, position: int) -> CauseParts:
        """Put together what one cause is made of."""

    @cached_property
    def _causes(self) -> list["Cause"]:
        return [Cause(CauseRecord(self, position)) for position in range(len(self.causes))]


class CauseRecord(NamedTuple):
    source: CompetingFit
    position: int


@saved_as("cause", CauseRecord)
class Cause(Fit[CauseRecord]):
    """One of several competing causes.

    `incidence` is the chance of failing of it while the others act too, and `given` is an age survived of all.
    `hazard`, `cumulative_hazard`, `coef` and the ratios are cause-specific, and
    `density` is the slope of the incidence.
    `quantile` gives the age at which the incidence reaches a share, and `forecast` counts this cause's failures.
    The survival and the mean life belong to the whole fit.
    """

    @property
    def name(self) -> Any:
        """The cause's label."""
        return self._record.source.causes[self._record.position]

    @property
    def alone(self) -> Fit:
        """The fit of this cause's hazard, with the others as censoring, for its own diagnostics.

        Its survival is that of a world without the other causes, if they are independent of this one.
        """
        return self._cause_parts.alone()

    def compare(self) -> Any:
        """Gray's test that all groups have the same incidence of this cause: `statistic`, `df` and `p_value`."""
        return self._cause_parts.compare()

    def sample(self, draws: int | None = None, **options: Any) -> Posterior:
        """This cause in the posterior of all. The arguments are those of a likelihood fit's `sample`."""
        return self._record.source.sample(draws, **options).cause(self.name)

    def summary(self) -> Summary:
        facts = {"Events": count_by_cause(self._parts)} | limits_of_states(self._parts)
        summary = summarize(self._parts, facts, self._cause_parts.table(), robust_notes(self._parts.sample))
        return with_terms(self._parts, summary)

    def __repr__(self) -> str:
        return f"<Cause {self.name!r}: {self._parts.study.formula}>"

    @cached_property
    def _cause_parts(self) -> CauseParts:
        return self._record.source.__jaxsurv_cause__(self._record.position)

    def _assemble(self) -> Parts:
        parts, name = self._cause_parts.parts, str(self.name)
        family = replace(parts.family, title=f"{parts.family.title}: {name}", cause=name)
        whole = parts.fitted_rows.fit_again
        again = None if whole is None else lambda sample: whole(sample).cause(self.name)
        return replace(parts, family=family, rows=replace(parts.fitted_rows, fit_again=again))


def find_cause(causes: list[Any], name: Any) -> int:
    """The position of a label among the causes."""
    if np.ndim(name) or (level := meant_level(name, causes, "The cause")) not in causes:
        raise DataError(f"There is no cause {name!r} among {listed(causes)}. {suggest(str(name), causes)}")
    return causes.index(level)


def count_by_cause(parts: Parts) -> str:
    """For a summary: the events of each cause."""
    rows = parts.sample
    assert rows.cause is not None
    unknown, _, *counts = np.bincount(rows.cause + 2, rows.counts, len(rows.causes) + 2)
    named = list(zip(rows.causes, counts, strict=True))
    if unknown:
        named.append(("of unknown cause", unknown))
    return ", ".join(f"{count:,.10g} {name}" for name, count in named)
