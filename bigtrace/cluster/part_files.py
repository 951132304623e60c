"""A folder of Parquet parts, each of which a task writes."""

import os
import re
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import fsspec
import pyarrow as pa
import pyarrow.parquet as pq

from bigtrace.cluster.tasks import workers_can_write
from bigtrace.io.container import is_url, locate, staging
from bigtrace.io.container.manifest import PathLike, failing_as, refusal
from bigtrace.shards.scheduler import Scheduler

# The name of a part: its number, and a token of the run that wrote it.
_PART = re.compile(r"part-\d{5,}-[0-9a-f]{8}\.parquet")


@dataclass(frozen=True)
class PartFolder:
    """Where a run's parts go. Unless it is `shared`, only the user's process can write there."""

    place: str
    shared: bool
    token: str

    def deliver(self, number: int, tables: list[pa.Table]) -> bytes | None:
        """On a worker: write a part, or else return its bytes. No tables make no part."""
        if not tables:
            return None
        sink = pa.BufferOutputStream()
        pq.write_table(pa.concat_tables(tables), sink)
        data = bytes(sink.getvalue())
        if not self.shared:
            return data
        self.write(number, data)
        return None

    def write(self, number: int, data: bytes) -> None:
        with failing_as(f"write in {self.place}", Exception):
            files, root = fsspec.core.url_to_fs(self.place)
            files.pipe_file(f"{root}/part-{number:05}-{self.token}.parquet", data)


@contextmanager
def part_folder(output: PathLike, scheduler: Scheduler) -> Iterator[PartFolder]:
    """The parts replace those of an earlier run if the block ends well, and else are removed."""
    place, token = locate(output), secrets.token_hex(4)
    earlier = _parts_in(place)
    if is_url(place):
        try:
            yield PartFolder(place, True, token)
        except BaseException:
            with suppress(Exception):
                _remove(place, [name for name in _parts_in(place) if token in name])
            raise
        _remove(place, earlier)
        return
    path = Path(place)
    with staging.workspace(path.parent) as folder:
        with failing_as(f"write {place}"):
            (draft := folder / "new").mkdir()
        yield PartFolder(str(draft), workers_can_write(scheduler, draft), token)
        with failing_as(f"write {place}"):
            for item in (*draft.iterdir(), draft):
                staging.sync(item)
            with staging.exclusive(path.parent):
                _parts_in(place)
                staging.replace(draft, path, folder / "old")


def _parts_in(place: str) -> list[str]:
    """The names of the parts at this place. Anything else there is refused."""
    with failing_as(f"list {place}", Exception):
        files, root = fsspec.core.url_to_fs(place)
        files.invalidate_cache()
        found = files.find(root, withdirs=not is_url(place))
        names = [path[len(root) + 1 :] for path in found if path != root or files.isfile(root)]
    if not all(map(_PART.fullmatch, names)):
        raise refusal(place, "exists and is not a folder of bigtrace's Parquet parts")
    if not is_url(place) and os.path.exists(place) and os.path.samefile(place, "."):
        raise refusal(place, "is the current folder")
    return names


def _remove(place: str, names: list[str]) -> None:
    if names:
        with failing_as(f"remove earlier parts from {place}", Exception):
            files, root = fsspec.core.url_to_fs(place)
            files.rm([f"{root}/{name}" for name in names])
