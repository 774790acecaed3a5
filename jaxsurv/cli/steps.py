"""The steps that several subcommands share, with one cause or several."""

import ast
import inspect
import io
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxsurv as js
from jaxsurv.cli.arguments import MODELS
from jaxsurv.errors import DataError, require_choice
from jaxsurv.files.writing import require_writable, write_atomically
from jaxsurv.parts import parts_of
from jaxsurv.plotting.style import Axes
from jaxsurv.results.fit import Fit
from jaxsurv.results.predictor import Predictor


def _fit_causes(options: Namespace, table: pd.DataFrame, model: str, settings: dict[str, Any]) -> Fit:
    """Fit competing risks. The model "kaplan_meier" asks for the Aalen-Johansen estimate."""
    estimator = None if model == "kaplan_meier" else MODELS[model]
    return js.competing_risks(
        options.formula, table, censored=options.censored, model=estimator, weights=options.weights, **settings
    )


def has_causes(result: Predictor) -> bool:
    return bool(parts_of(result).study.causes)


def chosen_cause(result: Any, cause: str | None) -> Any:
    """The cause that --cause names, or else the whole result."""
    if cause is None or cause == parts_of(result).family.cause:
        return result
    if not has_causes(result) or parts_of(result).family.cause is not None:
        raise DataError("--cause picks one of the causes of a fit that was made with --censored.")
    return result.cause(cause)


def by_cause(result: Any, what: str) -> dict[str, Predictor]:
    """The results to ask for `what`, by the prefix of their columns: each cause for an incidence, or else the whole."""
    parts = parts_of(result)
    if what != "incidence" or not has_causes(result) or parts.family.cause is not None:
        return {"": result}
    return {f"{name}_": result.cause(name) for name in parts.study.causes}


def fit_model(options: Namespace, table: pd.DataFrame) -> Fit:
    is_competing = options.censored is not None
    model = options.model or ("kaplan_meier" if is_competing and options.command == "fit" else options.usual_model)
    settings = dict(_read_setting(setting, model) for setting in options.set)
    if is_competing:
        return chosen_cause(_fit_causes(options, table, model, settings), options.cause)
    return chosen_cause(MODELS[model](options.formula, table, weights=options.weights, **settings), options.cause)


def _read_setting(setting: str, model: str) -> tuple[str, object]:
    """The name and the value in one `--set`."""
    name, equals, text = (part.strip() for part in setting.partition("="))
    if not equals:
        raise DataError(f"--set takes OPTION=VALUE, not {setting!r}.")
    parameters = inspect.signature(MODELS[model]).parameters
    known = [option for option in parameters if option not in ("formula", "data", "weights", "mesh")]
    name = name.replace("-", "_")
    require_choice(f"An option of {model}", name, known)
    try:
        value = text if name == "scale" else ast.literal_eval(text.capitalize() if text.isalpha() else text)
    except (ValueError, SyntaxError):
        value = text
    if isinstance(parameters[name].default, bool) and value not in (True, False):
        raise DataError(f"{name} must be true or false, not {text!r}.")
    return name, value


def column_or_number(text: str | None, table: pd.DataFrame) -> str | float | None:
    try:
        return text if text is None or text in table.columns else float(text)
    except ValueError:
        return text


def check_outputs(options: Namespace, *paths: str | None) -> None:
    """Before any work: every output has a folder to go to, and none would replace an input or another output."""
    inputs = [getattr(options, name, None) for name in ("file", "units", "average", "events")]
    inputs += [options.model] if options.command in ("predict", "contrast") else getattr(options, "fits", [])
    taken = {Path(path).expanduser().resolve() for path in inputs if path}
    for path in filter(None, paths):
        target = Path(path).expanduser().resolve()
        if target in taken:
            raise DataError(f"{path} is already an input or an output of this command. Choose another name.")
        if target.is_dir() or not target.parent.is_dir():
            raise DataError(
                f"Cannot write {path}: {'it is a folder' if target.is_dir() else 'its folder does not exist'}."
            )
        taken.add(target)
    if getattr(options, "output", None):
        require_writable(options.output)
    if getattr(options, "plot", None):
        require_choice(
            "The ending of --plot", Path(options.plot).suffix.lower(), (".png", ".pdf", ".svg", ".jpg", ".jpeg")
        )


def write_figure(draw: Callable[[], Axes | np.ndarray], path: str) -> None:
    import matplotlib

    matplotlib.use("agg")
    content = io.BytesIO()
    np.asarray(draw()).ravel()[0].figure.savefig(content, format=Path(path).suffix[1:].lower(), dpi=150)
    write_atomically(path, content.getvalue())
