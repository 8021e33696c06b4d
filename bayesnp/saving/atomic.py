"""Write a file whole or not at all."""

import os
import secrets
from contextlib import suppress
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


def write_atomically(path: PathLike, content: bytes | memoryview, durable: bool = True) -> None:
    """Replace the file in one step, so that a failure leaves what was there.

    A `durable` file also outlasts a power cut, which means waiting for the disk.
    """
    target = check_writable(path)
    if target.exists() and not target.is_file():  # a pipe or a device must not be replaced
        target.write_bytes(content)
        return
    draft = target.with_name(f".{secrets.token_hex(8)}.part")
    try:
        with draft.open("wb") as file:
            file.write(content)
            if durable:
                file.flush()
                os.fsync(file.fileno())
        draft.replace(target)
        if durable:
            _sync(target.parent)
    finally:
        draft.unlink(missing_ok=True)


def _sync(folder: Path) -> None:
    """Make a renaming outlast a power cut, where the system can."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
