"""Finding identical rows, so that each is worked on once."""

import numpy as np


def distinct_rows(columns: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """One position for each distinct row, and for every row the number of its distinct row."""
    length = len(columns[0])
    columns = [values for values in columns if length and values.min() < values.max()]
    if length <= 1 << 15 and columns:
        order = np.lexsort(columns[::-1])
    else:  # one sort by a hash is far quicker; a collision could only leave two equal rows apart
        key = np.zeros(length, np.uint64)
        for values in columns:
            key = (key ^ (key >> np.uint64(29)) ^ (values + 0.0).view(np.uint64)) * np.uint64(0x9E3779B97F4A7C15)
        order = np.argsort(key)
    is_first = np.arange(length) == 0
    for values in columns:
        ordered = values[order]
        is_first[1:] |= ordered[1:] != ordered[:-1]
    positions = np.empty(length, np.intp)
    positions[order] = np.cumsum(is_first) - 1
    return order[is_first], positions
