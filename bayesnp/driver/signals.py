"""Ctrl-C and SIGTERM, held back until what was drawn is on disk."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def deferred() -> Iterator[list[int]]:
    """Collect the signals that ask to stop, and pass the first on at the end."""
    caught: list[int] = []
    is_main = threading.current_thread() is threading.main_thread()
    kinds = [signal.SIGINT, signal.SIGTERM] if is_main else []
    usual = {
        kind: signal.signal(kind, lambda number, _: caught.append(number))
        for kind in kinds
        if signal.getsignal(kind) not in (signal.SIG_IGN, None)
    }
    try:
        yield caught
    finally:
        for kind, handler in usual.items():
            signal.signal(kind, handler)
    if caught:
        signal.raise_signal(caught[0])
        # The caller's own handler returned, and there is no result to go on with.
        raise KeyboardInterrupt if caught[0] == signal.SIGINT else SystemExit(128 + caught[0])
