"""The libraries that only some formats need."""

import importlib
from typing import Any

from jaxsurv.errors import DataError


def library_for(path: Any, kind: str, name: str) -> Any:
    """Import a library of the extra `formats`, or say how to get it."""
    try:
        return importlib.import_module(name)
    except ImportError:
        raise DataError(f"{path} is {kind}, which needs {name}: pip install 'jaxsurv[formats]'.") from None
