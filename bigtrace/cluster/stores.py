"""Stores whose ids and offsets travel, while each chunk of entries is fetched by whoever needs it.

The chunks are on a disk that the workers may or may not see, in the memory of the user's process,
or results that the cluster holds.
"""

import zlib
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Protocol

import distributed
import numpy as np
import pyarrow as pa

from bigtrace.cluster.relay import ask_through
from bigtrace.errors import BigtraceError, ClusterError, StorageError
from bigtrace.io.container import Container, open_container
from bigtrace.shards.actors import PRIORITY, ActorHandle
from bigtrace.shards.scheduler import Scheduler, in_background, reason
from bigtrace.store.parts import ENTRY_ARRAYS
from bigtrace.store.store import KIND, VERSION, Store
from bigtrace.store.tables import table_of
from bigtrace.store.views import ViewParts

Check = Callable[[np.ndarray], None]

_INDEX_ARRAYS = ("indptr", "short_order", "short_counts")


class Chunks(Protocol):
    def chunk(self, name: str, index: int, check: Check) -> np.ndarray: ...


@dataclass(kw_only=True, eq=False)
class RemoteParts:
    """Stands in for a container's reader. `layouts` are those of the arrays in `chunks`."""

    location: str | None
    chunks: Chunks
    attrs: dict[str, Any] = field(default_factory=dict)
    arrays: dict[str, np.ndarray] = field(default_factory=dict)
    tables: dict[str, pa.Table] = field(default_factory=dict)
    layouts: dict[str, tuple[np.dtype, tuple[int, ...], int]] = field(default_factory=dict)

    def has(self, name: str) -> bool:
        return name in self.layouts or name in self.arrays

    def layout(self, name: str) -> tuple[np.dtype, tuple[int, ...], int]:
        return self.layouts[name]

    def read_array(self, name: str) -> np.ndarray:
        return self.arrays[name]

    def read_table(self, name: str) -> pa.Table:
        return self.tables[name]

    def chunk(self, name: str, index: int, check: Check) -> np.ndarray:
        _, (entries,), length = self.layouts[name]
        if not 0 <= index * length < entries:
            raise IndexError(f"{name} has no chunk {index}")
        array = self.chunks.chunk(name, index, check).view()
        array.flags.writeable = False
        return array

    def damaged(self, fault: str) -> StorageError:
        return StorageError(f"{self.location} is damaged: {fault}")


def root_of(store: Store) -> Store:
    """The store that holds the entries, which is another one if this is a view."""
    parts = store._parts
    return root_of(parts._base) if isinstance(parts, ViewParts) else store


def is_on_cluster(store: Store) -> bool:
    """Whether the entries are results that a cluster holds, and so will go when it does."""
    parts = root_of(store)._parts
    return isinstance(parts, RemoteParts) and isinstance(parts.chunks, ClusterChunks)


def for_workers(root: Store, relay: ActorHandle) -> Store:
    """The same store, in a form that opens on any worker."""
    parts: Any = root._parts
    if isinstance(parts, RemoteParts):
        return root
    place = (parts.location, parts.fingerprint) if isinstance(parts, Container) else None
    shipped = RemoteParts(
        location=parts.location or "dask://client",
        chunks=UserChunks(place, relay),
        attrs=parts.attrs,
        arrays={name: parts.read_array(name) for name in _INDEX_ARRAYS},
        tables={
            "row_ids": table_of(id=root.row_map.arrow),
            "col_ids": table_of(id=root.col_map.arrow),
        },
        layouts={name: parts.layout(name) for name in ENTRY_ARRAYS if parts.has(name)},
    )
    return Store(shipped)


def read_for_worker(root: Store, name: str, index: int) -> np.ndarray:
    """The answer to a worker's call for a chunk."""
    return root._read(name, index)


class UserChunks:
    """The chunks of the user's own store. `place` is its location and checksum, if it has one.

    A worker that finds the same store there reads it. Any other asks the user's process.
    """

    def __init__(self, place: tuple[str, str] | None, relay: ActorHandle) -> None:
        self._place, self._relay = place, relay

    def __reduce__(self) -> tuple[Any, ...]:
        return UserChunks, (self._place, self._relay)

    @cached_property
    def _container(self) -> Container | None:
        if self._place is not None:
            with suppress(BigtraceError):
                found = open_container(self._place[0], KIND, VERSION)
                return found if found.fingerprint == self._place[1] else None
        return None

    def chunk(self, name: str, index: int, check: Check) -> np.ndarray:
        if self._container is not None:
            return self._container.chunk(name, index, check)
        array: np.ndarray = ask_through(self._relay, "chunk", name, index)
        check(array)
        return array


class Results:
    """Results on the cluster, which any process can fetch one at a time.

    Only the process that computed them keeps them there. If a worker is lost with some, Dask
    computes those again.
    """

    def __init__(self, keys: list[Any], owned: list[Any] | None = None) -> None:
        self._keys, self._owned = keys, owned
        # Elsewhere it is found on first use, since the scheduler unpickles this too, and has none.
        self._client: Any = owned[0].client if owned else None

    @classmethod
    def of(cls, futures: list[Any]) -> "Results":
        return cls([future.key for future in futures], futures)

    def __reduce__(self) -> tuple[Any, ...]:
        return Results, (self._keys,)

    def __len__(self) -> int:
        return len(self._keys)

    def request(self, number: int) -> Any:
        """A future that this process may wait for."""
        if self._owned:
            return self._owned[number]
        self._client = self._client or distributed.get_client()
        # A client hears only of the tasks that it has submitted itself.
        theirs: Any = distributed.Future(self._keys[number], self._client)
        return self._client.submit(_fetch, theirs, pure=False, priority=PRIORITY)

    def result(self, future: Any) -> Any:
        scheduler = Scheduler(self._client)
        scheduler.check()
        try:
            return scheduler.wait(in_background(future.result))
        except (distributed.CancelledError, distributed.KilledWorker) as error:
            raise ClusterError(f"the cluster has lost the entries: {reason(error)}") from error


def _fetch(result: Any) -> Any:
    return result


@dataclass(frozen=True)
class ClusterChunks:
    """The chunks that a distributed ingest left on the cluster, with their CRC-32s."""

    results: dict[str, Results]
    checksums: dict[str, list[int]]

    def chunk(self, name: str, index: int, check: Check) -> np.ndarray:
        results = self.results[name]
        array: np.ndarray = np.array(results.result(results.request(index)))
        if zlib.crc32(array.data) != self.checksums[name][index]:
            raise ClusterError(
                "entries that were lost with a worker came out differently when they were read "
                "again; ingest them to a store, and fit that"
            )
        check(array)
        return array
