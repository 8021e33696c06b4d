"""Finds the s in a probability Φ(s), by reading the traced program.

Applying Φ⁻¹ would not do, since in a tail Φ(s) rounds to 0 or 1. JAX writes Φ as a call named ndtr
or, up to version 0.10, inline with erf.
"""

import re
from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.scipy.special import erf, ndtr

from bayesnp.models.custom.form import Program

_SPELLINGS = ndtr, lambda s: 0.5 * (1 + erf(s)), lambda s: (1 + erf(s)) / 2


def is_normal_cdf(function: Callable[[Array], Array], x: Array) -> bool:
    """Whether the function's value is Φ of what `normal_score` finds, and nothing more."""
    program = Program(function, x)
    last = [node for node in program.nodes if node.operation in ("erf", "ndtr")][-1:]
    return any(node in program.ends_with(spelling, x) for node in last for spelling in _SPELLINGS)


def normal_score(function: Callable[[Array], Array], x: Array) -> Array | None:
    traced = jax.make_jaxpr(function)(x)
    return _score_in(traced.jaxpr, traced.consts, [x])


def _score_in(jaxpr: Any, consts: list, args: list) -> Array | None:
    for equation in reversed(jaxpr.eqns):
        inner = equation.params.get("jaxpr") if equation.primitive.name == "jit" else None
        if equation.primitive.name == "erf" or (inner and re.search(r" erf |ndtr", str(equation))):
            inputs = jax.core.eval_jaxpr(jaxpr.replace(outvars=equation.invars), consts, *args)
            if not inner:
                return inputs[0] * 2**0.5
            is_ndtr = equation.params["name"] == "ndtr"
            return inputs[0] if is_ndtr else _score_in(inner.jaxpr, inner.consts, inputs)
    return None
