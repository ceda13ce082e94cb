"""Compiles a Numba function, a *kernel*, once, and keeps it on disk for later processes.

Numba's own cache trusts its files, and sees changes only in the file of the outermost function.
So it is pointed at a private folder, and what it leaves there is kept as one archive: written
atomically, checked against its CRC when read, and named after all the sources. A cache that is
damaged or cannot be written costs a compilation, and nothing else.

Numba unpickles what it loads, so whoever can write the archive can run code. It is read only if
the user owns both it and its folder, and nobody else may write to either.
"""

from __future__ import annotations

import contextlib
import functools
import hashlib
import os
import stat
import sys
import tempfile
import threading
import time
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import llvmlite.binding as llvm
import numba

from ...errors import DAMAGED_FILE, NotFusable

_LOCK = threading.Lock()
_KEPT = 48
# Nothing in a kernel allocates, so it needs no reference counts; inner functions are never
# called from Python. Both shorten the compilation.
OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


def folder() -> Path:
    """Return the folder that `TORCHMLPF_CACHE` names, or `torchmlpf` in the user's cache folder."""
    base = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return Path(os.environ.get("TORCHMLPF_CACHE") or Path(base, "torchmlpf"))


def compiled(function: Callable[..., Any], signature: Any) -> Any:
    """Do `load_or_compile` once in this process."""
    with _LOCK:
        return _once(function, signature)


def _archive(function: Callable[..., Any]) -> Path:
    source = Path(function.__code__.co_filename)
    # Numba ties its entries to the path and the time of the kernel's file.
    facts = (
        numba.__version__,
        sys.version,
        llvm.get_host_cpu_name(),
        source,
        function.__name__,
        source.stat().st_mtime,
    )
    digest = hashlib.sha256(repr(facts).encode())
    # A kernel calls nothing but what stands in its own folder.
    for path in (Path(__file__), *sorted(source.parent.glob("*.py"))):
        digest.update(path.read_bytes())
    return folder() / f"kernel-{digest.hexdigest()[:32]}.zip"


def load_or_compile(function: Callable[..., Any], signature: Any) -> Any:
    """Load the compiled `function` from disk, or compile and store it."""
    if numba.config.DISABLE_JIT:
        raise NotFusable("Numba is switched off, by NUMBA_DISABLE_JIT")
    try:
        archive = _archive(function)
        with tempfile.TemporaryDirectory() as staging:
            _unpack(archive, Path(staging))
            before, numba.config.CACHE_DIR = numba.config.CACHE_DIR, staging
            try:
                kernel = numba.njit(signature, cache=True, **OPTIONS)(function)
            finally:
                numba.config.CACHE_DIR = before
            if not kernel.stats.cache_hits:
                with contextlib.suppress(OSError):
                    _pack(Path(staging), archive)
            return kernel
    except OSError:  # Not even a temporary folder can be written.
        return numba.njit(signature, **OPTIONS)(function)


_once = functools.cache(load_or_compile)


def _require_private(status: os.stat_result) -> None:
    if status.st_uid != os.geteuid() or status.st_mode & (stat.S_IWGRP | stat.S_IWOTH):
        raise PermissionError("Another user could write to the kernel's cache.")


@contextlib.contextmanager
def _private_folder(path: Path) -> Iterator[int | None]:
    """Open a folder that only the user can write to, or else raise `PermissionError`."""
    if sys.platform == "win32":  # It has no modes, and keeps the home folder private.
        if not path.resolve().is_relative_to(Path.home().resolve()):
            raise PermissionError("The kernel's cache is outside the user's home folder.")
        yield None
        return
    handle = os.open(path, os.O_RDONLY | os.O_DIRECTORY)
    try:
        _require_private(os.fstat(handle))
        yield handle
    finally:
        os.close(handle)


def _unpack(archive: Path, staging: Path) -> None:
    # What is checked is what was opened, so nothing can be swapped in between.
    try:
        with _private_folder(archive.parent) as parent:
            opener = functools.partial(os.open, dir_fd=parent)
            with open(archive if parent is None else archive.name, "rb", opener=opener) as file:
                if parent is not None:
                    _require_private(os.fstat(file.fileno()))
                with zipfile.ZipFile(file) as stored:
                    if stored.testzip() is None:
                        stored.extractall(staging)
    except DAMAGED_FILE:
        return


def _pack(staging: Path, archive: Path) -> None:
    archive.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    with _private_folder(archive.parent):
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
    for other in archive.parent.glob("*.partial"):  # A process that was killed leaves one.
        if other.stat().st_mtime < time.time() - 3600:
            other.unlink()
