"""The regressions as a scikit-learn estimator. It needs the extra: pip install 'jaxsurv[sklearn]'."""

import inspect
from collections.abc import Callable
from typing import Any, Self

import numpy as np
import pandas as pd
import scipy.sparse

from jaxsurv.data.covariates import as_matrix
from jaxsurv.data.frames import as_frame
from jaxsurv.data.preparing import Formula, prepare
from jaxsurv.data.response import Response, Surv
from jaxsurv.errors import DataError, require_choice
from jaxsurv.estimators.cox.cox_fit import cox
from jaxsurv.parts import parts_of
from jaxsurv.questions.concordance import ordered_pairs, share_of_pairs
from jaxsurv.questions.scores import ranking_ages

try:
    from sklearn.base import BaseEstimator
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError("jaxsurv.sklearn needs scikit-learn 1.6 or later: pip install 'jaxsurv[sklearn]'.") from error

__all__ = ["SurvivalRegressor"]


class SurvivalRegressor(BaseEstimator):
    """A jaxsurv regression for `Pipeline`, `GridSearchCV` and `cross_val_score`.

    As in scikit-survival, `y` is a structured array or a frame of the event indicator and then the time.

    Args:
        estimator: Such as `js.cox` or `js.spline_hazard`.
        terms: A right-hand side, such as `"s(age) + sex"`. By default all columns enter; a matrix has x0, x1, ...
        **options: They go to the estimator, and a search can set any of them.

    Attributes:
        fit_: The jaxsurv fit.
    """

    def __init__(self, estimator: Callable[..., Any] = cox, terms: str = ".", **options: Any) -> None:
        self.estimator, self.terms, self._options = estimator, terms, options

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        return {"estimator": self.estimator, "terms": self.terms, **self._options}

    def set_params(self, **params: Any) -> Self:
        self._options = self.get_params() | params
        self.estimator, self.terms = self._options.pop("estimator"), self._options.pop("terms")
        return self

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """`sample_weight` is how many units each row stands for, or with `robust=True` a sampling weight."""
        if not callable(self.estimator):
            raise DataError(f"estimator is a function such as js.cox, not {self.estimator!r}.")
        for option in self._options:
            require_choice("An option", option, list(inspect.signature(self.estimator).parameters)[3:])
        frame = self._frame(X, reset=True)
        formula = Formula(f"y ~ {self.terms}", _response(y, len(frame)), self.terms, list(frame.columns), [])
        weights = None if sample_weight is None else np.asarray(sample_weight)
        self.fit_ = self.estimator(formula, frame, weights=weights, **self._options)
        return self

    def predict(self, X: Any) -> np.ndarray:
        """A risk score, higher for a shorter life: the cumulative hazard, summed over some ages of the failures."""
        check_is_fitted(self)
        return self.fit_.cumulative_hazard(ranking_ages(parts_of(self.fit_)), self._frame(X)).sum(axis=1)

    def predict_survival(self, X: Any, times: Any) -> np.ndarray:
        """The probability of living past each time, with a row for each of `X`."""
        check_is_fitted(self)
        return self.fit_.survival(times, self._frame(X))

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Harrell's concordance of `predict`."""
        risk = self.predict(X)
        weights = None if sample_weight is None else np.asarray(sample_weight)
        rank = pd.DataFrame({"rank": pd.Series(risk).rank()})
        sample = prepare(_response(y, len(risk)), rank, weights)
        return float(share_of_pairs(sample, ordered_pairs(sample, (2 * sample.x[:, 1]).astype(int)))[0])

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = tags.input_tags.sparse = tags.input_tags.categorical = True
        return tags

    def _frame(self, X: Any, reset: bool = False) -> pd.DataFrame:
        """New rows are matched by position, as scikit-learn does after it has checked any names."""
        X = X.toarray() if scipy.sparse.issparse(X) else X
        validate_data(self, X, reset=reset, skip_check_array=True)
        frame = as_frame(X) if hasattr(X, "columns") else pd.DataFrame(as_matrix(X))
        names = getattr(self, "feature_names_in_", [f"x{at}" for at in range(frame.shape[1])])
        return frame.set_axis(names, axis=1).reset_index(drop=True)


def _response(y: Any, rows: int) -> Response:
    table = pd.DataFrame(y) if getattr(getattr(y, "dtype", None), "names", None) or np.ndim(y) == 2 else pd.DataFrame()
    if table.shape != (rows, 2):
        raise DataError(
            f"y needs the event indicator and then the time, for each of the {rows:,} rows: "
            "np.rec.fromarrays([event, time], names='event,time')."
        )
    return Surv(table.iloc[:, 1].to_numpy(), table.iloc[:, 0].to_numpy())
