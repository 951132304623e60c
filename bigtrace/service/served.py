"""A model made ready to answer requests."""

import re
from datetime import UTC, datetime
from typing import Any

import numpy as np

from bigtrace.errors import InputError, StorageError
from bigtrace.io.container.manifest import PathLike
from bigtrace.model import Model, PathResult, load
from bigtrace.model.candidates import allowed_mask
from bigtrace.report.page import base_name, read_labels, report_html

# Relative, so that they also work behind a proxy that adds a prefix.
LINKS = {"Try the API": "docs", "OpenAPI description": "openapi.json"}
_INTEGER = re.compile(r"0|[1-9][0-9]{0,17}")


class Served:
    """A model that no longer depends on its folder, with its report."""

    def __init__(self, model: Model, name: str, labels: Any = None) -> None:
        model._detach()
        labels = read_labels(model, labels)
        self.model, self.labels = model, labels
        self.report = report_html(model, name, labels=labels, links=LINKS).encode()
        self.loaded_at = datetime.now(UTC).isoformat(timespec="milliseconds")
        self._col_ids = model.col_map.arrow.to_pylist()
        self._titles = None if labels is None else labels.of(model.col_map.arrow).to_pylist()
        # Build the indexes now, so that no request waits for them. The report has built similar's.
        self.recommend(str(model.row_map.arrow[0].as_py()), top=1)

    def recommend(
        self,
        row: str,
        *,
        top: int,
        include_seen: bool = False,
        clip: bool | None = None,
        **candidates: Any,
    ) -> list[dict[str, Any]] | None:
        """`Model.recommend` without its Arrow table, which costs more than one row's ranking.

        `candidates` are only, exclude and min_count. None means that the row is unknown.
        """
        model = self.model
        # 5 and "5" are the same id, and the number is found several times faster.
        rows = model.row_map.find(int(row) if _INTEGER.fullmatch(row) else row)
        if rows[0] < 0:
            return None
        seen = None if include_seen else model._seen()
        allowed = allowed_mask(model.col_map, model.col_counts, **candidates)
        best, scores, filled = model._scorer.top(rows, top, seen, clip, allowed)
        pairs = list(zip(best[filled].tolist(), scores[filled].tolist(), strict=True))
        ids, titles = self._col_ids, self._titles
        if titles is None:
            return [{"col": ids[col], "score": score} for col, score in pairs]
        return [{"col": ids[col], "score": score, "label": titles[col]} for col, score in pairs]


def read(path: PathLike, labels: Any = None, *, finished_only: bool = False) -> Served:
    """Read and check all of a model, so that no request meets a fault or a first-use delay."""
    model = load(path)
    if isinstance(model, PathResult):
        if finished_only and model.stop_reason is None:
            raise InputError(f"the path at {path} has not finished")
        model = model.model()
    if not isinstance(model, Model):
        raise InputError(
            f"{path} is a regression model, and the service answers only for completion models; "
            "use bigtrace.load(...).predict in Python"
        )
    arrays = (model.U, model.s, model.V, model.row_bias, model.col_bias)
    if not all(np.isfinite(array).all() for array in arrays if array is not None):
        raise StorageError(f"{path} is damaged: its factors are not finite")
    return Served(model, base_name(path), labels)
