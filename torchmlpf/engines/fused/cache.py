"""Compiles the kernel once per dtype, and keeps it on disk for later processes.

Numba's own cache trusts its files, and sees changes only in the file of the outermost function.
So it is pointed at a private folder, and what it leaves there is kept as one archive: written
atomically, checked against its CRC when read, and named after all the sources. A cache that is
damaged or cannot be written costs a compilation, and nothing else.
"""

from __future__ import annotations

import contextlib
import hashlib
import os
import sys
import tempfile
import threading
import zipfile
from pathlib import Path
from typing import Any

import llvmlite.binding as llvm
import numba
import torch
from numba import types

from .kernel import run_filters
from .layout import Cases, Own, Plan, Results, Shared
from .native import OPTIONS

_LOCK = threading.Lock()
_KERNELS: dict[Any, Any] = {}
_KEPT = 16


def folder() -> Path:
    """`TORCHMLPF_CACHE`, or `torchmlpf` in the user's cache folder."""
    base = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return Path(os.environ.get("TORCHMLPF_CACHE") or Path(base, "torchmlpf"))


def kernel_for(dtype: torch.dtype) -> Any:
    """`run_filters`, compiled for states of `dtype`."""
    with _LOCK:
        if dtype not in _KERNELS:
            _KERNELS[dtype] = _load_or_compile(_signature(dtype), str(dtype))
        return _KERNELS[dtype]


def _signature(dtype: torch.dtype) -> tuple[Any, ...]:
    real = types.float32 if dtype == torch.float32 else types.float64
    f64, i32, i64 = types.float64, types.int32, types.int64

    def arrays(kind: type, *fields: tuple[Any, int]) -> Any:
        return types.NamedTuple([types.Array(*field, "C") for field in fields], kind)

    return (
        types.NamedTuple([f64 if name == "threshold" else i64 for name in Plan._fields], Plan),
        arrays(Cases, (f64, 2), (i64, 2), (i64, 1), (f64, 3), (f64, 2)),
        arrays(
            Results,
            (real, 3),
            (f64, 3),
            (f64, 3),
            (f64, 4),
            (i32, 3),
            (real, 4),
            (i32, 4),
            (i64, 1),
        ),
        arrays(Shared, (real, 2), (f64, 2), (f64, 3), (i32, 2), (f64, 2), (i64, 3), (i64, 1)),
        arrays(Own, (real, 1), (f64, 1), (f64, 2), (i32, 1), (f64, 1)),
        *[i64] * 3,
    )


def _archive(dtype: str) -> Path:
    source = Path(run_filters.__code__.co_filename)
    # Numba ties its entries to the path and the time of the kernel's file.
    facts = (
        dtype,
        numba.__version__,
        sys.version,
        llvm.get_host_cpu_name(),
        source,
        source.stat().st_mtime,
    )
    digest = hashlib.sha256(repr(facts).encode())
    for path in sorted(source.parent.glob("*.py")):
        digest.update(path.read_bytes())
    return folder() / f"kernel-{digest.hexdigest()[:32]}.zip"


def _load_or_compile(signature: tuple[Any, ...], dtype: str) -> Any:
    try:
        archive = _archive(dtype)
        with tempfile.TemporaryDirectory() as staging:
            _unpack(archive, Path(staging))
            before, numba.config.CACHE_DIR = numba.config.CACHE_DIR, staging  # type: ignore
            try:
                kernel = numba.njit(signature, cache=True, **OPTIONS)(run_filters)
            finally:
                numba.config.CACHE_DIR = before  # type: ignore
            if not kernel.stats.cache_hits:
                with contextlib.suppress(OSError):
                    _pack(Path(staging), archive)
            return kernel
    except OSError:  # not even a temporary folder
        return numba.njit(signature, **OPTIONS)(run_filters)


def _unpack(archive: Path, staging: Path) -> None:
    try:
        with zipfile.ZipFile(archive) as stored:
            if stored.testzip() is None:
                stored.extractall(staging)
    except Exception:  # damage shows up as many kinds of error, and the remedy is the same
        return


def _pack(staging: Path, archive: Path) -> None:
    archive.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    handle, partial = tempfile.mkstemp(dir=archive.parent, suffix=".partial")
    try:
        with os.fdopen(handle, "wb") as file, zipfile.ZipFile(file, "w") as stored:
            for path in staging.rglob("*.nb?"):
                stored.write(path, path.relative_to(staging))
        os.replace(partial, archive)
    finally:
        Path(partial).unlink(missing_ok=True)
    for old in sorted(archive.parent.glob("kernel-*.zip"), key=os.path.getmtime)[:-_KEPT]:
        old.unlink()
