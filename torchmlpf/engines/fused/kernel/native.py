"""These intrinsics give Numba what it lacks: pointers, calls by address, atomics and a barrier."""

from __future__ import annotations

import ctypes
import sys
from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ....compiler.cpu.cache import OPTIONS
from .layout import ARRIVED, HALT, ROUND

Job = Any  # A job is a record of dtype `layout.JOB`.

inner = numba.njit(no_cpython_wrapper=True, **OPTIONS)
_WHOLE, _BYTES = ir.IntType(64), ir.IntType(8).as_pointer()


def give_way_address() -> int:
    """Return the address of the system call that lets another thread have this core."""
    if sys.platform == "win32":
        function = ctypes.windll.kernel32.SwitchToThread
    else:
        function = ctypes.CDLL(None).sched_yield
    return ctypes.cast(function, ctypes.c_void_p).value or 0


def _pointer_to(kind: Any) -> Any:
    @intrinsic
    def pointer(_: Any, address: Any) -> Any:
        def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return builder.inttoptr(args[0], context.get_value_type(signature.return_type))

        return types.CPointer(kind)(types.int64), lower

    return pointer


f64, i32, i64 = map(_pointer_to, (types.float64, types.int32, types.int64))


@intrinsic
def call(
    _: Any, program: Any, count: Any, scalars: Any,
    a: Any, a_stride: Any, b: Any, b_stride: Any, c: Any, c_stride: Any,
) -> Any:  # fmt: skip
    """Run the compiled program at the address `program`. `cpu.block` gives its arguments."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> None:
        kind = ir.FunctionType(ir.VoidType(), [_WHOLE] * 8)
        builder.call(builder.inttoptr(args[0], kind.as_pointer()), args[1:])

    return types.void(*[types.int64] * 9), lower


@intrinsic
def copy(_: Any, source: Any, target: Any, size: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, args: Any) -> None:
        start, end = (builder.inttoptr(address, _BYTES) for address in args[:2])
        cgutils.raw_memcpy(builder, end, start, args[2], 1)

    return types.void(*[types.int64] * 3), lower


@intrinsic
def clear(_: Any, target: Any, size: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, args: Any) -> None:
        cgutils.memset(builder, builder.inttoptr(args[0], _BYTES), args[1], 0)

    return types.void(types.int64, types.int64), lower


@intrinsic
def running_maximum(_: Any, address: Any, before: Any) -> Any:
    """Replace eight `i32` by their running maximum, starting from `before`, and return the last.

    It is written in vector instructions because LLVM would compile a plain loop with branches.
    """

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.VectorType(ir.IntType(32), 8)

        def raised(values: Any, source: Any, lanes: list[int]) -> Any:
            other = builder.shuffle_vector(source, source, kind(lanes))
            return builder.select(builder.icmp_signed(">", other, values), other, values)

        pointer = builder.inttoptr(args[0], kind.as_pointer())
        values = builder.load(pointer, align=4)
        for span in (1, 2, 4):  # Each group's upper half takes in the last of its lower half.
            values = raised(
                values, values, [i // span * span - 1 if i & span else i for i in range(8)]
            )
        values = raised(values, builder.insert_element(values, args[1], kind.element(0)), [0] * 8)
        builder.store(values, pointer, align=4)
        return builder.extract_element(values, kind.element(7))

    return types.int32(types.int64, types.int32), lower


@intrinsic
def _call_plain(_: Any, address: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, args: Any) -> None:
        kind = ir.FunctionType(ir.IntType(32), [])
        builder.call(builder.inttoptr(args[0], kind.as_pointer()), [])

    return types.void(types.int64), lower


def _slot(builder: Any, address: Any, slot: Any) -> Any:
    return builder.gep(builder.inttoptr(address, _WHOLE.as_pointer()), [slot])


@intrinsic
def fetch_add(_: Any, address: Any, slot: Any, amount: Any) -> Any:
    """Add to an `i64` atomically, and return what it held."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.atomic_rmw("add", _slot(builder, *args[:2]), args[2], "seq_cst")

    return types.int64(*[types.int64] * 3), lower


@intrinsic
def fetch(_: Any, address: Any, slot: Any) -> Any:
    """Read an `i64` that another thread may be changing."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load_atomic(_slot(builder, *args), "acquire", 8)

    return types.int64(types.int64, types.int64), lower


@inner
def wait_for_team(job: Job) -> bool:
    """Wait at a barrier for the filter's other threads. Return False if the run was halted."""
    if job.team > 1:
        current = fetch(job.barrier, ROUND)
        if fetch_add(job.barrier, ARRIVED, 1) == job.team - 1:
            fetch_add(job.barrier, ARRIVED, -job.team)
            fetch_add(job.barrier, ROUND, 1)
        spins = 0
        while fetch(job.barrier, ROUND) == current and not fetch(job.control, HALT):
            spins += 1
            if spins > 2000:
                _call_plain(job.give_way)
    return fetch(job.control, HALT) == 0
