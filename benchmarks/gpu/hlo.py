"""Read the text of a program that XLA has optimised."""

import math
import re
from typing import NamedTuple

_HEAD = re.compile(r"(ENTRY )?%(\S+) \(.*\{$")
_LINE = re.compile(r"\s+(?:ROOT )?%(\S+) = (.*?) ([a-z][a-z0-9-]*)\((.*?)\)(, .*)?$")
_ARRAY = re.compile(r"(pred|[a-z]+\d+)\w*\[([\d,]*)\]")
_NAME = re.compile(r"%([^\s,}]+)")


class Instruction(NamedTuple):
    """`arrays` has the elements of each result, and the bytes of one element."""

    name: str
    opcode: str
    arrays: list[tuple[int, int]]
    operands: list[str]
    attributes: str

    @property
    def size(self) -> int:
        return sum(count for count, _ in self.arrays)

    @property
    def num_bytes(self) -> int:
        return sum(count * width for count, width in self.arrays)

    def called(self, *roles: str) -> list[str]:
        """The names of the computations that it calls in those roles."""
        callees = re.findall(rf"\b(?:{'|'.join(roles)})=(\{{[^}}]*|\S+)", self.attributes)
        return _NAME.findall(" ".join(callees))

    def attribute(self, pattern: str) -> str | None:
        return match[1] if (match := re.search(pattern, self.attributes)) else None


Computation = dict[str, Instruction]
"""By name, in the order in which they run. The last is the result."""

ENTRY = ""


def parse(text: str) -> dict[str, Computation]:
    """The computations by name, with the outermost as `ENTRY`."""
    module: dict[str, Computation] = {}
    current: Computation | None = None
    for line in text.splitlines():
        if head := _HEAD.match(line):
            current = module[ENTRY if head[1] else head[2]] = {}
        elif line == "}":
            current = None
        elif current is not None:
            if not (match := _LINE.match(line)):
                raise ValueError(f"XLA's text has changed its form. Teach `parse` this: {line}")
            name, shape, opcode, operands, attributes = match.groups("")
            arrays = [_array(*array) for array in _ARRAY.findall(shape)]
            current[name] = Instruction(name, opcode, arrays, _NAME.findall(operands), attributes)
    return module


def _array(kind: str, sides: str) -> tuple[int, int]:
    bits = 8 if kind == "pred" else int(re.sub(r"\D", "", kind))
    return math.prod(map(int, filter(None, sides.split(",")))), -(-bits // 8)
