"""The regressions as a scikit-learn estimator. It needs the extra: pip install 'jaxsurv[sklearn]'."""

import inspect
import re
from collections.abc import Callable
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
import scipy.sparse
from numpy.typing import ArrayLike
from scipy.special import logsumexp

from jaxsurv.curves.queries import read_points
from jaxsurv.errors import DataError, require_choice, unheard, warn
from jaxsurv.estimators.cox.fit import cox
from jaxsurv.formula.covariates import Covariates, as_matrix
from jaxsurv.formula.design import Grouping
from jaxsurv.formula.evaluation import columns_in
from jaxsurv.formula.groups import FrailtyGroups
from jaxsurv.formula.preparing import Formula, prepare
from jaxsurv.formula.response import Surv, doubt_direction
from jaxsurv.formula.sample import Sample
from jaxsurv.formula.terms import parse_terms
from jaxsurv.parts import parts_of
from jaxsurv.questions.held_out import shares_below
from jaxsurv.questions.horizons import horizon_at
from jaxsurv.questions.scores import brier, brier_rows, concordance
from jaxsurv.results.fit import Fit
from jaxsurv.tables.columns import listed, read_columns, truths
from jaxsurv.tables.frames import as_frame

try:
    from sklearn.base import BaseEstimator
    from sklearn.pipeline import Pipeline
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError("jaxsurv.sklearn needs scikit-learn 1.6 or later: pip install 'jaxsurv[sklearn]'.") from error

__all__ = ["SurvivalRegressor", "integrated_brier_scorer"]

_TIME = re.compile(r"time|duration|follow|^(t|days|weeks|months|years|hours)$", re.IGNORECASE)


class SurvivalRegressor(BaseEstimator):
    """A jaxsurv regression for `Pipeline`, `GridSearchCV` and `cross_val_score`.

    As in scikit-survival, `y` is a structured array or a frame of the event indicator and then the time. The
    other order is told by the values or the names.

    A row with a category that the fitted rows lacked, as a fold may, gets the mean of the curves of those that they
    had, weighted by their numbers.

    Args:
        estimator: Such as `js.cox` or `js.spline_hazard`.
        terms: A right-hand side, such as `"s(age) + sex"`. By default all columns enter; a matrix has x0, x1, ...
        **options: They go to the estimator, and a search can set any of them. They are attributes too.

    Attributes:
        fit_: The jaxsurv fit.
    """

    def __init__(self, estimator: Callable[..., Fit] = cox, terms: str = ".", **options: Any) -> None:
        self.estimator, self.terms = estimator, terms
        self.set_params(**options)

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name == name.strip("_")}

    def set_params(self, **params: Any) -> Self:
        for name, value in params.items():
            setattr(self, name, value)
        return self

    def fit(self, X: Any, y: Any, sample_weight: ArrayLike | None = None) -> Self:
        """`sample_weight` is the estimator's `weights`: counts of units, or if any is fractional sampling weights."""
        options = self._checked_options()
        frame = self._frame(X, reset=True)
        time, event = _outcome(y, len(frame))
        doubt_direction(event)
        outcome = [str(values.name) for values in (time, event) if np.array_equal(frame.get(values.name), values)]
        unused = [name for name in frame.columns if name not in outcome]
        formula = Formula(f"y ~ {self.terms}", Surv(time, event), self.terms, unused, outcome)
        weights = None if sample_weight is None else np.asarray(sample_weight)
        self.fit_ = self.estimator(formula, frame, weights=weights, **options)
        sample = parts_of(self.fit_).sample
        self._categories = _Categories(sample.covariates, frame.loc[sample.labels], sample.row_weights)
        return self

    def predict(self, X: Any) -> np.ndarray:
        """A risk score, higher for a shorter life: the cumulative hazard, summed over some ages of the failures."""
        check_is_fitted(self)
        return self._cumulative_hazard(X, parts_of(self.fit_).study.ranking_ages).sum(axis=1)

    def predict_survival(self, X: Any, times: ArrayLike) -> np.ndarray:
        """The probability of living past each time, with a row for each of `X`."""
        check_is_fitted(self)
        return np.exp(-self._cumulative_hazard(X, times))

    def score(self, X: Any, y: Any, sample_weight: ArrayLike | None = None) -> float:
        """Harrell's concordance of `predict`. Rows with a missing value are left out, with a warning."""
        risk = self.predict(X)
        sample, rows = _scored_rows(y, risk, sample_weight)
        return float(concordance(sample, risk[rows])[0])

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = tags.input_tags.sparse = tags.input_tags.categorical = True
        return tags

    def _checked_options(self) -> dict[str, Any]:
        if not callable(self.estimator):
            raise DataError(f"estimator is a function such as js.cox, not {self.estimator!r}.")
        options = {name: value for name, value in self.get_params().items() if name not in ("estimator", "terms")}
        parameters = list(inspect.signature(self.estimator).parameters.values())[2:]
        if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters):
            for option in options:
                require_choice("An option", option, [each.name for each in parameters if each.name != "weights"])
        return options

    def _cumulative_hazard(self, X: Any, times: ArrayLike) -> np.ndarray:
        frame = self._frame(X)
        unseen = self._categories.unseen(frame)
        is_known = ~unseen.any(axis=1).to_numpy()
        known = self.fit_.cumulative_hazard(times, frame[is_known])
        hazards = np.empty((len(frame), known.shape[1]))
        hazards[is_known] = known
        if is_known.all():
            return hazards
        for _, alike in unseen[~is_known].groupby(list(unseen)):
            rows, shares = self._categories.in_each(frame.loc[alike.index], list(alike.columns[alike.iloc[0]]))
            each = self.fit_.cumulative_hazard(times, rows).reshape(len(alike), len(shares), -1)
            hazards[alike.index] = np.maximum(-logsumexp(-each, axis=1, b=shares[:, None]), 0)
        return hazards

    def _frame(self, X: Any, reset: bool = False) -> pd.DataFrame:
        """New rows are matched by position, as scikit-learn does after it has checked any names."""
        X = X.toarray() if scipy.sparse.issparse(X) else X
        validate_data(self, X, reset=reset, skip_check_array=True)
        frame = as_frame(X) if hasattr(X, "columns") else pd.DataFrame(as_matrix(X))
        names = getattr(self, "feature_names_in_", [f"x{at}" for at in range(frame.shape[1])])
        return frame.set_axis(names, axis=1).reset_index(drop=True)


