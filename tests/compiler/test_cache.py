"""The disk cache, with a one-line kernel, since the real one takes seconds to compile."""

import os
import stat
import subprocess
import sys
import zipfile

import numpy as np
import pytest

from torchmlpf.compiler.cpu import cache

SIGNATURE = "float64(float64[::1])"


def stand_in(numbers):
    return numbers[0] + 1


@pytest.fixture
def load(monkeypatch, tmp_path):
    """Loads the kernel as a new process would, and tells whether it came from the disk."""
    monkeypatch.setenv("TORCHMLPF_CACHE", str(tmp_path / "cache"))

    def load():
        kernel = cache.load_or_compile(stand_in, SIGNATURE)
        assert kernel(np.ones(1)) == 2
        return bool(kernel.stats.cache_hits)

    return load


def test_the_second_load_comes_from_the_disk(load):
    assert [load(), load()] == [False, True]


@pytest.mark.parametrize("damage", ["empty", "cut", "flipped"])
def test_a_damaged_archive_is_replaced(load, damage):
    load()
    (archive,) = cache.folder().iterdir()
    data = bytearray(archive.read_bytes())
    data[len(data) // 2] ^= 1
    archive.write_bytes({"empty": b"", "cut": data[: len(data) // 2], "flipped": data}[damage])
    assert [load(), load()] == [False, True]


def test_a_folder_that_cannot_be_made_costs_only_a_compilation(load):
    cache.folder().write_text("a file in the way")
    assert [load(), load()] == [False, False]


def test_a_read_only_folder_is_read_and_left_alone(load, monkeypatch):
    def refuse(*_, **__):  # permissions would not stop root
        raise PermissionError

    load()
    monkeypatch.setattr(cache.tempfile, "mkstemp", refuse)
    assert load()
    (archive,) = cache.folder().iterdir()
    archive.write_bytes(b"damaged")
    assert not load() and archive.read_bytes() == b"damaged"


def test_the_folder_and_the_archive_are_made_private(load):
    before = os.umask(0)
    try:
        load()
    finally:
        os.umask(before)
    made = [cache.folder(), *cache.folder().iterdir()]
    assert [path.stat().st_mode & 0o777 for path in made] == [0o700, 0o600]


@pytest.mark.parametrize("mode", [0o770, 0o707, 0o1777])
def test_a_folder_that_others_can_write_is_neither_read_nor_written(load, mode):
    load()
    (archive,) = cache.folder().iterdir()
    cache.folder().chmod(mode)
    assert not load()
    archive.unlink()
    assert not load() and not list(cache.folder().iterdir())


@pytest.mark.parametrize("mode", [0o660, 0o606])
def test_an_archive_that_others_can_write_is_replaced_unread(load, mode):
    load()
    (archive,) = cache.folder().iterdir()
    archive.chmod(mode)
    assert [load(), load()] == [False, True]


@pytest.mark.parametrize("foreign", [stat.S_ISDIR, stat.S_ISREG], ids=["folder", "archive"])
def test_what_another_user_owns_is_not_read(load, monkeypatch, foreign):
    def fstat(handle, real=os.fstat):
        fields = list(real(handle))
        fields[stat.ST_UID] += foreign(fields[stat.ST_MODE])
        return os.stat_result(fields)

    load()
    monkeypatch.setattr(cache.os, "fstat", fstat)
    assert not load()


def test_other_sources_have_another_archive(load, monkeypatch):
    load()
    read = cache.Path.read_bytes
    monkeypatch.setattr(
        cache.Path, "read_bytes", lambda p: read(p) + b"#" * (p.name == "blocks.py")
    )
    assert not load()


# The fork comes after the imports, so that both processes reach the cache at the same moment.
TOGETHER = """
import os, sys, tests.compiler.test_cache as t
child = os.fork()
t.cache.load_or_compile(t.stand_in, t.SIGNATURE)
sys.exit(child and os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs fork")
def test_processes_that_start_together_leave_one_sound_archive(load):
    root = os.path.abspath(os.path.join(__file__, *[os.pardir] * 3))
    subprocess.run([sys.executable, "-c", TOGETHER], check=True, cwd=root, timeout=300)
    (archive,) = cache.folder().iterdir()
    assert zipfile.ZipFile(archive).testzip() is None
    assert load()
