"""What a model remembers of its training data. The points of a path share one copy."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from bigtrace.ids import IdMap
from bigtrace.model.baseline import ridge_biases
from bigtrace.model.seen import Entries, Seen, by_row, chunked_seen, copy_seen

# Small enough that one row's entries cost about a millisecond to fetch and verify.
SEEN_CHUNK = 2**20


@dataclass(eq=False)
class Training:
    """`entries` is the store while it is still needed; `seen` and `baseline` derive from it."""

    row_map: IdMap
    col_map: IdMap
    row_counts: np.ndarray
    col_counts: np.ndarray
    value_range: tuple[float, float]
    mean: float
    entries: Entries | None = None
    seen: Seen | None = None
    baseline: tuple[np.ndarray, np.ndarray] | None = None

    def baseline_biases(self) -> tuple[np.ndarray, np.ndarray] | None:
        entries = self.entries
        if self.baseline is None and entries is not None and hasattr(entries.chunk(0), "values"):
            self.baseline = ridge_biases(entries, self.mean)
        return self.baseline

    def seen_rows(self) -> Seen | None:
        if self.seen is None and self.entries is not None:
            self.seen = copy_seen(*by_row(self.entries))
        return self.seen

    def detach(self) -> None:
        """Stop depending on the store or the model folder that the entries came from."""
        if getattr(self.entries, "location", "") is None:  # A store in memory cannot go away.
            return
        self.baseline_biases()
        stream = self._stream()
        self.seen, self.entries = stream and copy_seen(*stream), None

    def _stream(self) -> tuple[np.ndarray, np.dtype, Iterator[np.ndarray]] | None:
        if self.seen is not None:
            return self.seen.indptr, self.seen.dtype, self.seen.pieces()
        return None if self.entries is None else by_row(self.entries)

    def write(self, writer: Any) -> None:
        import pyarrow as pa

        writer.write_table("row_ids", pa.Table.from_arrays([self.row_map.arrow], ["id"]))
        writer.write_table("col_ids", pa.Table.from_arrays([self.col_map.arrow], ["id"]))
        writer.write_array("row_counts", self.row_counts)
        writer.write_array("col_counts", self.col_counts)
        facts: dict[str, Any] = {"value_range": list(self.value_range), "mean": self.mean}
        if baseline := self.baseline_biases():
            writer.write_array("baseline_row_bias", baseline[0])
            writer.write_array("baseline_col_bias", baseline[1])
        if stream := self._stream():
            indptr, dtype, pieces = stream
            writer.write_array("seen_indptr", indptr)
            array = writer.start_array("seen_cols", dtype, SEEN_CHUNK)
            for piece in pieces:
                array.append(piece)
            facts["seen"] = {"dtype": dtype.name, "chunk_length": SEEN_CHUNK}
        writer.attrs["training"] = facts

    @classmethod
    def read(cls, container: Any) -> "Training":
        facts, array = container.attrs["training"], container.read_array
        row_map, col_map = (
            IdMap(container.read_table(name).column(0).combine_chunks())
            for name in ("row_ids", "col_ids")
        )
        counts = array("row_counts"), array("col_counts")
        training = cls(row_map, col_map, *counts, tuple(facts["value_range"]), facts["mean"])
        if container.has("baseline_row_bias"):
            training.baseline = array("baseline_row_bias"), array("baseline_col_bias")
        if seen := facts.get("seen"):
            training.seen = chunked_seen(
                array("seen_indptr"),
                np.dtype(seen["dtype"]),
                seen["chunk_length"],
                lambda k: container.chunk("seen_cols", k),
            )
        return training
