"""Settings that check and describe themselves, for estimators and the command line alike."""

import json
import math
from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from numbers import Integral, Real
from typing import Any

import numpy as np

from bayesnp.errors import InputError, listing


@dataclass(frozen=True)
class Kind:
    """The values that a setting accepts.

    `wanted` describes them in messages, `accepts` tests a value, and `clean` converts it to a type
    that JSON can hold. `parse` reads a value from the command line; it is None for a switch.
    """

    wanted: str
    accepts: Callable[[Any], bool]
    clean: Callable[[Any], Any]
    parse: Callable[[str], Any] | None

    def check(self, name: str, value: Any) -> Any:
        if not self.accepts(value):
            raise InputError(f"{name} is {value!r}. Give {self.wanted}.")
        return self.clean(value)


def whole(least: int, most: float = math.inf) -> Kind:
    span = f"of at least {least}" if most == math.inf else f"from {least} to {most}"
    return Kind(
        f"a whole number {span}",
        lambda x: isinstance(x, Integral) and not isinstance(x, bool) and least <= int(x) <= most,
        int,
        int,
    )


def number(above: float, below: float = math.inf, *, or_equal: bool = False) -> Kind:
    span = f"of at least {above}" if or_equal else f"above {above}"
    return Kind(
        f"a number {span}" + (f" and below {below}" if below < math.inf else ""),
        lambda x: isinstance(x, Real) and (above < float(x) < below or (or_equal and x == above)),
        float,
        float,
    )


def one_of(*names: str) -> Kind:
    wanted = f"one of {listing(names, len(names))}"
    return Kind(wanted, lambda x: isinstance(x, str) and x in names, str, str)


def also(kind: Kind, **synonyms: str) -> Kind:
    """Extend a choice of names with synonyms, each of which is converted to its name."""
    return replace(
        kind,
        accepts=lambda x: kind.accepts(x) or one_of(*synonyms).accepts(x),
        clean=lambda x: synonyms.get(x, kind.clean(x)),
    )


def some_of(*names: str) -> Kind:
    """One or more of the names, as a tuple in the order given here."""

    def as_list(x: Any) -> list[Any]:
        return list(x) if isinstance(x, list | tuple | set | frozenset) else [x]

    return Kind(
        f"a list from {listing(names, len(names))}",
        lambda x: bool(as_list(x)) and all(name in names for name in as_list(x)),
        lambda x: tuple(name for name in names if name in as_list(x)),
        lambda text: text.replace(",", " ").split(),
    )


def optional(kind: Kind) -> Kind:
    return Kind(
        kind.wanted,
        lambda x: x is None or kind.accepts(x),
        lambda x: x if x is None else kind.clean(x),
        kind.parse,
    )


def either(first: Kind, second: Kind) -> Kind:
    """Accept one of the names of `first`, or else a value of the kind `second`."""

    def parse(text: str) -> Any:
        assert second.parse is not None
        return text if first.accepts(text) else second.parse(text)

    return Kind(
        f"{first.wanted.removeprefix('one of ')} or {second.wanted}",
        lambda x: first.accepts(x) or second.accepts(x),
        lambda x: (first if first.accepts(x) else second).clean(x),
        parse,
    )


def several(kind: Kind, wanted: str) -> Kind:
    """One value or a list of them, as a tuple."""

    def as_list(x: Any) -> list[Any]:
        return np.atleast_1d(np.asarray(x, object)).tolist()

    return Kind(
        wanted,
        lambda x: bool(as_list(x)) and all(map(kind.accepts, as_list(x))),
        lambda x: tuple(map(kind.clean, as_list(x))),
        lambda text: list(map(kind.parse or str, text.strip("[]").split(","))),
    )


def _is_covariance(x: Any) -> bool:
    try:
        matrix = np.array(x, float)
        return bool(np.allclose(matrix, matrix.T) and np.linalg.eigvalsh(matrix).min() > 0)
    except (TypeError, ValueError):
        return False


COVARIANCE = Kind(
    "a symmetric positive definite matrix",
    _is_covariance,
    lambda x: tuple(map(tuple, np.array(x, float).tolist())),
    json.loads,
)
LABEL = Kind("a label", np.isscalar, lambda x: np.array(x).item(), str)
SWITCH = Kind("True or False", lambda x: isinstance(x, bool | np.bool_), bool, None)
PROBABILITY = number(0, 1)
PROBABILITIES = several(PROBABILITY, "a list of numbers above 0 and below 1")
POSITIVES = several(number(0), "a number above 0, or a list of them")
GAMMA = replace(
    POSITIVES,
    wanted="a shape and a rate, both above 0",
    accepts=lambda x: POSITIVES.accepts(x) and np.size(x) == 2,
)
VARIANCE = Kind(
    "a number above 0, or a symmetric positive definite matrix",
    lambda x: number(0).accepts(x) or COVARIANCE.accepts(x),
    lambda x: float(x) if np.isscalar(x) else COVARIANCE.clean(x),  # type: ignore[arg-type]
    json.loads,
)
NUMBERS = several(number(-math.inf), "a list of finite numbers")
PREDICTION = one_of("mean", "observation")


def tail_probabilities(prob: float) -> list[float]:
    """The quantiles that bound an equal-tailed interval."""
    tail = (1 - PROBABILITY.check("prob", prob)) / 2
    return [tail, 1 - tail]


def setting(default: Any, kind: Kind, about: str) -> Any:
    """Declare a field of a `Settings` class."""
    return field(default=default, metadata={"kind": kind, "about": about})


def redefault(parent: Any, name: str, default: Any) -> Any:
    """Declare a parent's setting again, with another default."""
    return field(default=default, metadata=parent.__dataclass_fields__[name].metadata)


@dataclass(frozen=True)
class Settings:
    """An immutable set of `setting` fields, checked at construction."""

    def __post_init__(self) -> None:
        for spec in fields(self):
            value = spec.metadata["kind"].check(spec.name, getattr(self, spec.name))
            object.__setattr__(self, spec.name, value)
