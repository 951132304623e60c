"""From what users name (paths, folders, globs, URLs, standard input) to a list of files."""

import glob
import os
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from functools import partial
from pathlib import Path, PurePosixPath
from typing import IO, Any

from bigtrace.errors import BigtraceError, InputError, import_extra

_URL = re.compile(r"[A-Za-z][A-Za-z0-9+.-]+(?:::[A-Za-z0-9+.-]+)*://")
_NOT_DATA = re.compile(
    r"(?:^|/)(?:[._~][^/=]*(?:/|$)|(?:readme|licen[cs]e|copy(?:right|ing)|description)[^/]*$)"
    r"|\.(?:md|pdf|html?|crc|sh|pl|py)$",
    re.IGNORECASE,
)
# Where public data sets keep their ratings, beside files of titles, tags and splits.
_RATINGS = re.compile(r"(?:bx-book-)?ratings?\..*|u\.data|combined_data_\d+\.txt|mv_\d+\.txt")
_COMPRESSED = re.compile(r"\.(?:gz|bz2|zst|zstd|xz)$")


@dataclass(frozen=True)
class File:
    name: str
    open: Callable[[], AbstractContextManager[Any]]
    # A pipe can be read only once.
    once: bool = False
    note: str = ""


def suffix(name: str) -> str:
    return PurePosixPath(_COMPRESSED.sub("", name.lower())).suffix


def find_files(source: str | os.PathLike[str]) -> list[File]:
    path = os.fspath(source)
    if path == "-":
        return [File("standard input", lambda: nullcontext(sys.stdin.buffer), once=True)]
    if _URL.match(path):
        return _remote_files(path)
    path = os.path.expanduser(path)
    if os.path.exists(path):
        return _local_files(path)
    matches = sorted(glob.glob(path, recursive=True), key=_natural)
    if not matches:
        raise InputError(
            f"no file matches {path}" if glob.has_magic(path) else f"{path} does not exist"
        )
    # A recursive pattern matches both a folder and what it holds.
    return list({file.name: file for match in matches for file in _local_files(match)}.values())


def choose(names: list[str], place: str, remedy: str, *, alike: bool) -> tuple[list[str], str]:
    """The files of a folder or archive that hold its data, and a note if others were left out.

    They must be of one kind, and with `alike` their names may differ only in their numbers.
    """
    if any("_delta_log/" in name or name.endswith(".metadata.json") for name in names):
        raise InputError(
            f"{place} is a Delta or Iceberg table, whose files include deleted rows; "
            "export it as Parquet"
        )
    names = sorted((name for name in names if not _NOT_DATA.search(name)), key=_natural)
    if not names:
        raise InputError(f"{place} holds no data files")
    bases = {name: PurePosixPath(name).name.lower() for name in names}
    known = [name for name in names if _RATINGS.fullmatch(bases[name])]
    others = [name for name in names if not _RATINGS.fullmatch(bases[name])]
    note = ""
    if known and others and not any(bases[name].startswith("rating") for name in others):
        names, note = known, f"left out {_listing(others)}"
    kinds = {re.sub(r"\d+", "", bases[n] if alike else suffix(n)) for n in names}
    if len(kinds) > 1:
        raise InputError(f"{place} holds different files ({_listing(names)}); {remedy}")
    return names, note


def _listing(names: list[str]) -> str:
    return ", ".join(names[:6]) + (f" and {len(names) - 6:,} more" if len(names) > 6 else "")


def _natural(name: str) -> list[Any]:
    """Sorts part-2 before part-10, which matters because the last of a repeated pair wins."""
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"([0-9]+)", name))]


def _local_files(path: str) -> list[File]:
    if not os.path.isdir(path):
        return [File(path, partial(Path(path).open, "rb"), once=not os.path.isfile(path))]

    def fail(error: OSError) -> None:
        raise error

    inside = [
        Path(folder, name).relative_to(path).as_posix()
        for folder, _, names in os.walk(path, onerror=fail, followlinks=True)
        for name in names
    ]
    names, note = choose(inside, path, "name the ones to read", alike=False)
    return [File(str(p := Path(path, name)), partial(p.open, "rb"), note=note) for name in names]


@contextmanager
def _remote_errors(name: str) -> Iterator[None]:
    try:
        yield
    except (BigtraceError, MemoryError):
        raise
    except FileNotFoundError:
        raise InputError(f"{name} does not exist") from None
    except Exception as error:  # Each back end has its own exceptions.
        raise InputError(f"cannot read {name}: {_public(str(error))}") from error


def _public(text: str) -> str:
    """Without the passwords and signatures of URLs, since names are saved in the store."""
    return re.sub(r"(?<=://)[^/@\s]*@|\?\S*=\S*", "", text)


def _remote_files(url: str) -> list[File]:
    fsspec, shown = import_extra("fsspec", "remote"), _public(url)
    web = url.startswith(("http://", "https://"))

    @contextmanager
    def opened(path: str) -> Iterator[IO[bytes]]:
        with _remote_errors(shown):
            # Many web servers cannot serve ranges, so their files are read as one stream.
            file = system.open(path, "rb", block_size=0 if web else 4 << 20)
        with file:
            yield file

    with _remote_errors(shown):
        system, root = fsspec.core.url_to_fs(url)
        system.invalidate_cache()
        if web or system.isfile(root):
            return [File(shown, partial(opened, root))]
        root, note = root.rstrip("/"), ""
        if glob.has_magic(root):
            paths = sorted(filter(system.isfile, system.glob(root)), key=_natural)
        elif inside := [path[len(root) + 1 :] for path in system.find(root)]:
            names, note = choose(inside, shown, "name the ones to read", alike=False)
            paths = [f"{root}/{name}" for name in names]
        else:
            paths = []
        if not paths:
            raise FileNotFoundError
    return [File(_public(system.unstrip_protocol(p)), partial(opened, p), note=note) for p in paths]
