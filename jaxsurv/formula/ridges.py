"""`ridge()` in a formula's text. It holds terms, such as `a:b` and `.`, which no other function could."""

import re
from itertools import pairwise
from typing import NamedTuple

from jaxsurv import caps
from jaxsurv.errors import DataError
from jaxsurv.formula.syntax import QUOTED, quote_name, words_in

_DOT = re.compile(rf"{QUOTED}|(?<![\w.`)\]])\.(?![\w.(])")
_PIECE = re.compile(rf"{QUOTED}|(?<![\w.])ridge\s*\(|[()\[\]{{}},]|(?<![=!<>])=(?!=)")
_USAGE = "Write it as a term by itself, as in arm + ridge(a, b, a:b) or arm + ridge(.). The data choose how much."


class Ridge(NamedTuple):
    """Where one stands in a right-hand side, and its arguments as a sum."""

    place: slice
    terms: str


def find_ridges(text: str) -> list[Ridge]:
    ridges: list[Ridge] = []
    depth = 0
    start = None
    cuts: list[int] = []
    for piece in _PIECE.finditer(text) if "ridge" in text else ():
        sign = piece[0]
        if sign.startswith("ridge"):
            if depth or text[: piece.start()].rstrip()[-1:] not in ("", "+"):
                raise DataError(f"Cannot read ridge() in {text!r}. {_USAGE}")
            start, cuts = piece.start(), [piece.end()]
        elif start is not None and depth == 1 and sign in (",", ")", "="):
            cuts.append(piece.end())
            arguments = [text[begin : end - 1].strip() for begin, end in pairwise(cuts)]
            is_crossed = sign == ")" and text[piece.end() :].lstrip()[:1] not in ("", "+", "-")
            if sign == "=" or is_crossed or not all(arguments):
                raise DataError(f"Cannot read ridge() in {text!r}. {_USAGE}")
            if sign == ")":
                ridges.append(Ridge(slice(start, piece.end()), " + ".join(arguments)))
                start = None
        if sign.endswith(("(", "[", "{")):
            depth += 1
        elif sign in (")", "]", "}"):
            depth -= 1
    return ridges


def rewritten(text: str, template: str) -> str:
    """The text with a template, whose `{}` stands for the terms, in place of each ridge."""
    for ridge in reversed(find_ridges(text)):
        text = text[: ridge.place.start] + template.format(ridge.terms) + text[ridge.place.stop :]
    return text


def has_dot(text: str) -> bool:
    return "." in _DOT.findall(text)


def with_dot(text: str, meaning: str) -> str:
    return _DOT.sub(lambda match: meaning if match[0] == "." else match[0], text)


def expand_ridges(text: str, others: list[str]) -> tuple[str, list[str]]:
    """Write out a ridge's `.` as the `others` that no other term uses. Those that no ridge has come back too."""
    for ridge in reversed(find_ridges(text)):
        before, call, after = text[: ridge.place.start], text[ridge.place], text[ridge.place.stop :]
        if has_dot(call):
            used = set(words_in(f"{before} {after}"))
            names = [quote_name(name) for name in others if name not in used]
            if not names:
                raise DataError(
                    f"The dot in {call} stands for the columns that no other term uses, and there are none."
                )
            caps.require_columns(len(names), 0, "The formula")
            text = before + with_dot(call, f"({' + '.join(names)})") + after
    held = {word for ridge in find_ridges(text) for word in words_in(ridge.terms)}
    return text, [name for name in others if name not in held]
