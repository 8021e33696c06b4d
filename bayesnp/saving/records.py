"""Dataclasses of arrays and plain values, to JSON and arrays and back."""

from dataclasses import fields, is_dataclass
from types import UnionType
from typing import Any, get_args, get_origin, get_type_hints

import numpy as np


def build(kind: Any, value: Any) -> Any:
    """Rebuild a value of the annotated type `kind`. The file itself names no type."""
    if value is None:
        return None
    if isinstance(kind, UnionType):
        for option in get_args(kind):
            is_tuple = get_origin(option) is tuple and is_dataclass(get_args(option)[0])
            if is_tuple or (is_dataclass(option) and isinstance(value, dict)):
                return build(option, value)
        return value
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
    if isinstance(value := opened(value), dict):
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


def without_slashes(name: str) -> str:
    """Replace slashes, which NumPyro's `scope` puts in site names and netCDF and xarray forbid."""
    return name.replace("/", "|")


def opened(value: Any) -> Any:
    """A dataclass as a dictionary of its fields, which are not copied. Anything else as it is."""
    if not is_dataclass(value):
        return value
    return {spec.name: getattr(value, spec.name) for spec in fields(value)}
