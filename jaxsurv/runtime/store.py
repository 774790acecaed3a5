"""The user's cache folder: private, bounded in size, and safe to share among processes.

Entries are code, so one is read only if nobody else can have written it, and only if it matches its digest.
"""

import hashlib
import os
import sys
import tempfile
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

MOST_BYTES = 256 << 20
_SUFFIX = ".program"


@dataclass(frozen=True)
class Store:
    """Bytes by key. Whatever goes wrong, an entry is only missing."""

    folder: Path

    @classmethod
    def open(cls) -> "Store | None":
        """The user's store, or None if it is turned off or cannot be made private."""
        if os.environ.get("JAXSURV_CACHE", "").strip().lower() in ("0", "false", "no", "off"):
            return None
        try:
            folder = _cache_home() / "jaxsurv"
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            status = folder.stat()
            if _is_mine(status) and status.st_mode & 0o077:
                folder.chmod(status.st_mode & 0o700)
            return cls(folder) if _is_private(folder.stat()) else None
        except (OSError, RuntimeError):  # the second, if there is no home
            return None

    def read(self, key: str) -> bytes | None:
        path = self.folder / (key + _SUFFIX)
        try:
            with path.open("rb") as file:
                status = os.fstat(file.fileno())
                if not _is_private(status) or status.st_size > MOST_BYTES:
                    return None
                digest, content = file.read(32), file.read(status.st_size)
        except OSError:
            return None
        if digest != _digest(key, content):
            return None
        with suppress(OSError):
            os.utime(path)  # the entries that were used longest ago go first
        return content

    def write(self, key: str, content: bytes) -> None:
        """Other processes see the whole entry or none of it."""
        with suppress(OSError):
            handle, draft = tempfile.mkstemp(_SUFFIX, "draft-", self.folder)
            try:
                with os.fdopen(handle, "wb") as file:
                    file.write(_digest(key, content) + content)
                os.replace(draft, self.folder / (key + _SUFFIX))
            finally:
                Path(draft).unlink(missing_ok=True)
            self._trim()

    def _trim(self) -> None:
        entries = []
        for path in self.folder.glob("*" + _SUFFIX):
            with suppress(OSError):  # another process may have removed it
                status = path.stat()
                entries.append((status.st_mtime_ns, status.st_size, path))
        total = 0
        for _, size, path in sorted(entries, reverse=True):
            total += size
            if total > MOST_BYTES:
                with suppress(OSError):
                    path.unlink()


def _cache_home() -> Path:
    named = Path(os.environ.get("XDG_CACHE_HOME", ""))
    if named.is_absolute():  # by its standard, a relative one is void
        return named
    usual = {"darwin": "~/Library/Caches", "win32": os.environ.get("LOCALAPPDATA", "~")}
    return Path(usual.get(sys.platform, "~/.cache")).expanduser()


def _digest(key: str, content: bytes) -> bytes:
    """It covers the key too, so an entry under another's name counts as damaged."""
    return hashlib.sha256(key.encode() + content).digest()


def _is_mine(status: os.stat_result) -> bool:
    return sys.platform != "win32" and status.st_uid == os.geteuid()


def _is_private(status: os.stat_result) -> bool:
    """Windows has no such modes, and keeps a user's folders private itself."""
    return sys.platform == "win32" or (_is_mine(status) and not status.st_mode & 0o077)
