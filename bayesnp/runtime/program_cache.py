"""A folder of compiled programs, of bounded size. A fault here costs only a compilation.

An entry is a digest of its contents, and then those. It appears under its name in one step, so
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
            whole = path.read_bytes()
            if whole[:_DIGEST_BYTES] == _digest(name, content := whole[_DIGEST_BYTES:]):
                with suppress(OSError):
                    os.utime(path)  # the entries that were used last are the last to go
                return content
    return None


def write(name: str, content: bytes) -> None:
    limit = _limit()
    with suppress(OSError, InputError):
        if (folder := _folder()) and len(content) + _DIGEST_BYTES <= limit:
            entry = _digest(name, content) + content
            write_atomically(folder / f"{name}{_SUFFIX}", entry, durable=False)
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
    """An entry is code, so a folder in which anyone else could put one is not used."""
    if not is_on():
        return None
    folder = Path(os.environ.get(FOLDER) or platformdirs.user_cache_dir("bayesnp"), "programs")
    folder = folder.expanduser()
    folder.mkdir(0o700, parents=True, exist_ok=True)
    found = folder.stat()
    is_shared = hasattr(os, "getuid") and (
        found.st_uid != os.getuid() or found.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    )
    return None if is_shared else folder


def _trim(folder: Path, limit: float) -> None:
    entries = []
    for path in folder.iterdir():
        with suppress(OSError):  # another process may be trimming too
            found = path.stat()
            if path.suffix == _SUFFIX:
                entries.append((found.st_mtime, found.st_size, path))
            elif path.suffix == ".part" and found.st_mtime < time.time() - _DRAFT_SECONDS:
                path.unlink()
    for _, size, path in sorted(entries, reverse=True):
        if (limit := limit - size) < 0:
            path.unlink(missing_ok=True)


def _digest(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + content).digest()
