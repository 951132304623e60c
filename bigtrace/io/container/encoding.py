"""Turning arrays into the files of Zarr 3: uncompressed, little-endian, and cut along one axis.

zarr encodes whatever goes to an object store. A local folder is written without it, since its
chunks are only the arrays' own bytes, and importing zarr takes longer than a small command does.
The tests hold the two to the same result.
"""

import json
from typing import Any, Protocol

import numpy as np

from bigtrace.io.container.manifest import METADATA, chunk_file

Shape = tuple[int, ...]


class Encoding(Protocol):
    """`length` is the number of rows in a chunk."""

    def metadata(self, dtype: np.dtype, shape: Shape, length: int) -> memoryview: ...

    def chunk(self, rows: np.ndarray, length: int) -> memoryview: ...


def _chunk_shape(shape: Shape, length: int) -> Shape:
    return (length, *(max(1, size) for size in shape[1:]))[: len(shape)]


class ZarrEncoding:
    def metadata(self, dtype: np.dtype, shape: Shape, length: int) -> memoryview:
        return memoryview(self._array(dtype, shape, length)[1][METADATA].to_bytes())

    def chunk(self, rows: np.ndarray, length: int) -> memoryview:
        array, files = self._array(rows.dtype, rows.shape, length)
        array[...] = rows
        return memoryview(files[chunk_file("", 0, rows.ndim).lstrip("/")].as_numpy_array())

    def _array(self, dtype: np.dtype, shape: Shape, length: int) -> tuple[Any, dict[str, Any]]:
        """An array in memory, and its files. The container needs their checksums first."""
        import zarr
        from zarr.codecs import BytesCodec

        files: dict[str, Any] = {}
        array = zarr.create_array(
            zarr.storage.MemoryStore(files),
            shape=shape,
            dtype=dtype.name,
            chunks=_chunk_shape(shape, length),
            compressors=None,
            serializer=BytesCodec(endian="little"),
            fill_value=dtype.type(0).item(),
            chunk_key_encoding={"name": "default", "configuration": {"separator": "."}},
            zarr_format=3,
            config={"write_empty_chunks": True},
        )
        return array, files


class DirectEncoding:
    def metadata(self, dtype: np.dtype, shape: Shape, length: int) -> memoryview:
        grid = {"name": "regular", "configuration": {"chunk_shape": _chunk_shape(shape, length)}}
        metadata = {
            "zarr_format": 3,
            "node_type": "array",
            "shape": shape,
            "data_type": dtype.name,
            "chunk_grid": grid,
            "chunk_key_encoding": {"name": "default", "configuration": {"separator": "."}},
            "fill_value": dtype.type(0).item(),
            "codecs": [{"name": "bytes", "configuration": {"endian": "little"}}],
            "attributes": {},
        }
        return memoryview(json.dumps(metadata).encode())

    def chunk(self, rows: np.ndarray, length: int) -> memoryview:
        if len(rows) < length:  # Zarr wants the last chunk as large as the others.
            padding = np.zeros((length - len(rows), *rows.shape[1:]), rows.dtype)
            rows = np.concatenate([rows, padding])
        rows = np.ascontiguousarray(rows, rows.dtype.newbyteorder("<"))
        return rows.reshape(-1).view(np.uint8).data
