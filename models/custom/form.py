"""Proofs that a function is affine, and that each of its outputs involves one row at most.

They follow the operations of the function's traced program, and never use its values. Only the
operations listed here are known. Any other is assumed to mix all the rows in any way.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from enum import IntEnum
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Literal

NO_ROW, MANY_ROWS = -1, -2


class Degree(IntEnum):
    """How an array depends on the argument: it copies elements, is affine, or may be anything."""

    COPY, AFFINE, ANY = range(3)


@dataclass(eq=False)
class Node:
    """An array in the program, with what is known of its dependence on the function's argument.

    `owners` is None if the array does not involve the argument. Otherwise it has, for each element,
    the row of the argument that the element involves, or `NO_ROW` or `MANY_ROWS`. Where indices
    that are not known here pick that row, the element gets a new row number.

    The node is `in_sets` if each vector along its last axis is a multiple of one such vector of the
    argument.
    """

    operation: str
    inputs: tuple["Node", ...] = ()
    literal: Any = None
    owners: np.ndarray | None = None
    degree: Degree = Degree.COPY
    in_sets: bool = False

    @property
    def keeps_rows_apart(self) -> bool:
        return self.owners is None or not np.any(self.owners == MANY_ROWS)

    def is_in_order(self, size: int) -> bool:
        """Whether place k of the last axis involves row k alone."""
        owners = self.owners
        return (
            owners is not None
            and owners.shape[-1:] == (size,)
            and (owners == np.arange(size)).all()
        )


_SUMS = {"add", "add_any", "sub", "neg"}
_CURVES = set(
    """abs acos acosh and asin asinh atan atan2 atanh bessel_i0e bessel_i1e cbrt ceil clamp cos cosh
    digamma eq erf erf_inv erfc exp exp2 expm1 floor ge gt igamma igammac integer_pow is_finite le
    lgamma log log1p logistic lt max min ndtr ne not or pow rem round rsqrt sign sin sinh sqrt
    square stop_gradient tan tanh xor""".split()  # noqa: SIM905
)
_ELEMENTWISE = _SUMS | _CURVES | {"mul", "div", "select_n", "convert_element_type", "copy"}
_REDUCTIONS = {"reduce_sum", "reduce_prod", "reduce_max", "reduce_min", "reduce_and", "reduce_or"}

_SHAPINGS: dict[str, Callable[..., np.ndarray]] = {
    "broadcast_in_dim": lambda x, shape, broadcast_dimensions, **_: np.broadcast_to(
        np.expand_dims(x[0], [k for k in range(len(shape)) if k not in broadcast_dimensions]), shape
    ),
    "reshape": lambda x, new_sizes, dimensions, **_: np.transpose(
        x[0], dimensions or range(x[0].ndim)
    ).reshape(new_sizes),
    "squeeze": lambda x, dimensions, **_: np.squeeze(x[0], tuple(dimensions)),
    "transpose": lambda x, permutation, **_: np.transpose(x[0], permutation),
    "rev": lambda x, dimensions, **_: np.flip(x[0], tuple(dimensions)),
    "concatenate": lambda x, dimension, **_: np.concatenate(x, dimension),
    "stack": lambda x, axis, **_: np.stack(x, axis),
    "slice": lambda x, start_indices, limit_indices, strides, **_: x[0][
        tuple(map(slice, start_indices, limit_indices, strides or [1] * x[0].ndim))
    ],
}

# For these operations, each element of the result is one element of the inputs at these positions.
# The other inputs are indices.
_PICKS = {
    "gather": {0},
    "dynamic_slice": {0},
    "dynamic_update_slice": {0, 1},
    "scatter": {0, 2},
    "pad": {0, 1},
    "split": {0},
    "tile": {0},
    "unstack": {0},
}


class Program:
    """The `outputs` of `function(x)`, and all its `nodes` in order, with nested calls inlined."""

    def __init__(self, function: Callable[[Array], Any], x: Any) -> None:
        self.nodes: list[Node] = []
        self._num_owners = x.size
        self.argument = Node(
            "argument", owners=np.arange(x.size).reshape(x.shape), in_sets=x.ndim > 0
        )
        self.outputs = self._walk(jax.make_jaxpr(function)(x).jaxpr, [self.argument])

    def _walk(self, jaxpr: Any, arguments: list[Node]) -> list[Node]:
        known = dict(zip(jaxpr.invars, arguments, strict=True))
        known |= {name: Node("constant") for name in jaxpr.constvars}

        def read(name: Any) -> Node:
            return Node("literal", literal=name.val) if isinstance(name, Literal) else known[name]

        for equation in jaxpr.eqns:
            results = self._apply(equation, [read(name) for name in equation.invars])
            known.update(zip(equation.outvars, results, strict=True))
        return [read(name) for name in jaxpr.outvars]

    def _apply(self, equation: Any, inputs: list[Node]) -> Iterator[Node]:
        name, params = equation.primitive.name, equation.params
        if name == "jit" and params["name"] == "ndtr":
            name = "ndtr"
        if name == "jit":
            yield from self._walk(params["jaxpr"].jaxpr, inputs)
        elif name == "custom_jvp_call":  # its derivative is whatever its author says
            for output in self._walk(params["call_jaxpr"].jaxpr, inputs):
                yield Node(name, tuple(inputs), owners=output.owners, degree=Degree.ANY)
        else:
            for result in equation.outvars:
                self.nodes.append(node := Node(name, tuple(inputs)))
                if places := {k for k, operand in enumerate(inputs) if operand.owners is not None}:
                    node.owners = self._owners(node, places, equation, result.aval.shape)
                    operation_degree = _degree(name, places, result.aval.dtype)
                    node.degree = max(operation_degree, *(inputs[k].degree for k in places))
                    node.in_sets = _keeps_sets(node, places, equation)
                yield node

    def _owners(self, node: Node, places: set[int], equation: Any, shape: tuple) -> np.ndarray:
        name, params = node.operation, equation.params
        input_owners = [
            np.broadcast_to(NO_ROW if operand.owners is None else operand.owners, var.aval.shape)
            for operand, var in zip(node.inputs, equation.invars, strict=True)
        ]
        if name in _ELEMENTWISE:
            return _joined(
                np.stack([np.broadcast_to(owners, shape) for owners in input_owners]), (0,)
            )
        if name in _REDUCTIONS:
            return _joined(input_owners[0], tuple(params["axes"]))
        if name in _SHAPINGS:
            return _SHAPINGS[name](input_owners, **params)
        if name == "dot_general":
            return _of_product(input_owners, *params["dimension_numbers"])
        if places <= _PICKS.get(name, set()) and all(
            operand.keeps_rows_apart for operand in node.inputs
        ):
            first, self._num_owners = self._num_owners, self._num_owners + int(np.prod(shape))
            return np.arange(first, self._num_owners).reshape(shape)
        return np.full(shape, MANY_ROWS)

    def ends_with(self, pattern: Callable[[Array], Array], like: Any) -> list[Node]:
        """The program's last nodes, if they apply exactly `pattern` to some array; or else none."""
        model, matched = Program(pattern, like), dict[Node, Node]()

        def same(wanted: Node, actual: Node) -> bool:
            if wanted.operation == "literal":
                return actual.operation == "literal" and bool(wanted.literal == actual.literal)
            return matched.setdefault(wanted, actual) is actual and (
                wanted is model.argument
                or (
                    (wanted.operation, len(wanted.inputs)) == (actual.operation, len(actual.inputs))
                    and all(map(same, wanted.inputs, actual.inputs))
                )
            )

        return list(matched.values()) if same(model.outputs[0], self.outputs[0]) else []


