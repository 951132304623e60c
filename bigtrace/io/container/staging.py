"""Temporary folders that outlive no writer for long, and replacing a folder in one step."""

import os
import re
import secrets
import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from bigtrace.io.container.manifest import failing_as
from bigtrace.io.container.system import exchange, is_ours, lock, open_for_locking, rename, sync

_TEMPORARY = re.compile(r"\.bigtrace-tmp-[0-9a-f]{16}")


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
                lock(stack.enter_context(open(folder / "lock", "wb")).fileno(), wait=True)
        yield folder


@contextmanager
def exclusive(folder: Path) -> Iterator[bool]:
    """Keep other bigtrace writers out of `folder`. Yield False where locks do not work."""
    with ExitStack() as stack:
        locked = False
        with suppress(OSError):
            descriptor = open_for_locking(folder)
            stack.callback(os.close, descriptor)
            locked = lock(descriptor, wait=True)
        yield locked


def _sweep(parent: Path) -> None:
    for name in filter(_TEMPORARY.fullmatch, os.listdir(parent)):
        folder = parent / name
        with suppress(OSError):
            if folder.is_symlink() or not is_ours(folder):
                continue
            with open(folder / "lock", "ab") as file:
                abandoned = lock(file.fileno(), wait=False)
            if abandoned:  # Only now, since Windows removes no open file.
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
        rename(new, path)
    elif not exchange(new, path):
        shutil.rmtree(old, ignore_errors=True)
        rename(path, old)
        rename(new, path)
    sync(path.parent)
    if old.exists():
        rename(old, trash)
