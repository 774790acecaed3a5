"""The file: its envelope, its checksum, and what is said when it cannot be opened."""

import hashlib
import json
import zlib
from functools import singledispatch
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from jaxsurv.errors import DataError
from jaxsurv.files.writing import write_atomically
from jaxsurv.saving.migration import migrate
from jaxsurv.saving.schema import VERSION, Code, WrongCode, decode, encode


@singledispatch
def strip_rows(result: Any) -> Any:
    """The same result without its rows. The estimators that have one register it."""
    raise DataError(
        "This result needs its rows for its limits or its checks, so it takes no rows=False. That is for fits by cox, "
        "spline_hazard, parametric_aft and mixture_aft, also in competing_risks; and by fine_gray, kaplan_meier and "
        "nelson_aalen."
    )


def save(result: object, path: str | PathLike[str], rows: bool = True) -> None:
    if not isinstance(rows, bool | np.bool_):
        raise DataError(f"rows is True or False, not {rows!r}.")
    content = encode(result if rows else strip_rows(result))
    document = {"format": "jaxsurv", "version": VERSION, "sha256": digest(content), "content": content}
    write_atomically(path, json.dumps(document, allow_nan=False).encode())


def load(path: str | PathLike[str], *, model: Any = None, roughness: Any = None, start: Any = None) -> Any:
    """Open a fit or a set of draws that `save` wrote. No code from the file is run.

    A file holds no code, so one from `custom_model` needs its own again. Other files ignore these arguments.

    Args:
        path: The file.
        model: The function or the `core.Model` that was fitted. It must give the saved log-likelihood.
        roughness: The fit's roughness, if it had one. Only the bootstrap and NUTS need it.
        start: Parameters of the fitted structure, if they are held in classes of your own.

    Raises:
        DataError: If the file is damaged, is no saved fit, comes from a newer release, or needs other code.
    """
    document = _read(path)
    try:
        checksum, content = document["sha256"], document["content"]
        if checksum != digest(content):
            raise ValueError("its content does not match its checksum")
        result = decode(migrate(content, document["version"]), Code(model, roughness, start))
        if not hasattr(result, "__jaxsurv_record__"):
            raise ValueError("it holds no fit")
    except WrongCode as error:
        raise DataError(f"{path}: {error}") from error.__cause__
    except (ArithmeticError, AttributeError, LookupError, RecursionError, TypeError, ValueError, zlib.error) as error:
        raise DataError(f"{path} is damaged or was altered: {error}") from None
    return result


def digest(content: Any) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True, separators=(",", ":")).encode()).hexdigest()


def _read(path: str | PathLike[str]) -> dict[str, Any]:
    try:
        document = json.loads(Path(path).expanduser().read_bytes())
    except (ValueError, RecursionError):
        raise DataError(f"{path} is damaged or is not a saved jaxsurv fit: it is not complete JSON.") from None
    if not isinstance(document, dict) or document.get("format") != "jaxsurv":
        raise DataError(f"{path} is not a saved jaxsurv fit.")
    version = document.get("version")
    if type(version) is not int or version < 1:
        raise DataError(f"{path} is damaged: its format version is {version!r}.")
    if version > VERSION:
        raise DataError(f"{path} has format version {version}, newer than this release's {VERSION}. Upgrade jaxsurv.")
    return document
