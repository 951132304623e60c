"""The partitions of a Dask DataFrame, each computed once.

Computing partitions one by one repeats all the work that they share. After a shuffle or a groupby,
that is the whole of the source for each of them.
"""

import pickle
import shutil
import sys
import tempfile
import weakref
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from bigtrace.errors import InputError
from bigtrace.io.container.manifest import failing_as
from bigtrace.spelling import option


def is_dask_frame(source: Any) -> bool:
    return hasattr(type(source), "npartitions") and hasattr(source, "get_partition")


def partition_futures(frame: Any, client: Any) -> list[Any]:
    """Start to compute all partitions on this client's cluster, as one graph."""
    import dask

    # Without a default client, Dask would shuffle through a disk that the workers do not share.
    method = dask.config.get("dataframe.shuffle.method", None) or "p2p"
    with client.as_current(), dask.config.set({"dataframe.shuffle.method": method}):
        if _owner(frame) not in (None, client):
            raise InputError(
                "the Dask DataFrame was persisted by another client; give that one as "
                f"{option('client')}"
            )
        return list(client.compute(frame.to_delayed()))


class Partitions:
    """Yields a Dask DataFrame's partitions in this process, in order, as often as it is asked.

    With a Dask client they wait on its cluster. Without one they wait in temporary files.
    """

    def __init__(self, frame: Any) -> None:
        self._frame = frame
        self._futures: list[Any] | None = None
        self._files: list[Path] | None = None

    def __iter__(self) -> Iterator[Any]:
        if self._futures is None and self._files is None:
            client = _owner(self._frame) or _current_client()
            if client is None:
                self._files = self._compute_to_files()
            else:
                self._futures = partition_futures(self._frame, client)
        for future in self._futures or ():
            yield future.result()
        for file in self._files or ():
            yield pickle.loads(file.read_bytes())

    def _compute_to_files(self) -> list[Path]:
        import dask

        with failing_as(f"write in {tempfile.gettempdir()}"):
            folder = Path(tempfile.mkdtemp(prefix="bigtrace-partitions-"))
        weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
        parts = enumerate(self._frame.to_delayed())
        return list(dask.compute(*(dask.delayed(_keep)(part, folder, k) for k, part in parts)))


def _keep(partition: Any, folder: Path, number: int) -> Path:
    with failing_as(f"write scratch files in {folder.parent}"):
        (folder / str(number)).write_bytes(pickle.dumps(partition, protocol=5))
    return folder / str(number)


def _owner(frame: Any) -> Any:
    """The client that persisted the frame or something that it is made from, if any."""
    if distributed := sys.modules.get("distributed"):
        for future in distributed.futures_of(frame):
            return future.client
    return None


def _current_client() -> Any:
    if distributed := sys.modules.get("distributed"):
        with suppress(ValueError):
            return distributed.Client.current()
    return None
