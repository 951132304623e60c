"""A value that is pickled once, however many workers it is sent to or passes through."""

import io
import pickle
import traceback
from collections.abc import Callable
from typing import Any

import cloudpickle
import numpy as np

from bigtrace.errors import BigtraceError, ClusterError
from bigtrace.kernels import layout

Omit = Callable[[Any], bool]


class Parcel:
    """An argument or a result of an actor's method. Dask sends its arrays without a copy.

    The parcel refers to the value's arrays, which must not change until it has been sent. Objects
    for which `omit` is true are left out, and whoever opens the parcel supplies one in their place.
    """

    def __init__(self, value: Any, omit: Omit | None = None) -> None:
        buffers: list[pickle.PickleBuffer] = []
        file, kind = io.BytesIO(), cloudpickle.Pickler if omit is None else _omitting(omit)
        kind(file, 5, buffers.append).dump(value)
        self._head = file.getvalue()
        self._frames = [np.frombuffer(buffer.raw(), np.uint8) for buffer in buffers]
        self.size = len(self._head) + sum(map(len, self._frames))

    def open(self, omitted: Any = None) -> Any:
        """The value. Its arrays are copies, since Dask's own are not aligned for the kernels."""
        buffers = [layout.empty(1, len(frame), np.uint8)[0] for frame in self._frames]
        for buffer, frame in zip(buffers, self._frames, strict=True):
            buffer[:] = frame
        unpickler = _Supplying(io.BytesIO(self._head), buffers=buffers)
        unpickler.omitted = omitted
        return unpickler.load()


class _Supplying(pickle.Unpickler):
    omitted: Any

    def persistent_load(self, pid: Any) -> Any:
        return self.omitted


def _omitting(omit: Omit) -> type:
    class Omitting(cloudpickle.Pickler):
        def persistent_id(self, value: Any) -> str | None:
            return "omitted" if omit(value) else None

    return Omitting


def outcome(function: Callable[..., Any], *args: Any, omit: Omit | None = None) -> Parcel:
    """Call the function. The parcel holds (its result, None), or else (None, its error)."""
    try:
        return Parcel((function(*args), None), omit)
    except (Exception, KeyboardInterrupt) as error:
        return failure(error)


def failure(error: BaseException) -> Parcel:
    """The outcome of a call that raised this error. A bug's traceback travels as a note."""
    if not isinstance(error, BigtraceError) and not hasattr(error, "__notes__"):
        error.add_note("On the worker:\n" + "".join(traceback.format_tb(error.__traceback__)))
    try:
        (parcel := Parcel((None, error))).open()
    except Exception:
        return Parcel((None, ClusterError(f"a worker failed with {error!r}")))
    return parcel


def result_of(parcel: Parcel, omitted: Any = None) -> Any:
    """Return the result in an `outcome`, or raise its error."""
    result, error = parcel.open(omitted)
    if error is not None:
        try:
            raise error
        finally:
            del error  # Or else this frame and the error would keep each other alive.
    return result
