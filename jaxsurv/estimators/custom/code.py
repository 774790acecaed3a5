"""The user's code: wrapped as a model for the solver, and handed to `load` again, since a file holds none."""

from typing import Any

import jax
import numpy as np

from jaxsurv.core import Model
from jaxsurv.engine.row_scores import row_log_likelihoods
from jaxsurv.errors import DataError
from jaxsurv.estimators.custom import model_checks
from jaxsurv.runtime.compiling import in_double
from jaxsurv.runtime.pytrees import Layout
from jaxsurv.runtime.user_models import Frozen, HazardModel, UserModel
from jaxsurv.saving.schema import Code, Fields, WrongCode, register


def wrap_model(model: Any, layout: Layout, columns: int, roughness: Any, needs_rough: bool) -> UserModel:
    """A cumulative hazard or a `core.Model`, with parameters laid out as `layout` and `columns` covariates."""
    if isinstance(model, Model):
        if jax.tree_util.all_leaves([model]):
            raise DataError("A core.Model must be a pytree. Put @jax.tree_util.register_static above its class.")
        if len(layout.shapes) > 1 or len(layout.shapes[0]) != 1:
            raise DataError("The start of a core.Model is one vector.")
    elif callable(model):
        with model_checks.blaming("model", f"Its x has {columns} columns here."):
            model = HazardModel(Frozen(model, layout, ((), (columns,))))
    else:
        raise DataError(f"model must be a function of (params, time, x) or a core.Model, not {type(model).__name__}.")
    with model_checks.blaming("roughness"):
        return UserModel(model, layout, None if roughness is None else Frozen(roughness, layout, ()), needs_rough)


def _model_fields(model: UserModel) -> Fields:
    columns = model.inner.function.shapes[1][0] if isinstance(model.inner, HazardModel) else 0
    return {"parameters": model.layout.outline(), "columns": columns, "has_roughness": model.needs_rough}


def _model_from(fields: Fields, code: Code) -> UserModel:
    if code.model is None:
        raise WrongCode("This is a custom model, and a file holds no code. Open it with js.load(path, model=...).")
    layout = Layout.from_outline(fields["parameters"])
    try:
        if code.start is not None:
            saved, layout = layout, Layout.of(code.start)[0]
            if layout.shapes != saved.shapes:
                raise DataError(f"start= has the shapes {layout.shapes}, but the fit's were {saved.shapes}.")
        roughness = code.roughness if fields["has_roughness"] else None
        return wrap_model(code.model, layout, fields["columns"], roughness, fields["has_roughness"])
    except DataError as error:
        raise WrongCode(f"model= does not suit the saved parameters. {error}") from error.__cause__


def require_same_code(fit: Any) -> None:
    """Raise unless a loaded fit's model gives the saved log-likelihood, and its roughness the saved penalty."""
    sample, optimum = fit.__jaxsurv_record__()
    if optimum.is_partial:
        return
    try:
        with model_checks.blaming("model"):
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
