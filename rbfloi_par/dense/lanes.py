"""Eight numbers as one SIMD value, for compiled code.

Stencil rows hold 20 to 300 numbers. At that length the set-up and remainder of an automatically
vectorised loop cost more than its body, and its sums do not stay in registers.
"""

import math
import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

LANES = 8
VECTOR = ir.VectorType(ir.DoubleType(), LANES)


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__(name="rbfloi_par.Lanes")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, VECTOR)


lanes_type = _Lanes()


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, values[0])
    pointer = cgutils.get_item_pointer(context, builder, signature.args[0], array, values[1:3])
    return builder.bitcast(pointer, VECTOR.as_pointer())


def _load(_: Any, matrix: Any, i: Any, j: Any) -> Any:
    """matrix[i, j:j+8]"""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values), align=8)

    return lanes_type(matrix, types.intp, types.intp), generate


def _store(_: Any, matrix: Any, i: Any, j: Any, value: Any) -> Any:
    """matrix[i, j:j+8] = value"""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[3], _address(context, builder, signature, values), align=8)

    return types.void(matrix, types.intp, types.intp, lanes_type), generate


def _addresses(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    array, places = (context.make_array(signature.args[k])(context, builder, values[k]) for k in range(2))
    first = builder.gep(places.data, [values[2]])
    numbers = [builder.load(builder.gep(first, [cgutils.intp_t(lane)])) for lane in range(LANES)]
    return [builder.gep(array.data, [builder.zext(number, cgutils.intp_t)]) for number in numbers]


def _gather(_: Any, array: Any, places: Any, j: Any) -> Any:
    """array[places[j:j+8]], for contiguous arrays. Single loads are quicker than the processor's own instruction."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = ir.Constant(VECTOR, ir.Undefined)
        for lane, address in enumerate(_addresses(context, builder, signature, values)):
            vector = builder.insert_element(vector, builder.load(address), ir.IntType(32)(lane))
        return vector

    return lanes_type(array, places, types.intp), generate


def _scatter(_: Any, array: Any, places: Any, j: Any, value: Any) -> Any:
    """array[places[j:j+8]] = value"""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        for lane, address in enumerate(_addresses(context, builder, signature, values)):
            builder.store(builder.extract_element(values[3], ir.IntType(32)(lane)), address)

    return types.void(array, places, types.intp, lanes_type), generate


def _spread(_: Any, number: Any) -> Any:
    """The same number in every lane."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = ir.Constant(VECTOR, ir.Undefined)
        for lane in range(LANES):
            vector = builder.insert_element(vector, values[0], ir.IntType(32)(lane))
        return vector

    return lanes_type(types.float64), generate


def _add_product(_: Any, total: Any, a: Any, b: Any) -> Any:
    """total + a b"""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.fadd(values[0], builder.fmul(values[1], values[2], flags=["contract"]), flags=["contract"])

    return lanes_type(lanes_type, lanes_type, lanes_type), generate


def _by_lane(instruction: str, *flags: str) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return getattr(builder, instruction)(*values, flags=flags)

    def operation(_: Any, a: Any, b: Any) -> Any:
        return lanes_type(lanes_type, lanes_type), generate

    operation.__name__ = instruction
    return intrinsic(operation)


def _of_each_lane(name: str) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = ir.FunctionType(VECTOR, [VECTOR])
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f64"), values)

    def function(_: Any, value: Any) -> Any:
        return lanes_type(lanes_type), generate

    function.__name__ = name
    return intrinsic(function)


def _over_lanes(name: str, combine: Any) -> Any:
    """A reduction to one number, by halves."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = values[0]
        half = LANES // 2
        while half:
            others = ir.Constant(ir.VectorType(ir.IntType(32), LANES), [lane ^ half for lane in range(LANES)])
            vector = combine(builder, vector, builder.shuffle_vector(vector, vector, others))
            half = half // 2
        return builder.extract_element(vector, ir.IntType(32)(0))

    def function(_: Any, value: Any) -> Any:
        return types.float64(lanes_type), generate

    function.__name__ = name
    return intrinsic(function)


def _if_greater(_: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """In each lane, `then` if a > b, and else `otherwise`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", *values[:2]), *values[2:])

    return lanes_type(lanes_type, lanes_type, lanes_type, lanes_type), generate


def _define(symbol: Any, instruction: str) -> None:
    """Let an operator act on lanes, and on lanes beside a number."""
    operation = _by_lane(instruction, "contract")

    @overload(symbol)
    def by_types(a, b):  # type: ignore[no-untyped-def]  # Numba compares the annotations with those below
        versions = {
            (True, True): lambda a, b: operation(a, b),
            (True, False): lambda a, b: operation(a, spread(b)),
            (False, True): lambda a, b: operation(spread(a), b),
        }
        return versions.get((a == lanes_type, b == lanes_type))


for _name in ("add", "sub", "mul", "truediv"):
    for _prefix in ("", "i"):
        _define(getattr(operator, _prefix + _name), "f" + _name.removeprefix("true"))


@overload(math.sqrt)
def _root_of_lanes(value):  # type: ignore[no-untyped-def]
    return (lambda value: root(value)) if value == lanes_type else None


if_greater: Any = intrinsic(_if_greater)
total = _over_lanes("total", lambda builder, a, b: builder.fadd(a, b))
lowest = _over_lanes("lowest", lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))
load: Any = intrinsic(_load)
store: Any = intrinsic(_store)
gather: Any = intrinsic(_gather)
scatter: Any = intrinsic(_scatter)
spread: Any = intrinsic(_spread)
add_product: Any = intrinsic(_add_product)
add = _by_lane("fadd")
subtract = _by_lane("fsub")
product = _by_lane("fmul")
quotient = _by_lane("fdiv")
root = _of_each_lane("sqrt")
modulus = _of_each_lane("fabs")
