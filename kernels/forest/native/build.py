"""Compile the native forest loop.

The package's build runs this file by itself, so it imports nothing else of bayesnp.
"""

import hashlib
import os
import platform
import shlex
import shutil
import subprocess
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from importlib.util import find_spec
from pathlib import Path

FOLDER = Path(__file__).parent
VARIANTS = {
    "portable": (),
    "avx2": ("-mavx2", "-mfma"),
    "avx512": ("-mfma", "-mavx512f", "-mavx512bw", "-mavx512vl", "-mavx512dq"),
}

# The compiler may not fuse or reorder sums, whose rounding could then depend on addresses.
_FLAGS = [
    "-std=c++17",
    "-O3",
    "-ffp-contract=off",
    "-fno-math-errno",
    "-fno-trapping-math",
    "-DNDEBUG",
]
_LINKING = "-shared", "-fPIC", "-fvisibility=hidden"


class BuildError(RuntimeError):
    """There is no compiler, or it failed."""


def file_name(variant: str) -> str:
    """A library's name. It has a digest of the sources, so that a stale library is never loaded."""
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in _sources())).hexdigest()
    return f"forest-{variant}-{digest[:12]}.so"


def compile_library(target: Path, flags: Sequence[str] = (), folder: Path = FOLDER) -> None:
    """Compile the sources in `folder`, against the headers that come with jaxlib."""
    jaxlib = find_spec("jaxlib")
    if jaxlib is None or jaxlib.origin is None:
        raise BuildError("jaxlib, which has the headers, is not installed")
    headers = Path(jaxlib.origin).with_name("include")
    files = "-isystem", headers, folder / "handlers.cc", "-o", target
    command: list[str | Path] = [*_compiler(), *_FLAGS, *_LINKING, *flags, *files]
    try:
        done = subprocess.run(command, capture_output=True, text=True, errors="replace")
    except OSError as error:
        raise BuildError(f"the C++ compiler {command[0]} did not start: {error}") from error
    if done.returncode:
        raise BuildError(f"the C++ compiler {command[0]} failed:\n{done.stderr}")


def compile_all(folder: Path) -> list[Path]:
    """Put each variant for this kind of processor in `folder`, in place of any older ones."""
    names = list(VARIANTS) if platform.machine().lower() in ("x86_64", "amd64") else ["portable"]
    targets = [folder / file_name(name) for name in names]
    for old in set(folder.glob("forest-*.so")) - set(targets):
        old.unlink()

    def make(target: Path, name: str) -> None:
        if not target.exists():
            compile_library(draft := target.with_suffix(".draft.so"), VARIANTS[name])
            draft.replace(target)

    with ThreadPoolExecutor() as pool:
        list(pool.map(make, targets, names))
    return targets


def _sources() -> list[Path]:
    return sorted([*FOLDER.glob("*.h"), *FOLDER.glob("*.cc"), FOLDER / "build.py"])


def _compiler() -> list[str]:
    if named := shlex.split(os.environ.get("CXX", "")):
        return named
    if path := next(filter(None, map(shutil.which, ("c++", "g++", "clang++"))), None):
        return [path]
    raise BuildError("no C++ compiler was found")
