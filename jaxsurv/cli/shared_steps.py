"""The steps that several subcommands share."""

import ast
import inspect
import io
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.cli import competing_causes
from jaxsurv.cli.arguments import MODELS
from jaxsurv.errors import DataError, require_choice
from jaxsurv.files.outputs import require_writable
from jaxsurv.files.writing import write_atomically


def fit_model(options: Namespace, table: pd.DataFrame) -> Any:
    is_competing = options.censored is not None
    model = options.model or ("kaplan_meier" if is_competing and options.command == "fit" else options.usual_model)
    settings = dict(_read_setting(setting, model) for setting in options.set)
    if is_competing:
        return competing_causes.chosen(competing_causes.fit_causes(options, table, model, settings), options.cause)
    return competing_causes.chosen(
        MODELS[model](options.formula, table, weights=options.weights, **settings), options.cause
    )


def _read_setting(setting: str, model: str) -> tuple[str, Any]:
    """The name and the value in one `--set`."""
    name, equals, text = (part.strip() for part in setting.partition("="))
    if not equals:
        raise DataError(f"--set takes OPTION=VALUE, not {setting!r}.")
    parameters = inspect.signature(MODELS[model]).parameters
    known = [option for option in parameters if option not in ("formula", "data", "weights", "mesh")]
    require_choice(f"An option of {model}", name := name.replace("-", "_"), known)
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


def write_figure(draw: Callable[[], Any], path: str) -> None:
    import matplotlib

    matplotlib.use("agg")
    content = io.BytesIO()
    np.ravel(draw())[0].figure.savefig(content, format=Path(path).suffix[1:].lower(), dpi=150)
    write_atomically(path, content.getvalue())
