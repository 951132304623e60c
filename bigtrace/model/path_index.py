"""A path's list of points. It changes after the folder is made, so it has its own checksum."""

import hashlib
import json
from pathlib import Path
from typing import Any

from bigtrace.errors import StorageError
from bigtrace.io.container.manifest import POINTS, POINTS_INDEX, failing_as

_HEAD = b'{"checksum": "%s", "index": '
_HEAD_LENGTH = len(_HEAD % (b"0" * 64))


def _head(body: bytes) -> bytes:
    return _HEAD % hashlib.sha256(body).hexdigest().encode()


class PathIndex:
    """`owner` is the fingerprint of the path's manifest. Each record is encoded only once."""

    def __init__(self, folder: Path, owner: str) -> None:
        self._file, self._owner = folder / POINTS_INDEX, owner
        self.records: list[dict[str, Any]] = []
        self.stop_reason: str | None = None
        # The index is written before the first point, so only then may it be absent.
        started = (folder / POINTS).exists()
        data = self._read(-1)
        self._head = data and data[:_HEAD_LENGTH]
        if data is not None or started:
            self._decode(data)
        self._encoded = [json.dumps(record) for record in self.records]

    def _read(self, size: int) -> bytes | None:
        with failing_as(f"read {self._file}"):
            try:
                with open(self._file, "rb") as file:
                    return file.read(size)
            except FileNotFoundError:
                return None

    def _decode(self, data: bytes | None) -> None:
        if data is None:
            raise StorageError(f"{self._file} is missing")
        body = data[_HEAD_LENGTH:-1]
        if data != _head(body) + body + b"}":
            raise StorageError(f"{self._file} is damaged: it was cut short or altered")
        state = json.loads(body)
        if state["path"] != self._owner:
            raise StorageError(f"{self._file} belongs to another path")
        self.records, self.stop_reason = state["points"], state["stop_reason"]

    def is_current(self) -> bool:
        """Whether the file is as this object last read or wrote it."""
        return self._read(_HEAD_LENGTH) == self._head

    def write(self, record: dict[str, Any] | None = None, stop_reason: str | None = None) -> None:
        """Replace the file, with one more record if one is given."""
        from bigtrace.io.writers import atomic_file

        encoded = self._encoded if record is None else [*self._encoded, json.dumps(record)]
        facts = json.dumps({"path": self._owner, "stop_reason": stop_reason})
        body = f'{facts[:-1]}, "points": [{", ".join(encoded)}]}}'.encode()
        head = _head(body)
        with atomic_file(self._file) as file:
            file.write(head + body + b"}")
        self._head, self._encoded, self.stop_reason = head, encoded, stop_reason
        if record is not None:
            self.records.append(record)
