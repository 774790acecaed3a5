"""Several processes that each pass their own rows: the one place where they agree.

They exchange the columns that the model reads, before anything is learnt from them. Each then takes the steps of one
process with the whole table, and so reaches the same levels, knots, penalties and errors. Only the sums over rows are
shared out. The tables travel as Arrow, which unlike a pickle holds no code.
"""

import functools
import hashlib
import inspect
import json
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from pandas.api.types import union_categoricals

from jaxsurv.errors import DataError, first_few
from jaxsurv.formula.covariates import RightSide
from jaxsurv.formula.life_tables import LifeTable
from jaxsurv.formula.preparing import Formula, read_formula
from jaxsurv.formula.response import Response
from jaxsurv.formula.selection import IN_SERVICE, response_columns
from jaxsurv.runtime.compiling import flat_mesh, from_each_process
from jaxsurv.tables.frames import codes_of, find_column, matching_columns, read_weights, with_codes

P = ParamSpec("P")
T = TypeVar("T")
_SIDES = ("scale", "cure")  # the options that are right-hand sides
_PREFIX = "jaxsurv: "  # starts the names of the columns that travel beside the user's


def pack_table(table: pd.DataFrame) -> bytes:
    import pyarrow as pa

    try:
        arrow = pa.Table.from_pandas(table, nthreads=1)
    except (pa.ArrowException, TypeError, OverflowError) as error:
        raise DataError(
            f"To go to the other processes, each column and the index must have one type: {error}"
        ) from None
    codes = {name: codes_of(values.cat.categories) for name, values in table.select_dtypes("category").items()}
    arrow = arrow.replace_schema_metadata(arrow.schema.metadata | {"codes": json.dumps(codes)})
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, arrow.schema) as writer:
        writer.write_table(arrow)
    return sink.getvalue().to_pybytes()


def join_tables(packed: list[bytes]) -> pd.DataFrame:
    """One under the other. If the row labels repeat, each is paired with the number of its process."""
    tables = {number: table for number, table in enumerate(map(_unpack, packed)) if len(table)}
    if not tables:
        raise DataError("No process has any rows.")
    first, *others = tables.values()
    if any(list(table.columns) != list(first.columns) for table in others):
        each = "; ".join(f"process {number} has {list(table.columns)}" for number, table in tables.items())
        raise DataError(f"The processes' columns differ: {each}. Name them alike.")
    if any(table.equals(first) for table in others):
        raise DataError(
            "Several processes passed the same rows, which would count twice. Give each its own, such as "
            "data.iloc[jax.process_index() :: jax.process_count()]."
        )
    labels = first.index.append([table.index for table in others])
    if not labels.is_unique:
        numbers = pd.Index(tables).repeat([len(table) for table in tables.values()])
        labels = pd.MultiIndex.from_arrays([numbers, labels.to_flat_index()], names=["process", "row"])
    columns = {name: _join_column([table[name] for table in tables.values()]).array for name in first.columns}
    return pd.DataFrame(columns, labels, copy=False)


def _unpack(packed: bytes) -> pd.DataFrame:
    import pyarrow as pa

    arrow = pa.ipc.open_stream(packed).read_all()
    table = arrow.to_pandas(use_threads=False)
    for name, codes in json.loads(arrow.schema.metadata[b"codes"]).items():
        if codes:
            table[name] = pd.Categorical.from_codes(
                table[name].cat.codes, with_codes(codes, codes.values()), table[name].cat.ordered
            )
    return table


def _join_column(parts: list[pd.Series]) -> pd.Series:
    """pandas would turn categories that differ into their values, and numbered ones into measurements."""
    levels = [part.cat.categories for part in parts if isinstance(part.dtype, pd.CategoricalDtype)]
    if not levels:
        return pd.concat(parts, ignore_index=True)
    are_same = all(categories.equals(levels[0]) for categories in levels)
    if len(levels) == len(parts) and (are_same or all(categories.is_monotonic_increasing for categories in levels)):
        with suppress(TypeError):  # they are ordered, or numbers here and words there
            return pd.Series(union_categoricals(parts, sort_categories=not are_same))
    raise DataError(
        f"The categories of {parts[0].name} differ among the processes. Give all the same ones, in one order."
    )