def integrated_brier_scorer(times: ArrayLike | None = None) -> Callable[..., float]:
    """A `scoring=` that judges the predicted risks, and not only their order: minus the integrated Brier score.

    It takes a `SurvivalRegressor`, or a `Pipeline` that ends in one.

    Args:
        times: Two or more, within the follow-up of every fold. By default the deciles of each fold's failures.
    """
    ages = None if times is None else np.unique(read_points(times, "times"))
    if ages is not None and len(ages) < 2:
        raise DataError("The integrated Brier score needs two or more times.")
    return partial(_negative_integrated_brier, times=ages)


def _negative_integrated_brier(
    estimator: Any, X: Any, y: Any, sample_weight: ArrayLike | None = None, *, times: np.ndarray | None
) -> float:
    while not isinstance(estimator, SurvivalRegressor):
        if isinstance(estimator, Pipeline):
            X, estimator = estimator[:-1].transform(X) if len(estimator) > 1 else X, estimator[-1]
        elif hasattr(estimator, "best_estimator_"):  # a search within a cross-validation
            estimator = estimator.best_estimator_
        else:
            raise DataError(f"This scorer needs a SurvivalRegressor, not {type(estimator).__name__}.")
    with unheard():  # the prediction below gives the same warnings
        risk = estimator.predict(X)
    sample, rows = _scored_rows(y, risk, sample_weight)
    if times is None:
        sample.require_events("the scorer")
        ages, weights = sample.upper[sample.failed], sample.weights[sample.failed]
        times = np.unique(np.quantile(ages, np.arange(1, 10) / 10, weights=weights, method="inverted_cdf"))
    ranks = shares_below(risk[rows], sample.weights)
    horizons = [horizon_at(sample, time, None, 0.0, ranks) for time in times]
    if np.isnan(horizons[-1].factors[0]):
        raise DataError(f"{horizons[-1].problem} in these rows. Give the scorer earlier times.")
    with np.errstate(divide="ignore"):
        hazards = -np.log(estimator.predict_survival(X, times)[rows])
    scores = brier_rows(times, list(map(brier, horizons, hazards.T)))
    return -float(list(scores.values())[-1][0])  # with one time left, it is the score there


