"""Public example data. `CREDITS.md`, beside the files, gives each set's source and terms."""

from importlib.resources import files

import pandas as pd

from jaxsurv.errors import require_choice

__all__ = ["load", "names"]


def names() -> list[str]:
    """The names that `load` accepts."""
    return sorted(file.name[:-4] for file in files(__name__).iterdir() if file.name.endswith(".csv"))


def load(name: str) -> pd.DataFrame:
    """Read a bundled data set, such as `"breast_cosmesis"`, into a new frame."""
    require_choice("The data set", name, names())
    with files(__name__).joinpath(f"{name}.csv").open("rb") as file:
        return pd.read_csv(file)
