"""Machine instructions that numba has no words for. LLVM lowers each to the best that the processor has."""

from __future__ import annotations

import importlib
from typing import Any

from dlio_py.jit import plain
from dlio_py.jit.compiler import subroutine
from dlio_py.jit.dispatch import Compiled


class _Module:
    """One that is imported only when a kernel is compiled."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __getattr__(self, name: str) -> Any:
        return getattr(importlib.import_module(self._name), name)


ir, types, cgutils = map(_Module, ("llvmlite.ir", "numba.core.types", "numba.core.cgutils"))

LINE_BYTES = 64  # of a cache line
LINE_WORDS = 8  # the 64-bit words in one


def _address(context: Any, builder: Any, array_type: Any, array: Any, index: Any, pointee: Any) -> Any:
    """The address of an element of a contiguous array, counted as if the array were flat."""
    data = context.make_array(array_type)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index]), pointee.as_pointer())


def _spread(builder: Any, value: Any) -> Any:
    """A vector with the value in each lane."""
    empty, lane = ir.VectorType(value.type, LINE_WORDS)(None), ir.IntType(32)
    everywhere = ir.VectorType(lane, LINE_WORDS)(None)
    return builder.shuffle_vector(builder.insert_element(empty, value, lane(0)), empty, everywhere)


def _and_line(_: Any, target: Any, at: Any, source: Any, start: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        line = ir.VectorType(ir.IntType(64), LINE_WORDS)
        into = _address(context, builder, target, args[0], args[1], line)
        other = _address(context, builder, source, args[2], args[3], line)
        builder.store(builder.and_(builder.load(into, align=8), builder.load(other, align=8)), into, align=8)
        return context.get_dummy_value()

    return types.void(target, types.int64, source, types.int64), generate


def _mix_lines(_: Any, table: Any, at: Any, weights: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        line, lane = ir.VectorType(ir.DoubleType(), LINE_WORDS), ir.IntType(32)
        lines = _address(context, builder, table, args[0], args[1], line)
        total = builder.load(lines, align=8)
        for n, weight in enumerate(cgutils.unpack_tuple(builder, args[2]), 1):
            factor = _spread(builder, weight)
            term = builder.fmul(factor, builder.load(builder.gep(lines, [lane(n)]), align=8), flags=["contract"])
            total = builder.fadd(total, term, flags=["contract"])
        return cgutils.pack_array(builder, [builder.extract_element(total, lane(n)) for n in range(LINE_WORDS)])

    return types.UniTuple(types.float64, LINE_WORDS)(table, types.int64, weights), generate


def _add_lines(_: Any, out: Any, at: Any, skip: Any, table: Any, first: Any, starts: Any, weights: Any, n: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        line, word = ir.VectorType(ir.DoubleType(), LINE_WORDS), ir.IntType(64)
        total = cgutils.alloca_once_value(builder, line(None))
        with cgutils.for_range(builder, args[7]) as loop:
            start = builder.add(args[4], builder.load(_address(context, builder, starts, args[5], loop.index, word)))
            weight = builder.load(_address(context, builder, weights, args[6], loop.index, line.element))
            term = builder.load(_address(context, builder, table, args[3], start, line), align=8)
            term = builder.fmul(_spread(builder, weight), term, flags=["contract"])
            builder.store(builder.fadd(builder.load(total), term, flags=["contract"]), total)
        lanes = ir.VectorType(word, LINE_WORDS)([word(lane) for lane in range(LINE_WORDS)])
        more = builder.select(
            builder.icmp_signed("<", lanes, _spread(builder, args[2])), line(None), builder.load(total)
        )
        into = _address(context, builder, out, args[0], args[1], line)
        builder.store(builder.fadd(builder.load(into, align=8), more), into, align=8)
        return context.get_dummy_value()

    return types.void(out, types.int64, types.int64, table, types.int64, starts, weights, types.int64), generate


def _popcount(_: Any, word: Any) -> Any:
    return types.int64(types.uint64), lambda context, builder, signature, args: builder.ctpop(args[0])


def _trailing_zeros(_: Any, word: Any) -> Any:
    return types.int64(types.uint64), lambda context, builder, signature, args: builder.cttz(args[0], cgutils.true_bit)


def _prefetching(array: Any, size: int) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address, word = _address(context, builder, array, args[0], args[1], ir.IntType(8)), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [address.type, word, word, word])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0i8")
        for offset in range(0, size, LINE_BYTES):
            # For reading, into all levels, as data.
            builder.call(function, [builder.gep(address, [word(offset)]), word(0), word(3), word(1)])
        return context.get_dummy_value()

    return types.void(array, types.int64), generate


def _prefetch(_: Any, array: Any, index: Any) -> Any:
    return _prefetching(array, 1)


def _prefetch_all(_: Any, array: Any, index: Any) -> Any:
    return _prefetching(array, array.dtype.size)


def _scratch(_: Any, shape: Any, dtype: Any) -> Any:
    kind = types.Array(dtype.dtype, len(shape), "C")

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        from numba.np.arrayobj import populate_array  # slow to load, and only the compiler needs it

        element, sizes = context.get_data_type(kind.dtype), cgutils.unpack_tuple(builder, args[0])
        steps = [context.get_constant(types.intp, context.get_abi_sizeof(element))]  # in bytes, from the last axis on
        for size in reversed(sizes):
            steps.append(builder.mul(steps[-1], size))
        data, array = builder.alloca(ir.IntType(8), steps[-1]), context.make_array(kind)(context, builder)
        data.align = LINE_BYTES
        cgutils.memset(builder, data, steps[-1], 0)
        populate_array(array, builder.bitcast(data, array.data.type), sizes, steps[-2::-1], steps[0], None)
        return array._getvalue()

    return kind(types.UniTuple(types.intp, len(shape)), dtype), generate


def _either(instructions: Any, words: Any) -> Any:
    def make() -> Any:
        from numba.extending import intrinsic

        from dlio_py.jit.internals import HAS_ARRAYS

        if not HAS_ARRAYS:
            return subroutine(words)
        from numba.core.registry import cpu_target

        made, context = intrinsic(instructions), cpu_target.typing_context
        context.refresh()
        return context.resolve_value_type(made)

    return Compiled(instructions, make)


and_line = _either(_and_line, plain.and_line)  # target.flat[at : at + 8] &= source.flat[start : start + 8], as vectors
# Of the lines of eight float64 from table.flat[at] on: the first, plus each of the next times its weight.
mix_lines = _either(_mix_lines, plain.mix_lines)
# To out.flat[at : at + 8], but for its first `skip`: the sum of n weights times table.flat[first + start :][:8].
add_lines = _either(_add_lines, plain.add_lines)
popcount = _either(_popcount, plain.popcount)
trailing_zeros = _either(_trailing_zeros, plain.trailing_zeros)  # of a word that is not zero
prefetch = _either(_prefetch, plain.prefetch)  # start loading the cache line of array.flat[index]
prefetch_all = _either(_prefetch_all, plain.prefetch)  # and all lines of a record
# np.zeros(shape, dtype) on the stack, gone when its function returns. Keep it under 64 kB, and out of loops.
scratch = _either(_scratch, plain.scratch)
