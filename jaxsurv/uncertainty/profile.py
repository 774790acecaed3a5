"""Likelihood-ratio limits for a likelihood without a penalty, where there are too few failures for normal ones."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from jaxsurv.core import Rows
from jaxsurv.core.profile_predictions import prediction_limits
from jaxsurv.prediction.family import Target
from jaxsurv.prediction.queries import Query
from jaxsurv.runtime.compiling import compiled, pad
from jaxsurv.runtime.scores import inner_rows, row_log_likelihoods, take
from jaxsurv.uncertainty import bands
from jaxsurv.uncertainty.kinds import Normal, Refinement
from jaxsurv.uncertainty.likelihood import Likelihood

ENOUGH_FAILURES, ENOUGH_FOR_EACH = 100, 20  # in all, and for each parameter; with both, normal limits cover
MOST_ROWS = 4096  # beyond these the censored rows are thinned
MOST_CASES = 512  # beyond these, predictions share their searches
_BATCH = 32


def needs_profile(likelihood: Likelihood) -> bool:
    """Whether failures are few, and the likelihood is a true one whose rows are all here."""
    sample, found = likelihood.sample, likelihood.optimum
    is_few = sample.weights @ sample.failed < max(ENOUGH_FAILURES, ENOUGH_FOR_EACH * len(found.estimate))
    return bool(is_few and not (sample.robust or found.penalty or found.is_partial))


@dataclass(frozen=True)
class Profile(Refinement):
    """Likelihood-ratio limits for plain predictions and for coefficients. `general` serves all else."""

    likelihood: Likelihood
    general: Normal

    def limits(self, target: Target, level: float, simultaneous: bool) -> np.ndarray:
        query = target.query
        if query is None:
            return self.general.limits(target, level, simultaneous)
        if target.through:
            return bands.mapped(target.through[1], self.limits(target.through[0], level, simultaneous))
        band, loadings = self.general.limits(target, level, simultaneous), self.general.loadings(target)
        critical = bands.critical_from_loadings(loadings, level) if simultaneous else bands.normal_critical(level)
        with np.errstate(all="ignore"):
            loadings = loadings / band[0]
            errors = np.linalg.norm(loadings, axis=0)
        live = np.nonzero(np.isfinite(errors) & (errors > 0))
        estimate, critical = band[0][live], np.broadcast_to(critical, (1, *errors.shape))[0][live]
        solved, nearest = _representatives((loadings[:, live[0], live[1]] / errors[live]).T)
        exact = self._of_predictions(query, live[0][solved], live[1][solved], critical[solved])
        margin = critical * errors[live]
        in_margins = (exact - np.log(estimate[solved])) / margin[solved]
        with np.errstate(over="ignore"):
            band[1:, live[0], live[1]] = estimate * np.exp(in_margins[:, nearest] * margin)
        return band

    def _of_predictions(self, query: Query, rows: np.ndarray, points: np.ndarray, critical: np.ndarray) -> np.ndarray:
        """The logarithms of the limits for some pairs of a row and a point."""
        scaling, at = self.likelihood.optimum.scaling, query.points[points]
        at = -np.log1p(-at) if query.what == "quantile" else at / scaling.unit
        cases = scaling.apply(query.x[rows]), query.given[rows] / scaling.unit, at
        power = {"quantile": 1, "mean": 1, "cumulative_hazard": 0}.get(query.what, -1)  # of the unit of time
        return self._solve(query.what, cases, critical) + power * np.log(scaling.unit)

    def linear_limits(self, matrix: np.ndarray, level: float) -> np.ndarray:
        """The two limits of each row of `matrix` times the estimate's leading part."""
        matrix = np.pad(matrix, ((0, 0), (0, len(self.general.estimate) - matrix.shape[1])))
        return self._solve("linear", (matrix,), np.full(len(matrix), bands.normal_critical(level)))

    def root(self, critical: np.ndarray) -> np.ndarray:
        """The root of the deviance that stands for a normal critical value in a sample of this size.

        For a normal regression without censoring this is exact: the limits are then Student's. Censored units
        lessen the excess too, so the size is the geometric mean of the units and the failures.
        """
        sample, others = self.likelihood.sample, len(self.general.estimate) - 1
        df = max(np.sqrt(sample.weights.sum() * (sample.weights @ sample.failed)) - others, 1)
        return np.sqrt((df + others) * np.log1p(bands.widened(critical, df) ** 2 / df))

    def _solve(self, what: str, cases: tuple[np.ndarray, ...], critical: np.ndarray) -> np.ndarray:
        """The lower and the upper limit for each case, on the inner scale."""
        found, count, root = self.likelihood.optimum, len(critical), self.likelihood.root
        roots = np.r_[-self.root(critical), self.root(critical)]
        result, solve = np.empty(2 * count), compiled(prediction_limits, "what")
        for start in range(0, 2 * count, _BATCH):
            batch = np.arange(start, min(start + _BATCH, 2 * count))
            some = take(cases, pad(batch % count, _BATCH)), pad(roots[batch], _BATCH, 0)
            result[batch] = solve(what, found.model, self._rows, found.estimate, root @ root.T, *some)[: len(batch)]
        return result.reshape(2, count)

    @cached_property
    def _rows(self) -> Rows:
        """The sample. Of very many censored rows, an even selection by their share of the likelihood stands for all."""
        sample, found = self.likelihood.sample, self.likelihood.optimum
        rows, room = inner_rows(sample, found.scaling), MOST_ROWS - sample.failed.sum()
        if len(sample.weights) <= MOST_ROWS or room < MOST_ROWS / 2:
            return rows
        spent = np.abs(row_log_likelihoods(found.model, found.estimate[None], sample, found.scaling)[0])
        censored = np.flatnonzero(~sample.failed)
        censored = censored[np.argsort(spent[censored], kind="stable")]
        shares = sample.weights[censored] * (spent[censored] + spent[censored].mean() / 2)
        picks = np.searchsorted(np.cumsum(shares), (np.arange(room) + 0.5) / room * shares.sum())
        stands_for = np.r_[np.ones(MOST_ROWS - room), shares.sum() / room / shares[picks]]
        kept = take(rows, np.r_[np.flatnonzero(sample.failed), censored[picks]])
        return replace(kept, weights=kept.weights * stands_for)


def _representatives(directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The cases to solve, and the one among them that stands for each case.

    Of very many, some far apart are solved. A prediction that moves with the parameters in nearly the same
    direction as another has nearly the same limits, counted in its own standard errors.
    """
    if len(directions) <= MOST_CASES:
        return np.arange(len(directions)), np.arange(len(directions))
    from scipy.spatial import KDTree  # slow to import

    some = np.random.default_rng(0).permutation(len(directions))[: 20 * MOST_CASES]
    candidates, likeness, solved = directions[some], np.full(len(some), -1.0), []
    for _ in range(MOST_CASES // 2):
        solved.append(some[likeness.argmin()])
        likeness = np.maximum(likeness, candidates @ directions[solved[-1]])
    return np.array(solved), KDTree(directions[solved]).query(directions)[1]
