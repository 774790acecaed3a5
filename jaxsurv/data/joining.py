"""The tables of several processes as one. They travel as Arrow, which unlike a pickle holds no code."""

import json
from contextlib import suppress

import pandas as pd
from pandas.api.types import union_categoricals

from jaxsurv.data.value_labels import codes_of, with_codes
from jaxsurv.errors import DataError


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
    with pa.ipc.new_stream(sink := pa.BufferOutputStream(), arrow.schema) as writer:
        writer.write_table(arrow)
    return sink.getvalue().to_pybytes()


def join_tables(packed: list[bytes]) -> pd.DataFrame:
    """One under the other. If the row labels repeat, each is paired with the number of its process."""
    tables = {number: table for number, own in enumerate(packed) if len(table := _unpack(own))}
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
    are_same = all(own.equals(levels[0]) for own in levels)
    if len(levels) == len(parts) and (are_same or all(own.is_monotonic_increasing for own in levels)):
        with suppress(TypeError):  # they are ordered, or numbers here and words there
            return pd.Series(union_categoricals(parts, sort_categories=not are_same))
    raise DataError(
        f"The categories of {parts[0].name} differ among the processes. Give all the same ones, in one order."
    )
