"""Eight doubles that a kernel treats as one number, so that it works on eight points at once.

`Lanes` take `+`, `-`, `*` and `/`, with each other and with floats. LLVM maps them to the vector
registers that the processor has; it does not find that form by itself in loops as short and as
branched as those over the points of one pair of facets. Products and sums may be fused, so lanes
are not for geometric predicates.
"""

import operator
from collections.abc import Callable
from typing import Any, cast

import numpy as np
import numpy.typing as npt
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

#: The doubles in the widest vector registers. Narrower ones take several instructions.
WIDTH = 8

type Lanes = Any
type Floats = npt.NDArray[np.float64]

_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)


class _LanesType(types.Type):
    pass


_LANES = _LanesType("Lanes")
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _broadcast(builder: Any, value: Any) -> Any:
    if isinstance(value.type, ir.VectorType):
        return value
    empty = ir.Constant(ir.VectorType(value.type, WIDTH), ir.Undefined)
    first = builder.insert_element(empty, value, cgutils.int32_t(0))
    return builder.shuffle_vector(first, empty, ir.VectorType(cgutils.int32_t, WIDTH)(None))


def _define(function: Any, instruction: str) -> None:
    operands = [(_LANES, _LANES), (_LANES, types.float64), (types.float64, _LANES)]
    type_callable(function)(lambda _: lambda a, b: _LANES if (a, b) in operands else None)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        a, b = (_broadcast(builder, value) for value in arguments)
        return getattr(builder, instruction)(a, b, flags=["contract"])

    for pair in operands:
        lower_builtin(function, *pair)(generate)


for _name, _code in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define(getattr(operator, _name), _code)
    _define(getattr(operator, f"i{_name}"), _code)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.bitcast(builder.gep(data, [arguments[1]]), _VECTOR.as_pointer())


def _is_flat(array: Any) -> bool:
    return bool(array.dtype == types.float64 and array.layout == "C")


@intrinsic
def _load(context: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=8, typ=_VECTOR)

    return (_LANES(array, types.intp), generate) if _is_flat(array) else None


@intrinsic
def _store(context: Any, array: Any, index: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=8)
        return context.get_dummy_value()

    return (types.void(array, types.intp, _LANES), generate) if _is_flat(array) else None


@intrinsic
def _lanes(context: Any, value: Any) -> Any:
    return _LANES(types.float64), lambda _, builder, __, given: _broadcast(builder, given[0])


@intrinsic
def _leading(context: Any, value: Any, count: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        numbers = ir.VectorType(cgutils.intp_t, WIDTH)(list(range(WIDTH)))
        kept = builder.icmp_signed("<", numbers, _broadcast(builder, arguments[1]))
        return builder.select(kept, arguments[0], _VECTOR(None))

    return _LANES(_LANES, types.intp), generate


@intrinsic
def _finite(context: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        difference = builder.fsub(arguments[0], arguments[0])  # Not a number unless finite.
        kept = builder.fcmp_ordered("==", difference, _VECTOR(None))
        return builder.select(kept, arguments[0], _VECTOR(None))

    return _LANES(_LANES), generate


@intrinsic
def _clamped(context: Any, value: Any, low: Any, high: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        value, low, high = (_broadcast(builder, each) for each in arguments)
        value = builder.select(builder.fcmp_ordered("<", value, low), low, value)
        return builder.select(builder.fcmp_ordered(">", value, high), high, value)

    return _LANES(_LANES, types.float64, types.float64), generate


@intrinsic
def _root(context: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind, name = ir.FunctionType(_VECTOR, [_VECTOR]), f"llvm.sqrt.v{WIDTH}f64"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)

    return _LANES(_LANES), generate


@intrinsic
def _total(context: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        value, half = arguments[0], WIDTH // 2
        while half:
            order = ir.VectorType(cgutils.int32_t, WIDTH)([k ^ half for k in range(WIDTH)])
            value, half = (
                builder.fadd(value, builder.shuffle_vector(value, value, order)),
                half // 2,
            )
        return builder.extract_element(value, cgutils.int32_t(0))

    return types.float64(_LANES), generate


#: `load(array, index)`: the entries of a contiguous array from a flat index on. All must exist.
load = cast(Callable[[Floats, Any], Lanes], _load)
#: `store(array, index, value)` sets those entries.
store = cast(Callable[[Floats, Any, Lanes], None], _store)
#: `lanes(value)`: a float in every lane.
lanes = cast(Callable[[float], Lanes], _lanes)
#: `leading(value, count)`: the first `count` lanes, and zeros.
leading = cast(Callable[[Lanes, Any], Lanes], _leading)
#: `finite(value)`: zero in place of what is infinite or not a number.
finite = cast(Callable[[Lanes], Lanes], _finite)
#: `clamped(value, low, high)`: each lane moved into an interval.
clamped = cast(Callable[[Lanes, float, float], Lanes], _clamped)
#: `root(value)`: the square root of each lane.
root = cast(Callable[[Lanes], Lanes], _root)
#: `total(value)`: the sum of the lanes.
total = cast(Callable[[Lanes], float], _total)