def on_all_rows(estimator: Callable[P, T]) -> Callable[P, T]:
    """Under a mesh of several processes, call the estimator with the rows of them all."""

    @functools.wraps(estimator)
    def fit(*args: P.args, **kwargs: P.kwargs) -> T:
        mesh = flat_mesh(kwargs.get("mesh"))  # type: ignore[arg-type]
        if mesh is None or not mesh.is_multi_process:
            return estimator(*args, **kwargs)
        try:
            call = inspect.signature(estimator).bind(*args, **kwargs)
            call.apply_defaults()
            options = call.arguments
            formula, table = _local_rows(options)
            described = _describe(formula, options) | {"estimator": estimator.__name__}
            packed = pack_table(table)
        except Exception as error:  # whatever it is, the others are waiting
            _require_same_call({"error": str(error)})
            raise
        _require_same_call(described)
        options |= _arguments(formula, options["weights"], join_tables(from_each_process(packed)))
        return estimator(*call.args, **call.kwargs)

    return fit


def _local_rows(options: dict[str, Any]) -> tuple[Formula, pd.DataFrame]:
    """The formula, and one table of all that it reads: columns, the arrays of a response, and weights."""
    weights = options["weights"]
    formula, frame = read_formula(options["formula"], options["data"], weights)
    names = [IN_SERVICE] if len(matching_columns(frame.columns, IN_SERVICE)) == 1 else []
    for side in (formula.right, *map(options.get, _SIDES)):
        if isinstance(side, str):
            names += RightSide.read(side.strip().removeprefix("~") or "1", {}, frame.columns, formula.unused).columns
    if isinstance(options.get("background"), LifeTable):
        names += options["background"].columns
    arrays = {}
    if isinstance(formula.left, str):
        names += response_columns(formula.left, frame.columns)[0]
    else:
        arrays = _row_fields(formula.left)
        weights = weights.array if isinstance(weights, pd.Series) else weights  # `read_formula` paired them
    if isinstance(weights, str):
        names.append(weights)
    elif weights is not None:
        arrays["weights"] = read_weights(weights, frame)
    columns = {str(label): frame[label] for label in (find_column(frame, name) for name in names)}
    columns |= {_PREFIX + name: pd.Series(values) for name, values in arrays.items()}
    return formula, pd.DataFrame({name: values.array for name, values in columns.items()}, frame.index, copy=False)


def _arguments(formula: Formula, weights: str | ArrayLike | None, table: pd.DataFrame) -> dict[str, Any]:
    """The reverse of `_local_rows`."""
    if isinstance(formula.left, Response):
        fields: dict[str, Any] = {"labels": table.index}
        for name, local in _row_fields(formula.left).items():
            values = table.pop(_PREFIX + name)
            fields[name] = values.rename(local.name) if isinstance(local, pd.Series) else values.to_numpy()
        formula = formula._replace(left=replace(formula.left, **fields))
    if _PREFIX + "weights" in table:
        weights = table.pop(_PREFIX + "weights").to_numpy()
    return {"formula": formula, "data": table, "weights": weights}


def _row_fields(response: Response) -> dict[str, np.ndarray | pd.Series]:
    return {name: value for name, value in vars(response).items() if isinstance(value, np.ndarray | pd.Series)}


def _describe(formula: Formula, options: dict[str, Any]) -> dict[str, str]:
    """All of a call but its rows, as text to compare."""
    described = {name: _digest(value) for name, value in options.items() if name not in ("data", "weights", "mesh")}
    left = formula.left
    if isinstance(left, Response):
        flags = [name for name, value in vars(left).items() if value is True and name != "has_labels"]
        described["formula"] = _digest([[*_row_fields(left), *flags], formula.right])
    else:
        described["formula"] = _digest([left, formula.right])
    described["weights"] = _digest(options["weights"] if isinstance(options["weights"], str | None) else "an array")
    described["mesh"] = _digest([device.id for device in options["mesh"].devices.flat])
    return described


def _digest(value: Any) -> str:
    """Of the numbers and words in a pytree. Functions cannot be compared."""
    value = vars(value) if isinstance(value, LifeTable) else value
    leaves = [leaf for leaf in jax.tree.leaves(value) if np.isscalar(leaf) or hasattr(leaf, "__array__")]
    return hashlib.sha256(repr([np.asarray(leaf).tolist() for leaf in leaves]).encode()).hexdigest()


def _require_same_call(described: dict[str, str]) -> None:
    """Raise in all processes together, if one could not read its rows or if they ask for different fits."""
    each = [json.loads(message) for message in from_each_process(json.dumps(described).encode())]
    if errors := [f"In process {number}: {call['error']}" for number, call in enumerate(each) if "error" in call]:
        raise DataError("\n".join(errors))
    if len({call["estimator"] for call in each}) > 1:
        raise DataError("The processes call different estimators. They must make the same fits, in the same order.")
    if unlike := [name for name in described if len({call[name] for call in each}) > 1]:
        raise DataError(f"The processes differ in {first_few(unlike)}. Only their rows may differ.")
