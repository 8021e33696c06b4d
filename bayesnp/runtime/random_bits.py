"""JAX's random bits, in a form that a CPU compiles and runs faster. The bits are the same.

JAX writes each use of a key as a loop of about eight small kernels, which together are a third of a
sampler's code. Here each use is one kernel. It is not inlined, since XLA would copy it into every
consumer of its bits. The generator is Threefry-2x32, from Salmon and others, "Parallel random
numbers: as easy as 1, 2, 3".
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from jax._src.interpreters import mlir
from jax.extend.core.primitives import random_bits_p, random_fold_in_p, random_split_p
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import func
from jax.extend.mlir.dialects import stablehlo as hlo
from jax.extend.random import threefry_prng_impl

Shape = tuple[int, ...]

_ROTATIONS, _PARITY = ((13, 15, 26, 6), (17, 29, 16, 24)), 0x1BD11BDA

_USUAL = {"num_streams": 1, "out_sharding": None}
"""The further parameters of later versions of JAX, at the values that change nothing."""


def lowering_parameters() -> Any:
    """What `Traced.lower` needs to write a program's random bits in this form."""
    forms = (random_bits_p, _bits), (random_split_p, _split), (random_fold_in_p, _fold_in)
    rules: Any = tuple((primitive, partial(_lower, primitive, form)) for primitive, form in forms)
    return mlir.LoweringParameters(override_lowering_rules=rules)


def _lower(primitive: Any, form: Callable, context: Any, *operands: Any, **params: Any) -> Any:
    """Call `form` as a function that XLA does not inline, or leave an unusual case to JAX."""
    keys, result = context.avals_in[0], context.avals_out[0]
    extras = {name: value for name, value in params.items() if name not in ("shape", "bit_width")}
    if (
        any(name not in _USUAL or value != _USUAL[name] for name, value in extras.items())
        or keys.dtype._impl is not threefry_prng_impl
        or not jax.threefry_partitionable.value
        or params.get("bit_width", 32) < 32
        or not 0 < result.size < 2**32
    ):
        return mlir._lowerings[primitive].rule(context, *operands, **params)

    module, types = context.module_context, [operand.type for operand in operands]
    is_key = primitive is not random_bits_p
    output = _type((*result.shape, 2)) if is_key else _type(result.shape, params["bit_width"])
    function = func.FuncOp(primitive.name, (types, [output]), visibility="private", ip=module.ip)
    module.symbol_table.insert(function)  # which makes its name unique
    with ir.InsertionPoint(function.add_entry_block()):
        settings = {name: value for name, value in params.items() if name not in extras}
        func.return_([form(tuple(output.shape), *function.arguments, **settings)])
    call = func.CallOp(function, list(operands))
    kept_apart = {"inlineable": ir.StringAttr.get("false")}
    call.attributes["mhlo.frontend_attributes"] = ir.DictAttr.get(kept_apart)
    return call.results


def _bits(out_shape: Shape, keys: Any, *, bit_width: int, shape: Shape) -> Any:
    first, second = _threefry(
        out_shape, keys, _counts(out_shape, len(out_shape) - len(shape), shape)
    )
    if bit_width == 32:
        return hlo.xor(first, second)
    first, second = (hlo.convert(_type(out_shape, 64), word) for word in (first, second))
    return hlo.or_(hlo.shift_left(first, _full(out_shape, 32, np.uint64)), second)


def _split(out_shape: Shape, keys: Any, *, shape: Shape) -> Any:
    return _new_keys(out_shape, keys, _counts(out_shape, len(out_shape) - len(shape) - 1, shape))


def _fold_in(out_shape: Shape, keys: Any, numbers: Any) -> Any:
    return _new_keys(
        out_shape, keys, _spread(out_shape, hlo.convert(_type(numbers.type.shape), numbers))
    )


def _new_keys(out_shape: Shape, keys: Any, counts: Any) -> Any:
    """Derive a key from each count. A key's two words lie along the last axis."""
    word = hlo.iota(_type(out_shape), len(out_shape) - 1)
    is_first = hlo.compare(word, _full(out_shape, 0), hlo.ComparisonDirectionAttr.get("EQ"))
    return hlo.select(is_first, *_threefry(out_shape, keys, counts))


def _threefry(out_shape: Shape, keys: Any, counts: Any) -> tuple[Any, Any]:
    """Twenty rounds on the pairs (0, count), under keys that lie along the leading axes."""
    batch = tuple(keys.type.shape[:-1])

    def word(k: int) -> Any:
        part = hlo.slice(keys, [0] * len(batch) + [k], [*batch, k + 1], [1] * (len(batch) + 1))
        return _spread(out_shape, hlo.reshape(_type(batch), part))

    schedule = [word(0), word(1)]
    schedule.append(hlo.xor(hlo.xor(*schedule), _full(out_shape, _PARITY)))
    bits = {r: _full(out_shape, r) for row in _ROTATIONS for left in row for r in (left, 32 - left)}
    first, second = schedule[0], hlo.add(counts, schedule[1])
    for turn in range(1, 6):
        for r in _ROTATIONS[(turn - 1) % 2]:
            first = hlo.add(first, second)
            halves = hlo.shift_left(second, bits[r]), hlo.shift_right_logical(second, bits[32 - r])
            second = hlo.xor(hlo.or_(*halves), first)
        first = hlo.add(first, schedule[turn % 3])
        second = hlo.add(hlo.add(second, schedule[(turn + 1) % 3]), _full(out_shape, turn))
    return first, second


def _counts(out_shape: Shape, first_axis: int, shape: Shape) -> Any:
    """0, 1, 2, ... in row order, over the axes of `shape`."""
    counts = hlo.reshape(_type(shape), hlo.iota(_type([math.prod(shape)]), 0))
    return _spread(out_shape, counts, first_axis)


def _spread(out_shape: Shape, value: Any, first_axis: int = 0) -> Any:
    axes = range(first_axis, first_axis + value.type.rank)
    return hlo.broadcast_in_dim(_type(out_shape), value, list(axes))


def _full(out_shape: Shape, number: int, dtype: Any = np.uint32) -> Any:
    element = ir.IntegerAttr.get(ir.IntegerType.get_unsigned(np.iinfo(dtype).bits), number)
    return hlo.constant(
        ir.DenseElementsAttr.get_splat(_type(out_shape, element.type.width), element)
    )


def _type(shape: Sequence[int], width: int = 32) -> Any:
    return ir.RankedTensorType.get(list(shape), ir.IntegerType.get_unsigned(width))
