"""Runs a command, and turns its errors and warnings into messages and exit codes."""

import io
import os
import sys
import warnings
from collections.abc import Sequence

from bayesnp.cli.options import make_parser
from bayesnp.errors import BayesnpWarning, DeviceError, InputError

FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit code."""
    words = list(sys.argv[1:] if argv is None else argv)
    try:
        args = make_parser(words).parse_args(words)
        with warnings.catch_warnings():
            warnings.simplefilter("default", BayesnpWarning)
            warnings.showwarning = lambda message, *_, **__: _tell("warning", message)
            args.run(args)
    except (InputError, FileNotFoundError, IsADirectoryError) as error:
        _tell("error", error)
        return BAD_INPUT
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (OSError, FloatingPointError, MemoryError, DeviceError) as error:
        _tell("error", error)
        return FAILED
    except KeyboardInterrupt:
        _tell("error", "interrupted")
        return INTERRUPTED
    return 0


def run() -> None:
    """The program. After Ctrl-C it does not wait for threads that are still compiling."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # CSV is UTF-8, whatever the locale
        sys.stdout.reconfigure(encoding="utf-8")
    if (code := main()) == INTERRUPTED:
        sys.stderr.flush()
        os._exit(code)
    sys.exit(code)


def _tell(kind: str, message: object) -> None:
    if isinstance(message, OSError) and message.filename:
        message = f"{message.filename}: {message.strerror}. Check the path."
    print(f"bayesnp: {kind}: {message}", file=sys.stderr)
