"""Write a file whole or not at all."""

import os
import secrets
import stat
from contextlib import suppress
from functools import partial
from pathlib import Path

from bayesnp.errors import InputError

PathLike = str | os.PathLike[str]


def check_writable(path: PathLike) -> Path:
    target = Path(path).expanduser().resolve()
    if target.is_dir():
        raise InputError(f"{path} is a folder. Give a file's name.")
    if not target.parent.is_dir():
        raise InputError(f"The folder of {path} does not exist. Create it, or write elsewhere.")
    if not os.access(target.parent, os.W_OK):
        raise InputError(f"The folder of {path} cannot be written to. Write elsewhere.")
    return target


def write_atomically(
    path: PathLike, *parts: bytes | memoryview, durable: bool = True, private: bool = False
) -> None:
    """Replace the file in one step, so that a failure leaves what was there.

    A `durable` file also outlasts a power cut, which means waiting for the disk. A `private` file
    is open to its owner alone, and any other keeps the permissions of the file that it replaces.
    """
    target = check_writable(path)
    if target.exists() and not target.is_file():  # a pipe or a device must not be replaced
        target.write_bytes(b"".join(parts))
        return
    draft = target.with_name(f".{secrets.token_hex(8)}.part")
    try:
        replaces = target.exists() and not private
        mode = 0o600 if private or replaces else 0o666
        with open(draft, "xb", opener=partial(os.open, mode=mode)) as file:
            if replaces:
                _copy_permissions(target, draft)
            file.writelines(parts)
            if durable:
                file.flush()
                os.fsync(file.fileno())
        draft.replace(target)
        if durable:
            _sync(target.parent)
    finally:
        draft.unlink(missing_ok=True)


def _copy_permissions(source: Path, target: Path) -> None:
    status = source.stat()
    with suppress(AttributeError, OSError):  # Windows has no groups, and a user may not be in it
        os.chown(target, -1, status.st_gid)
    with suppress(OSError):  # some file systems have no modes
        target.chmod(stat.S_IMODE(status.st_mode))


def _sync(folder: Path) -> None:
    """Make a renaming outlast a power cut, where the system can."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
