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
    """The operation and source line of each scatter that becomes a compare-and-swap loop."""
    distinct = {
        (str(scatter.primitive), *_form(scatter)): scatter
        for scatter in _scatters(program.jaxpr.jaxpr)
    }
    scatters = list(distinct.values())
    if not scatters or not _swaps(scatters):
        return []
    return [_described(scatter) for scatter in scatters if _swaps([scatter])]


def _described(scatter: core.JaxprEqn) -> str:
    line = source_info_util.summarize(scatter.source_info)
    return f"{scatter.primitive} into {scatter.invars[0].aval} at {line}"


def _form(scatter: core.JaxprEqn) -> tuple[str, str]:
    return str([var.aval for var in scatter.invars]), str(scatter.params)


def _scatters(jaxpr: Any) -> Iterator[core.JaxprEqn]:
    for equation in dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))[0].eqns:
        if equation.primitive.name.startswith(("scatter", "select_and_scatter")):
            yield equation
        inner = list(core.jaxprs_in_params(equation.params))
        if platforms := equation.params.get("branches_platforms"):
            inner = [
                inner[next(k for k, names in enumerate(platforms) if not names or "cuda" in names)]
            ]
        for part in inner:
            yield from _scatters(part)


def _swaps(scatters: list[core.JaxprEqn]) -> bool:
    def each(operands: list[list[jax.Array]]) -> list[jax.Array]:
        pairs = zip(scatters, operands, strict=True)
        return [scatter.primitive.bind(*given, **scatter.params) for scatter, given in pairs]

    shapes = [
        [jax.ShapeDtypeStruct(var.aval.shape, var.aval.dtype) for var in scatter.invars]
        for scatter in scatters
    ]
    return bool(a100.build(Jit(each).lower(a100.placed(shapes))).swapping)
