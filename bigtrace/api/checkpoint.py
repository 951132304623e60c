"""A fit's latest point on disk, with the data and the settings that it belongs to."""

import os
import time
from collections.abc import Mapping
from typing import Any

from bigtrace import container
from bigtrace.api.estimate import Estimate
from bigtrace.api.options import check_number
from bigtrace.errors import InputError, warn
from bigtrace.model.files import plain

KIND = "checkpoint"
VERSION = 1
DEFAULT_PERIOD = 60.0
# At the default period, saving may take no more than this share of the time.
MOST_OVERHEAD = 0.05
_ARRAYS = ("U", "s", "V", "row_bias", "col_bias")


def check_same(place: Any, earlier: Mapping[str, Any], now: Mapping[str, Any]) -> None:
    """Refuse to resume what was begun on other data or with other settings."""
    now = plain(dict(now), strict=True)
    remedy = "leave out --resume to start again"
    if earlier.get("data") != now.get("data"):
        raise InputError(f"cannot resume {place}: it was made from other data; {remedy}")
    changed = [
        f"{name} was {earlier.get(name)!r} and is now {value!r}"
        for name, value in now.items()
        if earlier.get(name) != value
    ]
    if changed:
        raise InputError(f"cannot resume {place}: {', '.join(changed)}; {remedy}")


class Checkpoint:
    """Without a `path` it keeps nothing. `state` is the caller's own, and is saved as JSON."""

    def __init__(
        self,
        path: str | os.PathLike[str] | None = None,
        resume: bool = False,
        period: float | None = None,
    ) -> None:
        check_number("checkpoint_every", period, zero=True)
        if path is not None:
            container.check_writable(path, KIND)
        self.path, self.resume, self._period = path, resume, period
        self.state: dict[str, Any] = {}
        self._identity: dict[str, Any] = {}
        self._ours: str | None = None
        self._due = time.monotonic() + (DEFAULT_PERIOD if period is None else period)

    @classmethod
    def beside(
        cls, output: str | os.PathLike[str], resume: bool, period: float | None
    ) -> "Checkpoint":
        return cls(os.fspath(output).rstrip("/" + os.sep) + ".checkpoint", resume, period)

    def begin(self, identity: Mapping[str, Any], *, expected: bool = True) -> Estimate | None:
        """Name the run by its settings and its `data`. When resuming, return the saved point."""
        self._identity = plain(dict(identity), strict=True)
        if not self.resume:
            return None
        if self.path is None or container.kind_of(self.path) is None:
            if expected:
                warn(f"there is no checkpoint at {self.path}, so the fit starts from the beginning")
            return None
        saved = container.open_container(self.path, KIND, VERSION)
        check_same(self.path, saved.attrs["identity"], identity)
        self.state, self._ours = saved.attrs["state"], saved.fingerprint
        arrays = {name: saved.read_array(name) for name in _ARRAYS if saved.has(name)}
        return Estimate(lam=saved.attrs["lam"], mean=saved.attrs["mean"], **arrays)

    def due(self) -> bool:
        return self.path is not None and time.monotonic() >= self._due

    def save(self, estimate: Estimate) -> None:
        if self.path is None:
            return
        start = time.monotonic()
        with container.create(self.path, KIND, VERSION) as writer:
            state = plain(self.state, strict=True)
            writer.attrs.update(identity=self._identity, state=state)
            writer.attrs.update(lam=float(estimate.lam), mean=float(estimate.mean))
            for name, array in estimate.arrays().items():
                writer.write_array(name, array)
        self._ours, now = writer.fingerprint(), time.monotonic()
        patient = max(DEFAULT_PERIOD, (now - start) / MOST_OVERHEAD)
        self._due = now + (patient if self._period is None else self._period)

    def discard(self) -> None:
        """The result is safe. Remove the checkpoint, unless another run wrote it."""
        if self._ours is None or self.path is None or container.kind_of(self.path) != KIND:
            return
        if container.open_container(self.path, KIND, VERSION).fingerprint == self._ours:
            container.remove(self.path, KIND)
