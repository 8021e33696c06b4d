"""A pause of Python's collector of cycles."""

import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from types import ModuleType


@contextmanager
def paused() -> Iterator[None]:
    """Importing and tracing make many lasting objects. Scanning them takes a sixth of the time."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def import_quickly(name: str) -> ModuleType:
    """Import a module, and leave what it makes to the collector's rare full scans."""
    if name in sys.modules:
        return import_module(name)
    with paused():
        module = import_module(name)
        if not gc.get_freeze_count():  # or this would thaw what the user froze
            gc.freeze()
            gc.unfreeze()
    return module
