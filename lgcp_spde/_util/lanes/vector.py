"""Lanes as LLVM's vectors, which it fits to any processor. This rests on numba's internals."""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, overload, register_model

from lgcp_spde._util.lanes.plain import LANES

intrinsic: Any = extending.intrinsic  # its stubs count the typing context as an argument

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_STORED = {types.float64: _VECTOR, types.float32: ir.VectorType(ir.FloatType(), LANES)}


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")


_TYPE = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _shuffle(builder: Any, vector: Any, picks: list[int]) -> Any:
    mask = ir.Constant(ir.VectorType(ir.IntType(32), LANES), picks)
    return builder.shuffle_vector(vector, vector, mask)


def _widen(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    if kind == _TYPE:
        return value
    number = context.cast(builder, value, kind, types.float64)
    first = builder.insert_element(ir.Constant(_VECTOR, None), number, ir.IntType(32)(0))
    return _shuffle(builder, first, [0] * LANES)


def _address(context: Any, builder: Any, kinds: Any, values: Any) -> Any:
    parts = [(values[1], kinds[1])]
    if not isinstance(kinds[1], types.Integer):
        parts = list(zip(cgutils.unpack_tuple(builder, values[1]), kinds[1], strict=True))
    if kinds[0].dtype not in _STORED or (kinds[0].layout, kinds[0].ndim) != ("C", len(parts) + 1):
        raise TypeError(f"Cannot index lanes of {kinds[0]} by {kinds[1]}.")
    array = context.make_array(kinds[0])(context, builder, values[0])
    offset = context.get_constant(types.intp, 0)
    for part, length in zip(parts, cgutils.unpack_tuple(builder, array.shape), strict=False):
        offset = builder.add(builder.mul(offset, length), context.cast(builder, *part, types.intp))
    return builder.gep(builder.bitcast(array.data, _STORED[kinds[0].dtype].as_pointer()), [offset])


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """array[index], where `index` is a number or a tuple and is not negative. The array may be in
    single precision."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lanes = builder.load(_address(context, builder, signature.args, values), align=4)
        return lanes if lanes.type == _VECTOR else builder.fpext(lanes, _VECTOR)

    return _TYPE(array, index), build


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """array[index] = value."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = _widen(context, builder, values[2], value)
        builder.store(vector, _address(context, builder, signature.args, values), align=8)
        return context.get_dummy_value()

    return types.none(array, index, value), build


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Ask for array[index] to be brought from memory. It may lie outside the array."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = _address(context, builder, signature.args, values)
        address = builder.bitcast(address, cgutils.voidptr_t)
        read, second_cache, data = (ir.IntType(32)(code) for code in (0, 2, 1))
        kind = ir.FunctionType(ir.VoidType(), [address.type, *[read.type] * 3])
        function = builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind)
        builder.call(function, [address, read, second_cache, data])
        return context.get_dummy_value()

    return types.none(array, index), build


def _lanewise(emit: Callable[..., Any]) -> Any:
    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            pairs = zip(values, signature.args, strict=True)
            return emit(builder, *(_widen(context, builder, *pair) for pair in pairs))

        return _TYPE(left, right), build

    return apply


def _reduction(emit: Callable[..., Any]) -> Any:
    @intrinsic
    def apply(_: Any, lanes: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            vector = values[0]
            for shift in (4, 2, 1):
                turned = _shuffle(builder, vector, [k ^ shift for k in range(LANES)])
                vector = emit(builder, vector, turned)
            return builder.extract_element(vector, ir.IntType(32)(0))

        return types.float64(lanes), build

    return apply


def _larger(builder: Any, left: Any, right: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", left, right), left, right)


def _where_positive(builder: Any, test: Any, value: Any) -> Any:
    zero = ir.Constant(_VECTOR, None)
    return builder.select(builder.fcmp_ordered(">", test, zero), value, zero)


def _arithmetic(instruction: str, *operators: Callable[..., Any]) -> None:
    apply = _lanewise(
        lambda builder, *pair: getattr(builder, instruction)(*pair, flags=["contract"])
    )

    def choose(left: Any, right: Any) -> Any:
        def implementation(left: Any, right: Any) -> Any:
            return apply(left, right)

        return implementation if _TYPE in (left, right) else None

    for symbol in operators:
        overload(symbol)(choose)


_arithmetic("fadd", operator.add, operator.iadd)
_arithmetic("fsub", operator.sub, operator.isub)
_arithmetic("fmul", operator.mul, operator.imul)
_arithmetic("fdiv", operator.truediv)

#: The larger of two, lane by lane.
larger = _lanewise(_larger)
#: The second where the first is above 0, and otherwise 0.
where_positive = _lanewise(_where_positive)
#: The sum, and the largest, of the lanes.
total = _reduction(lambda builder, left, right: builder.fadd(left, right))
largest = _reduction(_larger)


@intrinsic
def filled(_: Any, number: Any) -> Any:
    """The number in every lane."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _widen(context, builder, values[0], number)

    return _TYPE(number), build
