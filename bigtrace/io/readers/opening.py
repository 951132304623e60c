"""Opening whatever users give as tables and matrices. A format is known by its content."""

import io
import os
import re
import zipfile
from collections.abc import Generator, Iterable, Iterator
from contextlib import ExitStack, closing, nullcontext
from functools import partial
from pathlib import PurePosixPath
from typing import Any

from bigtrace.errors import InputError
from bigtrace.io.readers.account import Account
from bigtrace.io.readers.formats.columnar import open_arrow, open_parquet
from bigtrace.io.readers.formats.delimited import open_delimited
from bigtrace.io.readers.formats.frames import open_object
from bigtrace.io.readers.formats.json_lines import JsonTable
from bigtrace.io.readers.formats.lists import LineLists, has_lists_in_cells
from bigtrace.io.readers.formats.market import open_market
from bigtrace.io.readers.formats.netflix import NetflixTable, is_netflix
from bigtrace.io.readers.formats.numpy_files import NpyMatrix, open_npz
from bigtrace.io.readers.formats.workbook import open_workbook
from bigtrace.io.readers.options import ReadOptions
from bigtrace.io.readers.sources.files import File, choose, find_files, suffix
from bigtrace.io.readers.sources.streams import Stream, decompressed
from bigtrace.io.readers.sources.text import Text
from bigtrace.io.readers.table import Matrix, Table
from bigtrace.spelling import option

Part = Table | Matrix

_UNREAD = {
    rb"\xd0\xcf\x11\xe0": "an old or encrypted Excel workbook; save it as .xlsx or .csv",
    rb"(?s).{257}ustar[\x00 ]": "a tar archive; unpack it and name the folder",
    rb"7z\xbc\xaf|Rar!\x1a": "an archive that must be unpacked first",
    rb"SQLite format 3\x00": "a SQLite database; export the table as CSV or Parquet",
    rb"\x89HDF|MATLAB \d": "an HDF5 or MATLAB file; export it as CSV, Parquet or .npy",
    rb"\x80[\x02-\x05]": "a pickle, which could run code; save it as Parquet or CSV",
    rb"FEA1[\x00-\x08]": "a version 1 Feather file; save it again as Feather or Parquet",
    rb"(?i)\s*<(?:!doctype|html|\?xml)": "a web page or XML, not a table",
    rb"version https://git-lfs": "a Git LFS pointer; fetch its content with git lfs pull",
    rb"\s*\[\s*[{\[]": "a JSON array; write it as JSON Lines, with one object on each line",
}


def find_sources(source: Any) -> list[Any]:
    """A list of files and objects. A path that does not exist is refused here, before any work."""
    if isinstance(source, str | os.PathLike):
        return find_files(source)
    if isinstance(source, File):
        return [source]
    if isinstance(source, io.TextIOBase):
        raise InputError("give a path, or a file that is open in binary mode")
    if isinstance(source, io.IOBase):
        return [File(str(getattr(source, "name", "the file")), lambda: nullcontext(source), True)]
    if isinstance(source, list | tuple):
        if not source:
            raise InputError("the source is an empty list")
        first = source[0]
        if isinstance(first, str | os.PathLike | File) or len(getattr(first, "shape", ())) == 2:
            return [found for item in source for found in find_sources(item)]
    return [source]


def open_parts(
    sources: list[Any], options: ReadOptions, memory: str | int | None, account: Account
) -> Generator[Part, None, None]:
    """Each table or matrix that is not empty. It is open until the next is asked for."""
    for source in sources:
        with ExitStack() as cleanup:
            if isinstance(source, File):
                opened = _open_file(source, options, memory, account, cleanup)
                parts: Iterable[Part] = cleanup.enter_context(closing(opened))
            else:
                parts = [open_object(source)]
            for part in parts:
                if isinstance(part, Table) and not part.width:
                    part.format = "empty"
                account.begin(part)
                if isinstance(part, Matrix):
                    yield part
                elif part.width:
                    account.note(*part.notes)
                    yield part
                    account.note(*part.notes)


def _open_file(
    file: File, options: ReadOptions, memory: str | int | None, account: Account, cleanup: ExitStack
) -> Generator[Part, None, None]:
    name = file.name
    direct = not file.once and not name.startswith(("http://", "https://"))
    stream = decompressed(name, cleanup.enter_context(file.open()), cleanup, direct=direct)
    account.note(*stream.packing, file.note)
    magic = stream.magic
    if magic.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        account.used.add("sheet")
        yield from _open_zip(stream, options, memory, account, cleanup)
    elif magic.startswith(b"PAR1\x15") or (magic and suffix(name) in (".parquet", ".pq")):
        yield open_parquet(name, stream.random_access(cleanup))
    elif magic.startswith((b"ARROW1\0", b"\xff\xff\xff\xff")):
        yield open_arrow(name, stream.random_access(cleanup), streamed=magic[0] == 0xFF)
    elif magic.startswith(b"\x93NUMPY"):
        yield NpyMatrix(name, stream.random_access(cleanup))
    else:
        for pattern, what in _UNREAD.items():
            if re.match(pattern, magic):
                raise InputError(f"{name} is {what}")
        yield _open_text(Text(stream, options.encoding), options)


def _open_text(text: Text, options: ReadOptions) -> Part:
    start = text.head[:4096].lstrip()
    if start.lower().startswith((b"%%matrixmarket", b"%matrixmarket")):
        return open_market(text)
    if options.delimiter is None and re.match(rb'(?:(?:#|//|```).*\s+)*\{\s*["}]', start):
        return JsonTable(text)
    if options.layout == "lists" and not has_lists_in_cells(text.head):
        return LineLists(text, options)
    if is_netflix(start):
        return NetflixTable(text)
    return open_delimited(text, options)


def _open_zip(
    stream: Stream,
    options: ReadOptions,
    memory: str | int | None,
    account: Account,
    cleanup: ExitStack,
) -> Iterator[Part]:
    name, file = stream.name, stream.random_access(cleanup)
    try:
        archive = cleanup.enter_context(zipfile.ZipFile(file))
    except (zipfile.BadZipFile, NotImplementedError, ValueError) as error:
        raise InputError(f"{name} is damaged or cut short: {error}") from None
    members = [member for member in archive.namelist() if not member.endswith("/")]
    if "xl/workbook.xml" in members:
        yield open_workbook(name, file, archive, options, memory, cleanup)
        return
    if members and all(member.endswith(".npy") for member in members):
        yield open_npz(name, archive, options, memory, cleanup)
        return
    if "content.xml" in members or "xl/workbook.bin" in members:
        raise InputError(f"{name} is a workbook of a kind that cannot be read; save it as .xlsx")
    if name.count("!/") > 1:
        raise InputError(f"{name} is an archive within archives; unpack it first")
    note = ""
    if options.sheet is None:
        members, note = choose(members, name, f"name one with {option('sheet')}", alike=True)
    else:
        members = [m for m in members if options.sheet in (m, PurePosixPath(m).name)]
        if len(members) != 1:
            raise InputError(f"{name} holds {len(members) or 'no'} files named {options.sheet!r}")
    for member in members:
        with ExitStack() as inner:
            opener = partial(_open_member, name, archive, member)
            inside = File(f"{name}!/{member}", opener, once=True, note=note)
            yield from _open_file(inside, options, memory, account, inner)


def _open_member(name: str, archive: zipfile.ZipFile, member: str) -> Any:
    try:
        return archive.open(member)
    except (zipfile.BadZipFile, OSError, RuntimeError) as error:  # The last is for encryption.
        raise InputError(f"cannot read {member} in {name}: {error}") from None
