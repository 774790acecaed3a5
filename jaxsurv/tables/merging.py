"""Finding identical rows, so that each is worked on once; and an order of rows that their values alone set."""

import numpy as np


def distinct_rows(columns: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """One position for each distinct row, and for every row the number of its distinct row."""
    length = len(columns[0])
    columns = [values for values in columns if length and (values[0] != values[-1] or values.min() < values.max())]
    order = np.argsort(columns[0]) if columns else np.arange(length)
    is_first = _changes(columns[:1], order)
    if len(columns) > 1 and not is_first.all():
        tied = np.flatnonzero(~(is_first & np.r_[is_first[1:], True]))  # only these need the other columns
        rows = order[tied]
        ranks = np.cumsum(is_first[tied], dtype=np.uint64)
        others = [values[rows] for values in columns[1:]]
        resorted = np.lexsort([*others[::-1], ranks]) if length <= 1 << 15 else np.argsort(_keys(others, ranks))
        order[tied] = rows[resorted]
        is_first[tied] |= _changes(others, resorted)
    positions = np.empty(length, np.intp)
    positions[order] = np.cumsum(is_first) - 1
    return order[is_first], positions


def even_order(rows: np.ndarray) -> np.ndarray:
    """Positions that put the rows in one order, whichever they came in.

    It starts in the middle of the first column, and its first few rows, however many, spread evenly over that column.
    """
    with np.errstate(invalid="ignore", over="ignore"):
        rising = np.lexsort([rows @ np.sqrt(np.arange(1, rows.shape[1] + 1)), *rows.T[:1]])
    shares = (0.5 + np.arange(len(rows)) * (5**0.5 - 1) / 2) % 1
    return rising[shares.argsort().argsort()]


def _keys(columns: list[np.ndarray], ranks: np.ndarray) -> np.ndarray:
    """The rank, then a hash of the columns. A collision could only leave two equal rows apart."""
    key = np.zeros(len(ranks), np.uint64)
    bits = np.uint64(int(ranks[-1]).bit_length())
    for values in columns:
        key = (key ^ (key >> np.uint64(29)) ^ (values + 0.0).view(np.uint64)) * np.uint64(0x9E3779B97F4A7C15)
    return (key >> bits) | (ranks << (np.uint64(64) - bits))


def _changes(columns: list[np.ndarray], order: np.ndarray) -> np.ndarray:
    """Which rows, in this order, differ from the one before."""
    differs = np.arange(len(order)) == 0
    for values in columns:
        if not differs.all():
            ordered = values[order]
            differs[1:] |= ordered[1:] != ordered[:-1]
    return differs
