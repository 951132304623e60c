"""Bytes in any encoding as chunks of whole lines in UTF-8."""

import codecs
import re
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from bigtrace.errors import InputError
from bigtrace.io.readers.options import MAX_LINE_BYTES
from bigtrace.io.readers.sources.streams import Stream
from bigtrace.spelling import option

# A chunk and its columns stay in cache. Larger ones were no faster.
CHUNK_BYTES = 1 << 20

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
]
_LINE_END = re.compile(rb"\r\n?|\n")
# Western words have few accented letters in a row, and Windows-1252 lacks five of the bytes.
_NOT_WESTERN = re.compile(rb"[\x80-\xff]{4}|[\x81\x8d\x8f\x90\x9d]")


class Chunk(NamedTuple):
    """`count` whole lines, the first of which is line number `line`."""

    data: bytes
    line: int
    count: int  # type: ignore[assignment]


def count_lines(data: bytes) -> int:
    """The number of line ends, of any of the three kinds."""
    codes = np.frombuffer(data, np.uint8)
    feeds = codes == 10
    count = np.count_nonzero(feeds)
    if b"\r" in data:
        returns = codes == 13
        count += np.count_nonzero(returns) - np.count_nonzero(returns[:-1] & feeds[1:])
    return int(count)


def filled_lines(chunk: Chunk) -> np.ndarray:
    """The numbers of the lines that are not empty."""
    codes = np.frombuffer(chunk.data.replace(b"\r\n", b"\n"), np.uint8)
    ends = np.flatnonzero((codes == 10) | (codes == 13))
    return chunk.line + np.flatnonzero(np.diff(ends, prepend=-1) > 1)


def first_lines(data: bytes, count: int) -> bytes:
    ends = islice(_LINE_END.finditer(data), count - 1, None)
    return data[: end.end()] if (end := next(ends, None)) else data


def smaller(chunks: Iterable[Chunk], size: int) -> Iterator[Chunk]:
    """The same lines in chunks of about `size` bytes."""
    for data, line, _ in chunks:
        start = 0
        while start < len(data):
            end = _LINE_END.search(data, start + size)
            part = data[start : end.end() if end else len(data)]
            yield Chunk(part, line, count := count_lines(part))
            start, line = start + len(part), line + count


def _marked_encoding(start: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 3 and min(even, odd) < len(start) / 50:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


class Text:
    """The lines of a stream, read once. `head` is their start, and `notes` what was assumed."""

    def __init__(self, stream: Stream, encoding: str | None) -> None:
        self.name, self._stream = stream.name, stream
        self._encoding = _marked_encoding(stream.magic) or encoding
        self._utf8 = codecs.lookup(self._encoding or "utf-8").name in ("utf-8", "utf-8-sig")
        self.notes = [] if self._utf8 else [str(self._encoding)]
        self._line = 1
        self._rest = self._chunks()
        self._ahead: list[Chunk] = []
        self.head = b""
        self.skip(0)

    def skip(self, lines: int) -> None:
        """Drop the file's first lines, and fill `head` with those that follow."""
        ahead, head = [], b""
        for chunk in self.chunks(lines + 1):
            ahead.append(chunk)
            head += chunk.data
            # Long lines make for few in a chunk, and a header cannot be told without some rows.
            if chunk.line + chunk.count > lines + 20 or len(head) > 4 * CHUNK_BYTES:
                break
        self._ahead, self.head = ahead + self._ahead, head

    def chunks(self, start: int = 1) -> Iterator[Chunk]:
        """The text from line number `start` on."""
        self.head = b""
        while chunk := self._ahead.pop(0) if self._ahead else next(self._rest, None):
            skip = start - chunk.line
            if skip <= 0:
                yield chunk
            elif skip < chunk.count:
                at = len(first_lines(chunk.data, skip))
                yield Chunk(chunk.data[at:], start, chunk.count - skip)

    def _blocks(self) -> Iterator[bytes]:
        decoder = codecs.getincrementaldecoder(self._encoding or "utf-8")()
        while True:
            block = self._stream.read(CHUNK_BYTES)
            try:
                yield block if self._utf8 else decoder.decode(block, not block).encode()
            except UnicodeError as error:
                good = block[: getattr(error, "start", 0)].decode(str(self._encoding), "ignore")
                raise self._undecodable(self._line + count_lines(good.encode())) from None
            if not block:
                return

    def _chunks(self) -> Iterator[Chunk]:
        held: list[bytes | memoryview] = []
        size = 0
        for block in self._blocks():
            # A carriage return at the very end may be the first half of a line end.
            feed = block.rfind(b"\n")
            cut = max(feed, block.rfind(b"\r", feed + 1, -1)) + 1
            if cut:
                yield self._chunk(b"".join([*held, memoryview(block)[:cut]]))
                held, size = [], 0
            held.append(block[cut:])
            size += len(block) - cut
            if size > MAX_LINE_BYTES:
                raise InputError(
                    f"{self.name}, line {self._line:,}: "
                    f"the line is longer than the limit of {MAX_LINE_BYTES >> 20} MiB"
                )
        # DOS programs end a file with Ctrl-Z.
        if last := b"".join(held).removesuffix(b"\x1a"):
            yield self._chunk(last + b"\n")

    def _chunk(self, data: bytes) -> Chunk:
        if (zero := data.find(0)) >= 0:
            raise InputError(
                f"{self.name}, line {self._line + count_lines(data[:zero]):,}: there is a zero "
                "byte, so the file is damaged, or is not text or another format that can be read"
            )
        if not data.isascii():
            # Files that were joined together have a mark at the start of each.
            data = data.removeprefix(codecs.BOM_UTF8).replace(b"\n" + codecs.BOM_UTF8, b"\n")
            try:
                data.decode()
            except UnicodeDecodeError:
                lines = enumerate(data.splitlines(keepends=True), self._line)
                data = b"".join(self._recode(line, number) for number, line in lines)
        chunk = Chunk(data, self._line, count_lines(data))
        self._line += chunk.count
        return chunk

    def _recode(self, line: bytes, number: int) -> bytes:
        """A line that is not UTF-8 is Windows-1252, however late it comes."""
        try:
            line.decode()
        except UnicodeDecodeError:
            partly_utf8 = not line.decode(errors="ignore").isascii()
            if self._encoding or partly_utf8 or _NOT_WESTERN.search(line):
                raise self._undecodable(number) from None
            if (
                note := f"taken as Windows-1252, which {option('encoding')} changes"
            ) not in self.notes:
                self.notes.append(note)
            return line.decode("cp1252").encode()
        return line

    def _undecodable(self, line: int) -> InputError:
        return InputError(
            f"{self.name}, line {line:,}: the text is not {self._encoding or 'UTF-8 or Western'}; "
            f"name its encoding with {option('encoding')}, such as cp1251 or shift_jis"
        )
