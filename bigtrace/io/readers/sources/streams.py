"""Byte streams: looking ahead in them, decompressing them, and making them seekable."""

import bz2
import gzip
import io
import lzma
import re
import shutil
import tempfile
from contextlib import ExitStack
from typing import Any

import pyarrow as pa

from bigtrace.errors import InputError

# Enough to reach the mark of a tar archive.
MAGIC_BYTES = 512
MAX_LAYERS = 3

_CODECS: list[tuple[bytes, str, Any]] = [
    (rb"\x1f\x8b", "gzip", gzip.open),
    (rb"BZh[1-9](?:1AY&SY|\x17rE8P)", "bz2", bz2.open),
    (rb"\xfd7zXZ\x00", "xz", lzma.open),
    (rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18", "zstd", lambda f: pa.input_stream(f, "zstd")),
]


class Stream(io.BufferedIOBase):
    """A file whose first bytes are known, and whose failures name it."""

    def __init__(self, name: str, file: Any, *, direct: bool) -> None:
        self.name, self._file, self._direct = name, file, direct
        self.packing: list[str] = []
        self.magic = self._ahead = self._take(MAGIC_BYTES)

    def readable(self) -> bool:
        return True

    def read(self, size: int | None = -1) -> bytes:
        assert size is not None and size >= 0, "a whole file may not fit in memory"
        if not self._ahead:
            return self._take(size)
        data, self._ahead = self._ahead[:size], self._ahead[size:]
        return data + self._take(size - len(data))

    def _take(self, size: int) -> bytes:
        parts = []
        try:
            while size > 0 and (part := self._file.read(size)):
                parts.append(part)
                size -= len(part)
        except (InputError, MemoryError):
            raise
        except Exception as error:  # Each codec and file system has its own exceptions.
            raise InputError(f"{self.name} is damaged or cut short: {error}") from error
        return b"".join(parts)

    def random_access(self, cleanup: ExitStack) -> Any:
        """The same bytes as a file that can seek: a temporary copy, if this one cannot."""
        if self._direct and self._file.seekable():
            self._file.seek(0)
            return self._file
        copy = cleanup.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        shutil.copyfileobj(self, copy, 1 << 20)
        copy.seek(0)
        return copy


def decompressed(name: str, file: Any, cleanup: ExitStack, *, direct: bool) -> Stream:
    """Undo compression, which is known by its first bytes and not by a suffix."""
    stream, packing = Stream(name, file, direct=direct), []
    for _ in range(MAX_LAYERS):
        for magic, codec, opener in _CODECS:
            if re.match(magic, stream.magic):
                packing.append(codec)
                stream = Stream(name, cleanup.enter_context(opener(stream)), direct=False)
                break
    stream.packing = packing
    return stream
