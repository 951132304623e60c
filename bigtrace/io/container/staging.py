"""Temporary folders that outlive no writer for long, and replacing a folder in one step."""

import ctypes
import errno
import os
import re
import secrets
import shutil
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from bigtrace.io.container.manifest import failing_as

if sys.platform != "win32":
    import fcntl

_TEMPORARY = re.compile(r"\.bigtrace-tmp-[0-9a-f]{16}")
_AT_FDCWD = -100
_RENAME_EXCHANGE = 2


@contextmanager
def workspace(parent: Path) -> Iterator[Path]:
    """Make a temporary folder in `parent`, and remove those whose process has died.

    A process shows that it lives by a lock, which the system drops however the process ends.
    """
    folder = parent / f".bigtrace-tmp-{secrets.token_hex(8)}"
    with ExitStack() as stack:
        stack.callback(shutil.rmtree, folder, ignore_errors=True)
        with failing_as(f"write in {parent}"):
            parent.mkdir(parents=True, exist_ok=True)
            with exclusive(parent) as alone:
                if alone:
                    _sweep(parent)
                folder.mkdir(mode=0o700)
                _lock(stack.enter_context(open(folder / "lock", "wb")).fileno(), wait=True)
        yield folder


@contextmanager
def exclusive(folder: Path) -> Iterator[bool]:
    """Keep other bigtrace writers out of `folder`. Yield False where locks do not work."""
    with ExitStack() as stack:
        locked = False
        with suppress(OSError):
            descriptor = os.open(folder, os.O_RDONLY)
            stack.callback(os.close, descriptor)
            locked = _lock(descriptor, wait=True)
        yield locked


def _lock(descriptor: int, *, wait: bool) -> bool:
    if sys.platform != "win32":
        with suppress(OSError):
            fcntl.flock(descriptor, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
            return True
    return False


def _sweep(parent: Path) -> None:
    for name in filter(_TEMPORARY.fullmatch, os.listdir(parent)):
        folder = parent / name
        with suppress(OSError):
            if folder.is_symlink() or folder.stat().st_uid != os.getuid():
                continue
            with open(folder / "lock", "ab") as lock:
                if _lock(lock.fileno(), wait=False):
                    shutil.rmtree(folder, ignore_errors=True)


def set_aside(path: Path) -> Path:
    """Where the earlier version waits during a replacement that takes two renames."""
    return path.with_name(f".{path.name}.bigtrace-old")


def current(path: Path) -> Path:
    """The folder to read: `path`, unless a writer stopped between its two renames."""
    if path.name and not os.path.exists(path) and os.path.isdir(set_aside(path)):
        return set_aside(path)
    return path


def replace(new: Path, path: Path, trash: Path) -> None:
    """Put `new` at `path`. The earlier version ends at `new` or `trash`. Hold `exclusive`."""
    old = set_aside(path)
    if not path.exists():
        new.rename(path)
    elif not _exchange(new, path):
        shutil.rmtree(old, ignore_errors=True)
        path.rename(old)
        new.rename(path)
    sync(path.parent)
    if old.exists():
        old.rename(trash)


def _exchange(first: Path, second: Path) -> bool:
    """Swap two folders atomically, if the system and the file system can."""
    if sys.platform != "linux":
        return False
    rename = getattr(ctypes.CDLL(None), "renameat2", None)
    arguments = (_AT_FDCWD, os.fsencode(first), _AT_FDCWD, os.fsencode(second), _RENAME_EXCHANGE)
    return rename is not None and rename(*arguments) == 0


def sync(path: Path) -> None:
    folder = path.is_dir()
    if folder and sys.platform == "win32":
        return
    descriptor = os.open(path, os.O_RDONLY if folder else os.O_RDWR)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # Some mounts cannot sync.
            raise
    finally:
        os.close(descriptor)
