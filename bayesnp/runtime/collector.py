"""Pausing Python's cyclic garbage collector."""

import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from types import ModuleType


@contextmanager
def paused() -> Iterator[None]:
    """Pause the collector.

    Importing and tracing create many long-lived objects, and scanning them takes a sixth of the
    time.
    """
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def import_quickly(name: str) -> ModuleType:
    """Import a module, and move its objects to the generation that is rarely scanned."""
    if name in sys.modules:
        return import_module(name)
    with paused():
        module = import_module(name)
        if not gc.get_freeze_count():  # otherwise this would unfreeze what the user froze
            gc.freeze()
            gc.unfreeze()
    return module
