"""The saved file: one netCDF tree of arrays and JSON. docs/files.md gives the layout."""

import hashlib
import io
import json
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from bayesnp.errors import InputError
from bayesnp.saving import migrations, releases
from bayesnp.saving.atomic import PathLike, write_atomically
from bayesnp.saving.records import flatten, restore
from bayesnp.version import __version__

FORMAT_VERSION = releases.CURRENT
DAMAGE = OSError, LookupError, ValueError, TypeError, RuntimeError, AttributeError
"""The exceptions that reading a damaged file may raise."""

_GROUP = "bayesnp"

_MARK, _DIGEST_BYTES, _CHECKED_SINCE = b"bayesnp sha256", 32, 5
"""From format 5, a file ends with this mark and a digest of all before it. HDF5 ignores both."""


def write(path: PathLike, groups: dict[str, xr.Dataset], contents: dict[str, Any]) -> None:
    """Save ArviZ's `groups`, beside the `contents` from which the result is rebuilt."""
    arrays: dict[str, np.ndarray] = {}
    layout = json.dumps(flatten(contents, "", arrays))
    stored = xr.Dataset(
        {name: ([f"{name}.{i}" for i in range(a.ndim)], a) for name, a in arrays.items()},
        attrs={"contents": layout},
    )
    attrs = {"bayesnp_format": FORMAT_VERSION, "bayesnp_version": __version__}
    tree = xr.DataTree.from_dict({"/": xr.Dataset(attrs=attrs), **groups, _GROUP: stored})
    packing = {"zlib": True, "complevel": 1, "shuffle": True, "fletcher32": True}
    numeric = [name for name, a in arrays.items() if a.dtype.kind in "biuf" and a.ndim and a.size]
    # HDF5 does not recover from a full disk, so the file is built in memory.
    encoding = {f"/{_GROUP}": dict.fromkeys(numeric, packing)}
    with _without_cluster():
        content = tree.to_netcdf(engine="h5netcdf", encoding=encoding)
    write_atomically(path, content, _MARK, hashlib.sha256(content).digest())


def _without_cluster() -> AbstractContextManager[Any]:
    """Hide any open Dask client, whose scheduler xarray would ask for a lock and then fail."""
    dask = sys.modules.get("dask")
    return dask.config.set(scheduler="synchronous") if dask else nullcontext()


@contextmanager
def read(path: PathLike) -> Iterator[dict[str, Any]]:
    """Yield the saved contents. An error in reading or using them is reported as a damaged file."""
    source = Path(path).expanduser()
    if not source.is_file():
        raise FileNotFoundError(f"There is no file {path}. Check the path.")
    try:
        is_checked = _verify(content := source.read_bytes())
        with xr.open_datatree(io.BytesIO(content), engine="h5netcdf") as tree:
            version = check_version(path, int(tree.attrs["bayesnp_format"]), FORMAT_VERSION)
            if version >= _CHECKED_SINCE and not is_checked:
                raise ValueError("the checksum is missing")
            stored = tree[_GROUP].to_dataset().load()
        yield migrations.saved_fit(restore(json.loads(stored.attrs["contents"]), stored), version)
    except (InputError, PermissionError):
        raise
    except DAMAGE as error:
        raise InputError(
            f"{path} is not a whole bayesnp file: it is cut off, damaged or from another "
            "program. Copy it again, or give a file that `save` or `bayesnp fit` wrote."
        ) from error


def _verify(content: bytes) -> bool:
    """Whether the file has a checksum. A wrong one raises an error before HDF5 reads anything."""
    end = len(content) - len(_MARK) - _DIGEST_BYTES
    if content[end:-_DIGEST_BYTES] != _MARK:
        return False
    if hashlib.sha256(memoryview(content)[:end]).digest() != content[-_DIGEST_BYTES:]:
        raise ValueError("the checksum is wrong")
    return True


def check_version(path: PathLike, version: int, newest: int) -> int:
    if version > newest:
        raise InputError(
            f"{path} has format version {version}, and this bayesnp reads up to {newest}. "
            "Upgrade bayesnp."
        )
    return version
