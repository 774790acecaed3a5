"""From the bytes of a text file to UTF-8."""

import codecs
import re
from itertools import islice
from typing import Any

import pyarrow as pa

from jaxsurv.errors import DataError
from jaxsurv.files.findings import Findings

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_LATIN_PAGES = ["cp1252", "cp1250", "cp1254", "cp1257"]
_OTHER_PAGES = ["cp1251", "cp1253", "cp1255", "cp1256", "cp874", "cp866", "koi8_r"]
_ASIAN_PAGES = ["cp932", "euc_jp", "gb18030", "cp949", "big5"]
_NOT_ASCII = re.compile(rb"[\x80-\xff]+")
_PHRASE = re.compile(rb"(?<![ A-z\x80-\xff])[ A-z]*+[\x80-\xff][ A-z\x80-\xff]*")
_SAMPLE = 2000  # phrases by which a code page is judged


def as_utf8(content: bytes, path: Any, encoding: str | None, findings: Findings) -> bytes:
    """The text in UTF-8, without byte-order marks. A file that is so already is not copied."""
    encoding = next((name for mark, name in _MARKS.items() if content.startswith(mark)), encoding or _wide(content))
    if encoding not in (None, "utf-8") or not _is_utf8(content):
        content = (_decode(content, encoding, path) if encoding else _guess(content, path, findings)).encode()
    content = content.rstrip(b"\x1a\0")
    _require_text(content, path)
    return content if content.isascii() else content.replace(codecs.BOM_UTF8, b"")


def as_one_cell(content: bytes | memoryview) -> pa.Array:
    """View bytes as an Arrow array, whose checks need no copy."""
    offsets = pa.array([0, len(content)], pa.int64()).buffers()[1]
    return pa.Array.from_buffers(pa.large_binary(), 1, [None, offsets, pa.py_buffer(content)])


def _is_utf8(content: bytes) -> bool:
    try:
        as_one_cell(content).cast(pa.large_string())
    except pa.ArrowInvalid:
        return False
    return True


def _wide(content: bytes) -> str | None:
    """UTF-16 without a mark shows in its zero bytes."""
    even, odd = content[0:2000:2].count(0), content[1:2000:2].count(0)
    return ("utf-16-le" if odd > even else "utf-16-be") if max(even, odd) > len(content[:2000]) / 5 else None


def _require_text(content: bytes, path: Any) -> None:
    if (at := content.find(0)) >= 0:
        raise DataError(
            f"{path} is not a text table, for line {len(content[: at + 1].splitlines())} holds a NUL byte, "
            "nor in another format that can be read. Save it as xlsx or CSV."
        )


def _decode(content: bytes, encoding: str, path: Any) -> str:
    try:
        return content.decode(encoding)
    except LookupError:
        raise DataError(f"There is no encoding {encoding!r}.") from None
    except UnicodeError as error:
        where = f" at byte {error.start}" if isinstance(error, UnicodeDecodeError) else ""
        raise DataError(f"{path} is not valid {encoding}{where}. Name its encoding with that option.") from None


def _guess(content: bytes, path: Any, findings: Findings) -> str:
    """Read text that is not UTF-8 and names no code page. The guess is always announced."""
    _require_text(content.rstrip(b"\0"), path)
    phrases = list(dict.fromkeys(match[0] for match in islice(_PHRASE.finditer(content), _SAMPLE)))
    runs = _NOT_ASCII.findall(b" ".join(phrases))
    foreign = [run for run in runs if not _is_utf8(run)]
    is_latin = sum(len(run) if len(run) > 2 else -len(run) for run in foreign) <= 0  # accents stand among ASCII
    if is_latin and len(foreign) < len(runs):
        findings.doubts.append(f"{path} mixes UTF-8 with another encoding, which was read as Windows-1252.")
        return _NOT_ASCII.sub(_mend, content).decode()
    page = _code_page(phrases, is_latin, path)
    example = phrases[0].decode(page, "replace").strip()[:40]
    findings.doubts.append(
        f"{path} is not UTF-8 and was read as {page.replace('cp125', 'Windows-125')}. "
        f"If {example!r} looks wrong, set the option encoding."
    )
    return content.decode(page, "replace")


def _mend(run: re.Match[bytes]) -> bytes:
    return run[0] if _is_utf8(run[0]) else run[0].decode("cp1252", "replace").encode()


def _code_page(phrases: list[bytes], is_latin: bool, path: Any) -> str:
    from charset_normalizer import from_bytes

    pages = (_LATIN_PAGES if is_latin else _OTHER_PAGES) + _ASIAN_PAGES
    matches = list(from_bytes(b"\n".join(phrases), cp_isolation=pages, preemptive_behaviour=False))
    if is_latin:  # the commonest page by far, so any plausible reading in it stands
        is_western = not matches or any("cp1252" in match.could_be_from_charset for match in matches)
        return "cp1252" if is_western else matches[0].encoding
    rivals = [match for match in matches if match.coherence - match.chaos > matches[0].coherence - 0.15]
    if rivals == matches[:1] and matches and matches[0].coherence:
        return matches[0].encoding
    likely = [match.encoding for match in matches[:3]] or ["cp1251", "gb18030", "cp1252"]
    readings = ", ".join(f"{page} gives {phrases[0].decode(page, 'replace').strip()[:30]!r}" for page in likely)
    raise DataError(f"{path} is not UTF-8, and its code page is unclear: {readings}. Set the option encoding.")
