"""The file operations that differ between Linux, macOS and Windows."""

import ctypes
import errno
import hashlib
import os
import sys
import tempfile
import time
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from urllib.parse import unquote

PLATFORM: str = sys.platform
# Windows will not rename a folder while a reader or a virus scanner has a file open in it. They
# get this many seconds to finish, and are checked at this period, as is a lock that is taken.
RENAME_PATIENCE, RETRY_PERIOD = 10.0, 0.05

_AT_FDCWD = -100
# Linux's RENAME_EXCHANGE, and macOS's RENAME_SWAP.
_SWAP = 2


def path_of_file_url(url: str) -> str:
    """The path in file:///home/a, file://localhost/home/a, file:///C:/a or file://server/share."""
    path = url.removeprefix("file://")
    if path.startswith("localhost/"):
        path = path.removeprefix("localhost")
    if PLATFORM == "win32":
        if path[:1] == "/" and path[2:3] == ":":
            path = path[1:]
        elif path[:1] not in ("/", ".", "~") and path[1:2] != ":":
            path = f"//{path}"
    # A name may hold a real percent sign, which not every writer of URLs escapes.
    return path if os.path.lexists(path) else unquote(path)


def open_for_locking(folder: Path) -> int:
    """A descriptor whose lock stands for the folder. Windows cannot open the folder itself."""
    if PLATFORM != "win32":
        return os.open(folder, os.O_RDONLY)
    name = hashlib.sha256(os.fsencode(os.path.normcase(os.path.realpath(folder)))).hexdigest()
    return os.open(
        Path(tempfile.gettempdir(), f"bigtrace-{name[:32]}.lock"), os.O_RDWR | os.O_CREAT
    )


def lock(descriptor: int, *, wait: bool) -> bool:
    """Take a lock that ends when the descriptor closes or the process dies. Say if it worked."""
    if PLATFORM != "win32":
        fcntl = import_module("fcntl")
        with suppress(OSError):
            fcntl.flock(descriptor, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
            return True
        return False
    msvcrt = import_module("msvcrt")
    while True:
        try:
            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        except OSError as error:
            if not (wait and error.errno == errno.EACCES):
                return False
            time.sleep(RETRY_PERIOD)
        else:
            return True


def is_ours(path: Path) -> bool:
    """Whether this user owns the path. On Windows, access lists keep other users' folders shut."""
    return PLATFORM == "win32" or path.stat().st_uid == os.getuid()


def rename(source: Path, target: Path) -> None:
    deadline = time.monotonic() + RENAME_PATIENCE
    while True:
        try:
            source.rename(target)
        except PermissionError:
            if PLATFORM != "win32" or time.monotonic() > deadline:
                raise
            time.sleep(RETRY_PERIOD)
        else:
            return


def exchange(first: Path, second: Path) -> bool:
    """Swap two folders atomically, if the system and the file system can."""
    one, other = os.fsencode(first), os.fsencode(second)
    if PLATFORM == "linux":
        swap = getattr(ctypes.CDLL(None), "renameat2", None)
        return swap is not None and swap(_AT_FDCWD, one, _AT_FDCWD, other, _SWAP) == 0
    if PLATFORM == "darwin":
        swap = getattr(ctypes.CDLL(None), "renamex_np", None)
        return swap is not None and swap(one, other, _SWAP) == 0
    return False


def sync(path: Path) -> None:
    """Put a file, or a folder's list of names, on the disk. Sync a folder after its files."""
    folder = path.is_dir()
    if folder and PLATFORM == "win32":
        return
    descriptor = os.open(path, os.O_RDONLY if folder else os.O_RDWR)
    try:
        os.fsync(descriptor)
        # On macOS fsync stops at the drive's cache. Emptying that covers the earlier files too.
        if folder and PLATFORM == "darwin":
            fcntl = import_module("fcntl")
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP, errno.ENOTTY):  # Some mounts cannot.
            raise
    finally:
        os.close(descriptor)
