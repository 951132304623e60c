"""A fit's latest point on disk, with the data and the settings that it belongs to."""

import os
import time
from collections.abc import Mapping
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any

from bigtrace.certificate import CUT_SHORT, Certificate
from bigtrace.defaults import CHECKPOINT_PERIOD
from bigtrace.errors import BigtraceError, InputError, StorageError, warn
from bigtrace.fitting.estimate import Estimate
from bigtrace.fitting.options import check_number
from bigtrace.io import container
from bigtrace.model.records import plain
from bigtrace.spelling import option

KIND = "checkpoint"
# Version 2 added the learned features, and changed the log of a search.
VERSION = 2
# At the default period, saving may take no more than this share of the time.
MAX_OVERHEAD = 0.05
_ARRAYS = ("U", "s", "V", "row_bias", "col_bias", "learned")


def _remedy() -> str:
    return f"leave out {option('resume', True)} to start again"


def check_same(place: Any, earlier: Mapping[str, Any], now: Mapping[str, Any]) -> None:
    """Refuse to resume what was begun on other data or with other settings."""
    now = plain(dict(now), strict=True)
    if earlier.get("data") != now.get("data"):
        raise InputError(f"cannot resume {place}: it was made from other data; {_remedy()}")
    changed = [
        f"{name} was {earlier.get(name)!r} and is now {value!r}"
        for name, value in now.items()
        if earlier.get(name) != value
    ]
    if changed:
        raise InputError(f"cannot resume {place}: {', '.join(changed)}; {_remedy()}")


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
        self._failed = False
        self._due = time.monotonic() + (CHECKPOINT_PERIOD if period is None else period)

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
        try:
            arrays = {name: saved.read_array(name) for name in _ARRAYS if saved.has(name)}
        except StorageError as error:
            raise StorageError(f"cannot resume: {error}; {_remedy()}") from error
        self.state = saved.attrs["state"]
        return Estimate(lam=saved.attrs["lam"], mean=saved.attrs["mean"], **arrays)

    def due(self) -> bool:
        return self.path is not None and time.monotonic() >= self._due

    def save(self, estimate: Estimate) -> bool:
        """Say whether it was saved. A full disk only warns: the fit may well outlast it."""
        if self.path is None:
            return False
        start, failed_before = time.monotonic(), self._failed
        try:
            self._write(self.path, estimate)
            self._failed = False
        except StorageError as error:
            self._failed = True
            if not failed_before:
                warn(f"the checkpoint was not saved: {error}")
        now = time.monotonic()
        patient = max(CHECKPOINT_PERIOD, (now - start) / MAX_OVERHEAD)
        self._due = now + (patient if self._period is None else self._period)
        return not self._failed

    def _write(self, path: str | os.PathLike[str], estimate: Estimate) -> None:
        with container.create(path, KIND, VERSION) as writer:
            writer.attrs.update(identity=self._identity, state=plain(self.state, strict=True))
            writer.attrs.update(lam=float(estimate.lam), mean=float(estimate.mean))
            writer.attrs["saved"] = datetime.now(UTC).isoformat(timespec="seconds")
            for name, array in estimate.arrays().items():
                writer.write_array(name, array)

    def finish(self, certificate: Certificate) -> None:
        """The model is safe. Only a fit that was cut short still needs its checkpoint."""
        if certificate.status not in CUT_SHORT:
            self.discard()

    def discard(self) -> None:
        """The result is safe. Remove the checkpoint, unless it is of other data or settings."""
        # Another run may be removing it too, and nothing here is worth failing a finished fit.
        with suppress(BigtraceError):
            if self.path is not None and container.kind_of(self.path) == KIND:
                saved = container.open_container(self.path, KIND, VERSION)
                if saved.attrs["identity"] == self._identity:
                    container.remove(self.path, KIND)


class SavedCheckpoint:
    """What `bigtrace info` says of a checkpoint."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._saved = container.open_container(path, KIND, VERSION)

    def info(self) -> dict[str, Any]:
        attrs = self._saved.attrs
        (rows, rank), (cols, _) = (self._saved.layout(name)[1] for name in "UV")
        settings, state = dict(attrs["identity"]), attrs["state"]
        # In version 1 every dict in the log was a trial.
        logged = sum(isinstance(item, dict) for item in state.get("search", ()))
        return {
            "kind": KIND,
            "saved": attrs["saved"],
            "rows": rows,
            "cols": cols,
            "rank": rank,
            "lam_reached": attrs["lam"],
            "point": state.get("point"),
            "trials": state.get("trials", logged),
            "data": settings.pop("data"),
            "settings": settings,
        }

    def describe(self) -> str:
        info = self.info()
        if info["point"] is not None:
            run = f"a path, at point {info['point']} (counted from 0)"
        elif (lam := info["settings"].get("lam")) is None:
            run = f"a fit that chooses λ, after {info['trials']} trials"
        else:
            run = f"a fit at λ = {lam:g}"
        given = (f"{name} {value}" for name, value in info["settings"].items() if value is not None)
        stage = f" and λ = {info['lam_reached']:.4g}" if info["rank"] else ""
        return (
            f"Checkpoint of {run}, saved {info['saved']}.\n"
            f"{info['rows']:,} rows × {info['cols']:,} columns; it had reached rank "
            f"{info['rank']}{stage}.\nSettings: {', '.join(given)}.\n"
            "It is not a model. To go on, run the same command again with --resume."
        )
