import pytest

from bigtrace.errors import InputError
from bigtrace.io.readers import ReadOptions, read_entries
from bigtrace.io.readers.sources import text
from bigtrace.spelling import command_line


class Reader:
    """Reads bytes or text as a file, and anything else as it is."""

    stream = None

    def __init__(self, folder):
        self.folder = folder

    def file(self, content, name="data.csv"):
        path = self.folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    def __call__(self, source, *, need_values=True, memory=None, **options):
        if isinstance(source, bytes) or (isinstance(source, str) and "\n" in source):
            source = self.file(source)
        self.stream = read_entries(
            source, ReadOptions(**options), need_values=need_values, memory=memory
        )
        entries = []
        for batch in self.stream:
            numbers = (batch.values, batch.weights, batch.times)
            columns = [batch.rows.to_pylist(), batch.cols.to_pylist()]
            columns += [column.tolist() for column in numbers if column is not None]
            entries += zip(*columns, strict=True)
        return entries

    def as_text(self, source, **options):
        return [(str(row), str(col), *rest) for row, col, *rest in self(source, **options)]

    def error(self, source, **options):
        with pytest.raises(InputError) as caught:
            self(source, **options)
        assert "\n" not in str(caught.value)
        return str(caught.value)


@pytest.fixture
def read(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with command_line():
        yield Reader(tmp_path)


@pytest.fixture
def small_chunks(monkeypatch):
    """So that a few hundred lines have a part that comes late."""
    monkeypatch.setattr(text, "CHUNK_BYTES", 256)
