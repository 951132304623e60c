"""The Netflix Prize layout: a line "123:" for a movie, and then a line for each of its ratings."""

import re
from collections.abc import Iterator, Sequence

import numpy as np

from bigtrace.arrays import to_arrow
from bigtrace.io.readers.formats.delimited import DelimitedTable
from bigtrace.io.readers.sources.text import Chunk, Text, count_lines, first_lines
from bigtrace.io.readers.table import Piece, Table

_MOVIE = re.compile(rb"[ \t]*([0-9]{1,18}):[ \t]*(?=[\r\n])")


def is_netflix(start: bytes) -> bool:
    return _MOVIE.match(start) is not None


class NetflixTable(Table):
    """The movie is the last column. The probe and qualifying files have no ratings."""

    options_used = Table.options_used | {"encoding"}
    format, unit, written = "Netflix Prize", "line", True

    def __init__(self, text: Text) -> None:
        self.name, self.notes, self._text = text.name, text.notes, text
        self._first: list[list[str]] = []
        movie = ""
        for line in first_lines(text.head, 100).decode().split():
            if line.endswith(":"):
                movie = line[:-1]
            else:
                self._first.append([*line.split(","), movie])
        widths = [len(row) for row in self._first]
        fields = max(widths, key=widths.count, default=4) - 1
        self._first = [row for row in self._first if len(row) == fields + 1]
        dated = fields == 2 and "-" in self._first[0][1][1:]
        names = ["user", "date"] if dated else ["user", "rating", "date"][:fields]
        self.names = [*names, "movie"]
        self.width = len(self.names)
        self._starts: list[int] = []
        self._movies: list[int] = []

    def sample(self, position: int) -> list[str]:
        return [row[position] for row in self._first]

    def pieces(self, ids: Sequence[int] = (), others: Sequence[int] = ()) -> Iterator[Piece]:
        last = self.width - 1
        inner = DelimitedTable(self.name, map(self._without_movies, self._text.chunks()), ",", last)
        for piece in inner.pieces(
            [0], [at for at in range(1, last) if at in others or at in ids or not ids]
        ):
            if piece.flat is not None:
                piece.columns = {at: piece.column(at) for at in range(last)}
                piece.flat = None
            at = np.searchsorted(self._starts, piece.lines) - 1
            piece.parsed[last] = piece.columns[last] = to_arrow(np.array(self._movies)[at])
            if len(at):  # Later pieces need no movie before this one's last.
                del self._starts[: at[-1]], self._movies[: at[-1]]
            yield piece

    def _without_movies(self, chunk: Chunk) -> Chunk:
        """Note each movie's line and leave it empty, so that the lines keep their numbers."""
        data, parts = chunk.data, []
        done, line, colon = 0, chunk.line, -1
        while (colon := data.find(b":", colon + 1)) >= 0:
            near = max(0, colon - 64)
            start = max(data.rfind(b"\n", near, colon), data.rfind(b"\r", near, colon)) + 1
            if (start or not near) and (movie := _MOVIE.match(data, start)):
                parts.append(data[done:start])
                line += count_lines(parts[-1])
                done = movie.end()
                self._starts.append(line)
                self._movies.append(int(movie[1]))
                # Or a lone carriage return before it and a line feed after it would be one end.
                parts.append(
                    b"\r" if data[start - 1 : start] + data[done : done + 1] == b"\r\n" else b""
                )
        return chunk._replace(data=b"".join([*parts, data[done:]]))
