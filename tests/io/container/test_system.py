"""The branches for macOS and Windows, run against stand-ins for their system calls."""

import errno
import os
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from bigtrace.errors import StorageError
from bigtrace.io import container
from bigtrace.io.container import staging, system

fcntl = pytest.importorskip("fcntl")


def write(path, value):
    with container.create(path, "thing", 1) as out:
        out.write_array("x", np.full(2, value))


def read(path):
    return container.open_container(path, "thing", 1).read_array("x")[0]


@pytest.fixture
def windows(monkeypatch, tmp_path_factory):
    def locking(descriptor, mode, size):
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise PermissionError(errno.EACCES, "locked") from None

    monkeypatch.setattr(system, "PLATFORM", "win32")
    monkeypatch.setattr(system, "RETRY_PERIOD", 0)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path_factory.mktemp("temp")))
    monkeypatch.setitem(sys.modules, "msvcrt", SimpleNamespace(locking=locking, LK_NBLCK=2))
    monkeypatch.delattr(os, "getuid")


@pytest.mark.parametrize(
    ("platform", "url", "path"),
    [
        ("linux", "file:///data/my%20store", "/data/my store"),
        ("linux", "file://localhost/data/a", "/data/a"),
        ("linux", "file://data/a", "data/a"),
        ("win32", "file:///C:/data/my%20store", "C:/data/my store"),
        ("win32", "file://C:/data/a", "C:/data/a"),
        ("win32", "file://localhost/C:/a", "C:/a"),
        ("win32", "file://server/share/a", "//server/share/a"),
    ],
)
def test_file_urls(monkeypatch, platform, url, path):
    monkeypatch.setattr(system, "PLATFORM", platform)
    assert system.path_of_file_url(url) == path and not container.is_url(url)


def test_a_real_percent_sign_is_kept(tmp_path):
    write(tmp_path / "a%20b", 1)
    assert read(f"file://{tmp_path}/a%20b") == read((tmp_path / "a%20b").as_uri()) == 1


def test_windows_locks_and_sweeps_only_dead_writers(windows, tmp_path):
    (dead := tmp_path / f".bigtrace-tmp-{'0' * 16}").mkdir()
    with staging.workspace(tmp_path) as living:
        write(tmp_path / "c", 1)
        assert living.exists() and not dead.exists()
    with staging.exclusive(tmp_path) as alone:
        other = system.open_for_locking(tmp_path)
        assert alone and not system.lock(other, wait=False)
        os.close(other)
    assert os.listdir(tmp_path) == ["c"]


def test_windows_waits_for_a_reader_and_else_keeps_the_folder(windows, tmp_path, monkeypatch):
    rename, refusals = Path.rename, iter([True, True])

    def busy(source, target):
        if source.name == "c" and next(refusals, False):
            raise PermissionError(errno.EACCES, "Access is denied")
        return rename(source, target)

    write(tmp_path / "c", 1)
    monkeypatch.setattr(Path, "rename", busy)
    write(tmp_path / "c", 2)
    assert read(tmp_path / "c") == 2 and next(refusals, None) is None
    refusals = iter(lambda: True, None)
    monkeypatch.setattr(system, "RENAME_PATIENCE", 0)
    with pytest.raises(StorageError, match="Access is denied"):
        write(tmp_path / "c", 3)
    assert read(tmp_path / "c") == 2


def test_macos_empties_the_drives_cache_before_it_swaps(tmp_path, monkeypatch):
    calls = []

    def swap(one, other, flags):
        calls.append("swap")
        for source, target in ((one, one + b"~"), (other, one), (one + b"~", other)):
            os.rename(source, target)
        return 0

    write(tmp_path / "c", 1)
    monkeypatch.setattr(system, "PLATFORM", "darwin")
    monkeypatch.setattr(system.ctypes, "CDLL", lambda name: SimpleNamespace(renamex_np=swap))
    monkeypatch.setattr(os, "fsync", lambda descriptor: calls.append("fsync"))
    monkeypatch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
    monkeypatch.setattr(fcntl, "fcntl", lambda descriptor, command: calls.append(command))
    write(tmp_path / "c", 2)
    assert calls[-4:] == [51, "swap", "fsync", 51] and read(tmp_path / "c") == 2
