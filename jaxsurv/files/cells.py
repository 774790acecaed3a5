"""What a cell holds: nothing, a number in any country's spelling, a date or a word."""

import contextlib
import re
from itertools import product
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxsurv.data.date_spellings import MONTH_NAME

_MISSING = {"", ".", "na", "n/a", "#n/a", "<na>", "nan", "null"}
_MISSING_IN_ANY_CASE = pa.array(
    ["".join(letters) for word in _MISSING for letters in product(*({c, c.upper()} for c in word))]
)
_GAPS = " '’\u00a0\u202f\u2009"
_OTHER = {".": ",", ",": "."}
_SPELLINGS = {
    mark: (
        rf"^[+−-]?((([0-9]+|[1-9][0-9]{{0,2}}([{other}{_GAPS}][0-9]{{3}})+)([{mark}][0-9]*)?|[{mark}][0-9]+)"
        r"([eE][+−-]?[0-9]+)?|(?i:inf|infinity)|∞)$"
    )
    for mark, other in _OTHER.items()
}
_NUMBER = re.compile("|".join(_SPELLINGS.values()))
_DATE = re.compile(
    rf"(\d{{1,4}}[./-]\d{{1,2}}[./-]\d{{1,4}}|\d{{1,2}}([ -][A-Za-z]{{3,9}}[ -]|{MONTH_NAME})\d{{2,4}})([ T:]\d.*)?"
)
_PLAIN = b"0123456789+-.,eE"  # cells of only these need no tidying
_PROBE = 200  # cells that are tried before a whole column is


def is_number(cell: Any) -> bool:
    """Whether a cell is a number under either decimal mark."""
    return bool(_NUMBER.fullmatch(cell.strip())) if isinstance(cell, str) else isinstance(cell, int | float)


def is_value(cell: Any) -> bool:
    """Whether a cell is a number or a date."""
    return not isinstance(cell, str) or is_number(cell) or bool(_DATE.fullmatch(cell))


def is_word(cell: Any) -> bool:
    """Whether a cell is neither a number, a date nor missing."""
    return not is_value(cell) and cell.lower() not in _MISSING


def tidy(text: pa.Array) -> pa.Array:
    """The cells without the spaces around them, and null where they are missing."""
    if _has_only(text, _PLAIN):
        missing = pc.or_(pc.equal(text, ""), pc.equal(text, "."))
    else:
        text = pc.utf8_trim_whitespace(text)
        missing = pc.is_in(text, _MISSING_IN_ANY_CASE)
    return pc.if_else(missing, None, text) if missing.true_count else text


def equals(column: pa.ChunkedArray, cell: str) -> np.ndarray:
    """Which cells of a column are this one, but for the spaces around them."""
    is_plain = all(_has_only(chunk, _PLAIN) for chunk in column.chunks)
    return pc.equal(column if is_plain else pc.utf8_trim_whitespace(column), cell).to_numpy()


def holds(text: pa.Array, sign: str) -> bool:
    """Whether any cell has the sign in it."""
    return sign.encode() in _joined(text)


def are_digits(text: pa.Array) -> bool:
    """Whether numbers are all whole, and written plainly."""
    return _has_only(text, b"0123456789+-")


def _has_only(text: pa.Array, characters: bytes) -> bool:
    return not any(_joined(part).translate(None, characters) for part in (text[:_PROBE], text))


def _joined(text: pa.Array) -> bytes:
    """All cells end to end, which is how Arrow keeps them. That is searched far sooner than each cell is."""
    _, offsets, characters = text.buffers()
    start, stop = np.frombuffer(offsets, np.int32, len(text) + 1, 4 * text.offset)[[0, -1]]
    return characters[start:stop].to_pybytes() if stop > start else b""


def spell_numbers(text: pa.Array, mark: str) -> pa.Array:
    """Which of the tidy cells are numbers under a decimal mark."""
    return pc.match_substring_regex(text, _SPELLINGS[mark])


def read_numbers(text: pa.Array, mark: str) -> pa.Array | None:
    """The tidy cells as numbers under a decimal mark, or None unless all of them are."""
    if spell_numbers(text[:_PROBE], mark).false_count:
        return None
    if mark == "." or not holds(text, "."):
        with contextlib.suppress(pa.ArrowInvalid):  # most columns need no more than this
            return _with_points(text, mark).cast(pa.float64())
    if spell_numbers(text, mark).false_count:
        return None
    for written, meant in {**dict.fromkeys(_OTHER[mark] + _GAPS, ""), "−": "-", "∞": "inf"}.items():
        text = pc.replace_substring(text, written, meant) if holds(text, written) else text
    return _with_points(text, mark).cast(pa.float64())


def _with_points(text: pa.Array, mark: str) -> pa.Array:
    return text if mark == "." else pc.replace_substring(text, mark, ".")
