"""Compile a program's scatters alone, in a small part of the time that the whole takes.

They are the operations in which a GPU's threads write to one cell, and so may compare and swap.
"""

from collections.abc import Iterator
from typing import Any

import jax
from jax.extend import core, source_info_util
from jax.interpreters.partial_eval import dce_jaxpr

from bayesnp.runtime.jit import Jit, Program
from benchmarks.gpu import a100


def swapping(program: Program) -> list[str]:
    """The operations and lines of those that become compare-and-swap loops."""
    distinct = {(str(own.primitive), *_form(own)): own for own in _scatters(program.jaxpr.jaxpr)}
    found = list(distinct.values())
    if not found or not _swaps(found):
        return []
    return [_described(own) for own in found if _swaps([own])]


def _described(scatter: core.JaxprEqn) -> str:
    line = source_info_util.summarize(scatter.source_info)
    return f"{scatter.primitive} into {scatter.invars[0].aval} at {line}"


def _form(scatter: core.JaxprEqn) -> tuple[str, str]:
    return str([own.aval for own in scatter.invars]), str(scatter.params)


def _scatters(jaxpr: Any) -> Iterator[core.JaxprEqn]:
    for own in dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))[0].eqns:
        if own.primitive.name.startswith(("scatter", "select_and_scatter")):
            yield own
        inner = list(core.jaxprs_in_params(own.params))
        if platforms := own.params.get("branches_platforms"):
            inner = [inner[next(k for k, own in enumerate(platforms) if not own or "cuda" in own)]]
        for part in inner:
            yield from _scatters(part)


def _swaps(scatters: list[core.JaxprEqn]) -> bool:
    def each(operands: list[list[jax.Array]]) -> list[jax.Array]:
        pairs = zip(scatters, operands, strict=True)
        return [own.primitive.bind(*given, **own.params) for own, given in pairs]

    shapes = [
        [jax.ShapeDtypeStruct(var.aval.shape, var.aval.dtype) for var in own.invars]
        for own in scatters
    ]
    return bool(a100.build(Jit(each).lower(a100.placed(shapes))).swapping)
