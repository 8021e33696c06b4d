"""The kernel launches and bytes moved of a program that is compiled for a GPU.

A kernel is taken to read once what it needs of its operands, and to write its results once. So
caches, and additions that wait for each other, are left out. A library call is one launch. A
conditional costs its branch of most launches, and a loop its body times its iterations.
"""

from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

from benchmarks.gpu.hlo import ENTRY, Computation, Instruction, parse

_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "after-all", "copy-done"}
_IN_PLACE = {"dynamic-update-slice", "scatter"}
_READS_ALL = {"reduce", "reduce-window", "dot", "sort", "tuple", "fusion", "custom-call"}


class Step(NamedTuple):
    """An instruction that runs `times` in a sweep, and moves `num_bytes` each time."""

    instruction: Instruction
    times: int
    num_bytes: int


class Counts(NamedTuple):
    """`open_loops` counts loops of data-dependent length. Each is costed at one iteration."""

    launches: int
    num_bytes: int
    open_loops: int


def sweep_steps(text: str) -> list[Step]:
    """The steps in one iteration of the program's outermost loop of unknown length."""
    module = parse(text)
    loops = [op for op in module[ENTRY].values() if op.opcode == "while" and not _trips(op)]
    if not loops:
        raise ValueError("The program has no loop over sweeps. Give that a traced length.")
    bodies = (list(_steps(module, loop.called("body")[0], 1)) for loop in loops)
    return max(bodies, key=lambda steps: total(steps).launches)


def total(steps: list[Step]) -> Counts:
    loops = sum(step.times for step in steps if step.instruction.opcode == "while")
    moved = sum(step.times * step.num_bytes for step in steps)
    return Counts(sum(step.times for step in steps) - loops, moved, loops)


def origins(steps: list[Step], kernels: list[str]) -> list[str]:
    """Each of the `kernels`, with the JAX operation that it comes from."""
    known = {op.name.replace(".", "_"): op.attribute(r'op_name="([^"]*)"') for op, _, _ in steps}
    return [f"{name} ({known.get(name)})" for name in kernels]


def _trips(loop: Instruction) -> int | None:
    trip_count = loop.attribute(r'"known_trip_count":\{"n":"(\d+)"')
    return int(trip_count) if trip_count else None


def _steps(module: dict[str, Computation], name: str, times: int) -> Iterator[Step]:
    for op in module[name].values():
        if op.opcode == "while":
            # XLA does not evaluate the condition of a loop whose length it knows.
            if (trips := _trips(op)) is None:
                yield Step(op, times, 0)
                yield from _steps(module, op.called("condition")[0], 2 * times)
            yield from _steps(module, op.called("body")[0], times * (trips or 1))
        elif op.opcode in ("conditional", "call"):
            names = op.called("branch_computations", r"(?:true|false)_computation", "to_apply")
            branches = (list(_steps(module, branch, times)) for branch in names)
            yield from max(branches, key=lambda steps: total(steps).launches)
        elif op.opcode == "fusion":
            yield Step(op, times, _fused_bytes(module[op.called("calls")[0]]))
        elif op.opcode not in _FREE:
            read = sum(module[name][operand].num_bytes for operand in op.operands)
            yield Step(op, times, read + op.num_bytes)


def _fused_bytes(fusion: Computation) -> int:
    """Follow the elements that are needed back from the results to the parameters."""
    root = list(fusion.values())[-1]
    needed, moved = Counter({root.name: root.size}), 0
    for name in root.operands if root.opcode == "tuple" else [root.name]:
        result = fusion[name]
        while result.opcode == "bitcast":
            result = fusion[result.operands[0]]
        moved += _written(fusion, result) * result.num_bytes // max(result.size, 1)
    for op in reversed(fusion.values()):
        count = min(needed[op.name], op.size)
        if op.opcode == "parameter":
            moved += count * op.num_bytes // max(op.size, 1)
        for place, name in enumerate(op.operands):
            if op.opcode in _IN_PLACE and place == 0:
                needed[name] += _written(fusion, op) if op.opcode == "scatter" else 0
            elif op.opcode in _READS_ALL | _IN_PLACE or (op.opcode == "gather" and place):
                needed[name] += fusion[name].size
            else:
                needed[name] += count
    return moved


def _written(fusion: Computation, result: Instruction) -> int:
    """An update in place writes no more elements than it is given."""
    if result.opcode not in _IN_PLACE:
        return result.size
    update = result.operands[-1 if result.opcode == "scatter" else 1]
    return min(fusion[update].size, result.size)