def _scored_rows(y: Any, risk: np.ndarray, sample_weight: ArrayLike | None) -> tuple[Sample, np.ndarray]:
    """The lifetimes that have a predicted `risk`, and the row of `y` that each of them is."""
    weights = None if sample_weight is None else np.asarray(sample_weight)
    numbers = pd.DataFrame({"prediction": np.where(np.isnan(risk), np.nan, np.arange(len(risk)))})
    sample = prepare(Surv(*_outcome(y, len(risk))), numbers, weights, takes=("events at 0",))
    return sample, sample.x[:, 1].astype(int)


class _Categories:
    """The combinations of the categorical columns that were fitted, with their numbers."""

    def __init__(self, covariates: Covariates, frame: pd.DataFrame, weights: np.ndarray) -> None:
        self.covariates, self.sets = covariates, _category_columns(covariates)
        table = read_columns(frame, covariates.columns)
        columns = list(dict.fromkeys(name for names in self.sets for name in names))
        self.example, self.table, self.weights = table.iloc[:1], table[columns], weights

    def unseen(self, frame: pd.DataFrame) -> pd.DataFrame:
        """For each of those columns, the rows in which it makes a category that the fit does not know."""
        table = read_columns(frame, self.table.columns)
        unseen = pd.DataFrame(False, frame.index, self.table.columns)
        for columns in self.sets:
            keys, fitted = (pd.MultiIndex.from_frame(each[columns].astype(object)) for each in (table, self.table))
            new = table.loc[~keys.isin(fitted), columns].dropna().drop_duplicates()
            if self._encodes(new):  # a new value may fall in a known class, or be another spelling
                continue
            strays = keys[[label for label in new.index if not self._encodes(new.loc[[label]])]]
            unseen.loc[keys.isin(strays), columns] = True
            warn(
                f"The fitted rows lack {listed([key if len(key) > 1 else key[0] for key in strays])} in "
                f"{' and '.join(columns)}, so such rows get the mean curve of the known categories."
            )
        return unseen

    def in_each(self, rows: pd.DataFrame, columns: list[str]) -> tuple[pd.DataFrame, np.ndarray]:
        """Each row with each fitted combination of these columns in turn, and the combinations' shares."""
        totals = (
            pd.Series(self.weights, self.table.index).groupby([self.table[n] for n in columns], observed=True).sum()
        )
        others = rows.drop(columns=columns, errors="ignore")
        return others.merge(totals.index.to_frame(index=False), how="cross"), totals.to_numpy() / totals.sum()

    def _encodes(self, values: pd.DataFrame) -> bool:
        rows = self.example.iloc[np.zeros(len(values), int)].set_axis(values.index)
        try:
            with unheard():
                self.covariates.encode(rows.assign(**dict(values.items())))
        except DataError:
            return False
        return True


def _category_columns(covariates: Covariates) -> list[list[str]]:
    """The columns that make each set of categories: of a factor, of a smooth's `by=`, or of the strata."""
    sets = []
    for part in covariates.parts:
        if isinstance(part, FrailtyGroups):  # which has a prediction for a new group
            continue
        factors = parse_terms(part.text).factors
        trees = [factors[name] for name in part.levels]
        trees += [key.value for tree in factors.values() for key in getattr(tree, "keywords", []) if key.arg == "by"]
        if isinstance(part, Grouping):
            sets.append(part.columns)
        else:
            sets += [columns_in([tree], part.functions) for tree in trees]
    return [list(columns) for columns in dict.fromkeys(map(tuple, sets)) if columns]


def _outcome(y: Any, rows: int) -> tuple[pd.Series, pd.Series]:
    """The times and the events, under their own names if they have any."""
    if hasattr(y, "columns") or getattr(getattr(y, "dtype", None), "names", None):
        table = as_frame(y)
    else:
        table = pd.DataFrame(y if np.ndim(y) == 2 else None)
    if table.shape != (rows, 2):
        raise DataError(
            f"y needs the event indicator and then the time, for each of the {rows:,} rows: "
            "np.rec.fromarrays([event, time], names='event,time')."
        )
    first, second = (table.iloc[:, at].reset_index(drop=True) for at in (0, 1))

    def like_times(values: pd.Series) -> tuple[bool, bool]:
        return bool((truths(values) < 0).any()), bool(_TIME.search(str(values.name)))

    return (first, second) if like_times(first) > like_times(second) else (second, first)
