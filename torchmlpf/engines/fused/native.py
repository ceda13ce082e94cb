"""What Numba's language lacks: calls by address, atomics, and a barrier made of them."""

from __future__ import annotations

import ctypes
import sys
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from .layout import ARRIVED, HALT, ROUND

# Nothing in the kernel allocates, so it needs no reference counts; inner functions are never
# called from Python. Both shorten the compilation.
OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
inner = numba.njit(no_cpython_wrapper=True, **OPTIONS)
# Only for sums, which may be taken in any order so that they vectorise.
summing = numba.njit(no_cpython_wrapper=True, fastmath={"reassoc", "nsz", "contract"}, **OPTIONS)


def give_way_address() -> int:
    """The system's call that lets another thread have this core."""
    if sys.platform == "win32":
        function = ctypes.windll.kernel32.SwitchToThread
    else:
        function = ctypes.CDLL(None).sched_yield
    return ctypes.cast(function, ctypes.c_void_p).value or 0


def _entry(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    return builder.gep(context.make_array(kind)(context, builder, array).data, [index])


@intrinsic
def call(_: Any, address: Any, count: Any, scalars: Any, tile: Any, a: Any, b: Any, c: Any) -> Any:
    """Run a program on the three arrays that start at `tile[a]`, `tile[b]` and `tile[c]`."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> None:
        values = [args[1], _entry(context, builder, scalars, args[2], args[1].type(0))]
        values += [_entry(context, builder, tile, args[3], offset) for offset in args[4:]]
        kind = ir.FunctionType(ir.VoidType(), [value.type for value in values])
        builder.call(builder.inttoptr(args[0], kind.as_pointer()), values)

    whole = types.int64
    return types.void(whole, whole, scalars, tile, whole, whole, whole), lower


@intrinsic
def _call_plain(_: Any, address: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.call(
            builder.inttoptr(args[0], ir.FunctionType(ir.IntType(32), []).as_pointer()), []
        )

    return types.void(types.int64), lower


@intrinsic
def fetch_add(_: Any, array: Any, index: Any, amount: Any) -> Any:
    """Add to an entry atomically, and return what it held."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        entry = _entry(context, builder, array, args[0], args[1])
        return builder.atomic_rmw("add", entry, args[2], "seq_cst")

    return types.int64(array, types.int64, types.int64), lower


@intrinsic
def fetch(_: Any, array: Any, index: Any) -> Any:
    """Read an entry that another thread may be changing."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load_atomic(_entry(context, builder, array, args[0], args[1]), "acquire", 8)

    return types.int64(array, types.int64), lower


@inner
def meet(barrier: np.ndarray, team: int, control: np.ndarray, give_way: int) -> bool:
    """Wait for the rest of the team. False if the run was halted."""
    if team > 1:
        current = fetch(barrier, ROUND)
        if fetch_add(barrier, ARRIVED, 1) == team - 1:
            fetch_add(barrier, ARRIVED, -team)
            fetch_add(barrier, ROUND, 1)
        spins = 0
        while fetch(barrier, ROUND) == current and not fetch(control, HALT):
            spins += 1
            if spins > 2000:
                _call_plain(give_way)
    return fetch(control, HALT) == 0
