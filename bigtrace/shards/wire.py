"""Messages between a fit and its workers: a pickle, and its arrays as frames of their own."""

import pickle
from collections.abc import Sequence
from typing import Any

import cloudpickle
import numpy as np
from distributed.protocol import Serialized

from bigtrace.kernels import layout

# The name of our handler on a worker.
OPERATION = "bigtrace"

Frames = Sequence[Any]


def pack(message: Any) -> Frames:
    """The frames refer to the message's arrays, which must not change until they are sent."""
    buffers: list[pickle.PickleBuffer] = []
    head = cloudpickle.dumps(message, 5, buffers.append)
    return [memoryview(head), *(buffer.raw() for buffer in buffers)]


def unpack(frames: Frames) -> Any:
    """The arrays are copies, aligned for the kernels once and not by each shard."""
    buffers = []
    for frame in frames[1:]:
        data = np.frombuffer(frame, np.uint8)
        buffers.append(layout.empty(1, len(data), np.uint8)[0])
        buffers[-1][:] = data
    return pickle.loads(frames[0], buffers=buffers)


def size(frames: Frames) -> int:
    return sum(memoryview(frame).nbytes for frame in frames)


def take_over(comm: Any) -> None:
    """From here on the connection carries frames, which Dask need not look into."""
    comm.deserialize = comm.allow_offload = False


async def send(comm: Any, frames: Frames) -> None:
    await comm.write({"frames": Serialized({}, list(frames))})


async def receive(comm: Any) -> Frames:
    return (await comm.read())["frames"].frames
