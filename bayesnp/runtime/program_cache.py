"""A folder of compiled programs, of bounded size. A failure here only costs a compilation.

Each file holds a digest of its contents, followed by the contents. Files are written atomically, so
processes need no lock.
"""

import hashlib
import math
import os
import stat
import time
from contextlib import suppress
from pathlib import Path

import platformdirs

from bayesnp.errors import InputError
from bayesnp.saving.atomic import write_atomically

FOLDER, LIMIT = "BAYESNP_CACHE_DIR", "BAYESNP_CACHE_MB"
USUAL_MB = 500

_SUFFIX, _DIGEST_BYTES, _DRAFT_SECONDS = ".program", 32, 3600


def read(name: str) -> bytes | None:
    with suppress(OSError):
        if folder := _folder():
            path = folder / f"{name}{_SUFFIX}"
            # The open file is checked, since another user might swap the folder meanwhile.
            with path.open("rb") as file:
                entry = file.read() if _is_private(os.fstat(file.fileno())) else b""
            if entry[:_DIGEST_BYTES] == _digest(name, content := entry[_DIGEST_BYTES:]):
                with suppress(OSError):
                    os.utime(path)  # the least recently used entries are evicted first
                return content
    return None


def write(name: str, content: bytes) -> None:
    limit = _limit()
    with suppress(OSError, InputError):
        if (folder := _folder()) and len(content) + _DIGEST_BYTES <= limit:
            path = folder / f"{name}{_SUFFIX}"
            write_atomically(path, _digest(name, content), content, durable=False, private=True)
            _trim(folder, limit)


def is_on() -> bool:
    return _limit() > 0


def _limit() -> float:
    text = os.environ.get(LIMIT, "").strip() or USUAL_MB
    with suppress(ValueError):
        if 0 <= float(text) < math.inf:
            return 1e6 * float(text)
    raise InputError(f"{LIMIT} is {text!r}. Set it to a number of megabytes, or to 0 for no cache.")


def _folder() -> Path | None:
    """The cache folder, or None if the cache is off or other users could write to it.

    Entries are executable code, so a shared folder is not safe.
    """
    if not is_on():
        return None
    folder = Path(os.environ.get(FOLDER) or platformdirs.user_cache_dir("bayesnp"), "programs")
    folder = folder.expanduser()
    folder.mkdir(0o700, parents=True, exist_ok=True)
    return folder if _is_private(folder.stat()) else None


def _is_private(status: os.stat_result) -> bool:
    """Whether a file or folder is this user's, and no one else may write to it."""
    if not hasattr(os, "getuid"):
        return True
    return status.st_uid == os.getuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _trim(folder: Path, limit: float) -> None:
    """Delete the least recently used entries beyond `limit` bytes, and stale partial files."""
    entries = []
    for path in folder.iterdir():
        with suppress(OSError):  # another process may be trimming too
            status = path.stat()
            if path.suffix == _SUFFIX:
                entries.append((status.st_mtime, status.st_size, path))
            elif path.suffix == ".part" and status.st_mtime < time.time() - _DRAFT_SECONDS:
                path.unlink()
    for _, size, path in sorted(entries, reverse=True):
        if (limit := limit - size) < 0:
            path.unlink(missing_ok=True)


def _digest(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + content).digest()
