"""Tell whether two runs had the same data and settings, and name what differs."""

import hashlib
import json
import math
from typing import Any

import numpy as np

from bayesnp.errors import listing
from bayesnp.saving.records import opened

Fingerprint = dict[str, Any]
"""Plain values by dotted path, with a hash for each array. The data's paths begin with `data.`"""

_ROUNDING = 1e-5
"""A relative tolerance: numbers derived from the data may round differently on another machine."""

_DERIVED = "data.clock.places", "data.clock.center", "data.units.warp", "data.latent"
"""Arrays whose last bits, and so hashes, depend on the processor. Other entries determine them."""


def of(value: Any, path: str = "") -> Fingerprint:
    """The fingerprint of a value, which may nest dataclasses, dictionaries, lists and arrays."""
    if isinstance(value := opened(value), dict):
        parts = (of(part, f"{path}.{name}".lstrip(".")) for name, part in value.items())
        return {name: entry for part in parts for name, entry in part.items()}
    if isinstance(value, tuple | list):
        plain = [of(part) if isinstance(opened(part), dict) else of(part)[""] for part in value]
        return {path: _digest(json.dumps(plain).encode()) if path.startswith("data.") else plain}
    if isinstance(value, np.ndarray):
        return {path: digest(value)}
    return {path: value.item() if isinstance(value, np.generic) else value}


def digest(values: np.ndarray) -> str:
    if values.dtype.kind in "mM":
        values = values.astype(f"{values.dtype.kind}8[ns]").astype(np.int64)
    if values.dtype.kind not in "biuf":
        return _digest(json.dumps(values.astype(str).tolist()).encode())
    return _digest(repr(values.shape).encode(), np.ascontiguousarray(values).reshape(-1).data)


def difference(old: Fingerprint, new: Fingerprint) -> str:
    """Describe how two fingerprints differ, or return "" if they do not.

    Differences in settings are reported first, since the prepared data depend on the settings.
    """
    names = [name for name in old | new if not _same(name, old.get(name), new.get(name))]
    if settings := [name for name in names if not name.startswith("data.")]:
        shown = ["model"] if "model" in settings else settings[:5]
        return ", ".join(
            f"{name.partition('.')[2] or name} was {old.get(name)!r} and is now {new.get(name)!r}"
            for name in shown
        )
    parts = dict.fromkeys(name.removeprefix("data.").removeprefix("fingerprint.") for name in names)
    return f"the data differ, in {listing(parts)}" if parts else ""


def _same(name: str, old: Any, new: Any) -> bool:
    if name in _DERIVED:
        return True
    if name.startswith("data.") and isinstance(old, float) and isinstance(new, float):
        return math.isclose(old, new, rel_tol=_ROUNDING) or (math.isnan(old) and math.isnan(new))
    return old == new


def _digest(*parts: Any) -> str:
    total = hashlib.sha256()
    for part in parts:
        total.update(part)
    return total.hexdigest()[:32]
