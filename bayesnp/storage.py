"""The saved file: one netCDF tree of arrays and JSON. docs/files.md gives the layout."""

import json
import os
import re
import secrets
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import fields, is_dataclass
from pathlib import Path
from types import UnionType
from typing import Any, get_args, get_origin, get_type_hints

import numpy as np
import xarray as xr

from bayesnp import __version__
from bayesnp.errors import InputError

FORMAT_VERSION = 3
DAMAGE = OSError, LookupError, ValueError, TypeError, RuntimeError, AttributeError
"""What reading a file that is not whole may raise."""

_GROUP = "bayesnp"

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


def write_atomically(path: PathLike, content: bytes | memoryview) -> None:
    """Replace the file in one step, so that a failure leaves what was there."""
    target = check_writable(path)
    if target.exists() and not target.is_file():  # a pipe or a device must not be replaced
        target.write_bytes(content)
        return
    draft = target.with_name(f".{secrets.token_hex(8)}.part")
    try:
        with draft.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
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


def write(path: PathLike, groups: dict[str, xr.Dataset], contents: dict[str, Any]) -> None:
    """Save ArviZ's `groups`, beside the `contents` from which the result is rebuilt."""
    arrays: dict[str, np.ndarray] = {}
    layout = json.dumps(flatten(contents, "", arrays))
    own = xr.Dataset(
        {name: ([f"{name}.{i}" for i in range(a.ndim)], a) for name, a in arrays.items()},
        attrs={"contents": layout},
    )
    attrs = {"bayesnp_format": FORMAT_VERSION, "bayesnp_version": __version__}
    tree = xr.DataTree.from_dict({"/": xr.Dataset(attrs=attrs), **groups, _GROUP: own})
    packing = {"zlib": True, "complevel": 1, "shuffle": True, "fletcher32": True}
    numeric = [name for name, a in arrays.items() if a.dtype.kind in "biuf" and a.ndim and a.size]
    # HDF5 does not recover from a full disk, so the file is built in memory.
    encoding = {f"/{_GROUP}": dict.fromkeys(numeric, packing)}
    with _without_cluster():
        content = tree.to_netcdf(engine="h5netcdf", encoding=encoding)
    write_atomically(path, content)


def without_slashes(name: str) -> str:
    """netCDF and xarray's trees take none, and NumPyro's `scope` puts them in sites' names."""
    return name.replace("/", "|")


def _without_cluster() -> AbstractContextManager[Any]:
    """While a Dask client is open, xarray would ask its scheduler to lock the bytes, and fail."""
    dask = sys.modules.get("dask")
    return dask.config.set(scheduler="synchronous") if dask else nullcontext()


@contextmanager
def read(path: PathLike) -> Iterator[dict[str, Any]]:
    """Yield the saved contents. A failure to read or to use them is blamed on the file."""
    source = Path(path).expanduser()
    if not source.is_file():
        raise FileNotFoundError(f"There is no file {path}. Check the path.")
    try:
        with source.open("rb") as file, xr.open_datatree(file, engine="h5netcdf") as tree:
            version = check_version(path, int(tree.attrs["bayesnp_format"]), FORMAT_VERSION)
            own = tree[_GROUP].to_dataset().load()
        yield _migrate(restore(json.loads(own.attrs["contents"]), own), version)
    except (InputError, PermissionError):
        raise
    except DAMAGE as error:
        raise InputError(
            f"{path} is not a whole bayesnp file: it is cut off, damaged or from another "
            "program. Copy it again, or give a file that `save` or `bayesnp fit` wrote."
        ) from error


def check_version(path: PathLike, version: int, newest: int) -> int:
    if version > newest:
        raise InputError(
            f"{path} has format version {version}, and this bayesnp reads up to {newest}. "
            "Upgrade bayesnp."
        )
    return version


def _migrate(contents: dict[str, Any], version: int) -> dict[str, Any]:
    if version < 2 and contents["model"] == "multinomial-bart":
        contents["settings"]["forests"] = "utility"
    if version < 3 and contents["model"] == "user-model":
        state = contents["chains"]["state"]
        for name in [name for name in state if re.fullmatch(r"private\..*\.center", name)]:
            state[name.removesuffix("center") + "variance"] = np.zeros_like(state[name])
    return contents


def build(kind: Any, value: Any) -> Any:
    """Rebuild a value of the annotated type `kind`. The file itself names no type."""
    if value is None:
        return None
    if isinstance(kind, UnionType):
        classes = [option for option in get_args(kind) if is_dataclass(option)]
        return build(classes[0], value) if classes and isinstance(value, dict) else value
    if isinstance(kind, type) and is_dataclass(kind):
        hints = get_type_hints(kind)
        return kind(**{name: build(hints[name], part) for name, part in value.items()})
    if get_origin(kind) is tuple:
        return tuple(build(get_args(kind)[0], part) for part in value)
    if get_origin(kind) is dict:
        return {name: build(get_args(kind)[1], part) for name, part in value.items()}
    return value


def flatten(value: Any, path: str, arrays: dict[str, np.ndarray]) -> Any:
    """Turn a value into JSON, and move its arrays into `arrays`."""
    if isinstance(value, np.ndarray):
        arrays[name := without_slashes(path)] = value
        return {"$array": name}
    if is_dataclass(value):
        value = {spec.name: getattr(value, spec.name) for spec in fields(value)}
    if isinstance(value, dict):
        return {k: flatten(v, f"{path}.{k}".lstrip("."), arrays) for k, v in value.items()}
    if isinstance(value, tuple):
        return [flatten(part, f"{path}.{i}", arrays) for i, part in enumerate(value)]
    return value


def restore(value: Any, arrays: Any) -> Any:
    """The inverse of `flatten`, with dictionaries for dataclasses."""
    if isinstance(value, list):
        return [restore(part, arrays) for part in value]
    if not isinstance(value, dict):
        return value
    if "$array" in value:
        return np.asarray(arrays[value["$array"]])
    return {name: restore(part, arrays) for name, part in value.items()}