def _degree(name: str, places: set[int], dtype: Any) -> Degree:
    """The degree of the operation `name` in its inputs at the positions `places`."""
    if not jnp.issubdtype(dtype, jnp.floating) or jnp.finfo(dtype).bits < 32:
        return Degree.ANY
    if name in (*_SHAPINGS, "convert_element_type", "copy") or places <= _PICKS.get(name, set()):
        return Degree.COPY
    is_affine = (
        name in (*_SUMS, "reduce_sum")
        or (name in ("mul", "dot_general") and len(places) == 1)
        or (name == "div" and places == {0})
        or (name == "select_n" and 0 not in places)
    )
    return Degree.AFFINE if is_affine else Degree.ANY


def _keeps_sets(node: Node, places: set[int], equation: Any) -> bool:
    """Whether the result of an operation is `in_sets`, as `Node` defines that."""
    name, params, place = node.operation, equation.params, min(places)
    operand, owners = node.inputs[place], node.owners
    if len(places) > 1 or not operand.in_sets or node.degree == Degree.ANY:
        return False
    if owners is None or operand.owners is None or owners.shape[-1:] != operand.owners.shape[-1:]:
        return False
    if name in ("mul", "div"):
        return equation.invars[1 - place].aval.shape[-1:] in ((), (1,))
    if name == "gather":
        is_last = params["dimension_numbers"].offset_dims[-1:] == (owners.ndim - 1,)
        return is_last and params["slice_sizes"][-1] == owners.shape[-1] > 1
    if name in (*_SHAPINGS, "convert_element_type", "copy"):
        is_run = (owners - owners[..., :1] == np.arange(owners.shape[-1])).all()
        return bool(is_run and np.isin(owners[..., 0], operand.owners[..., 0]).all())
    return name in ("dynamic_slice", "tile")


def _joined(owners: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
    """The owners of elements that each involve all those along `axes`."""
    highest = owners.max(axes, keepdims=True, initial=NO_ROW)
    alone = ((owners == highest) | (owners == NO_ROW)).all(axes)
    return np.where(alone, highest.squeeze(axes), MANY_ROWS)


def _of_product(input_owners: list[np.ndarray], summed: tuple, batch: tuple) -> np.ndarray:
    """The owners of a `dot_general`.

    Its axes are the batch axes, then the left operand's free axes, then the right operand's.
    """
    size, sides = len(batch[0]), []
    for owners, summed_axes, batch_axes in zip(input_owners, summed, batch, strict=True):
        first = np.moveaxis(owners, [*summed_axes, *batch_axes], range(len(summed_axes) + size))
        sides.append(_joined(first, tuple(range(len(summed_axes)))))
    left, right = sides
    wide = (
        np.expand_dims(left, tuple(range(left.ndim, left.ndim + right.ndim - size))),
        np.expand_dims(right, tuple(range(size, left.ndim))),
    )
    return reduce(lambda a, b: _joined(np.stack(np.broadcast_arrays(a, b)), (0,)), wide)
