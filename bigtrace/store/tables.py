"""Small helpers for the tables that commands write."""

import os
from collections.abc import Iterable
from typing import Any

import numpy as np
import pyarrow as pa

from bigtrace.arrays import to_arrow
from bigtrace.errors import InputError


def table_of(**columns: np.ndarray | pa.Array | None) -> pa.Table:
    """The columns that are not None. `pa.table` would import pandas."""
    given = {name: column for name, column in columns.items() if column is not None}
    arrays = [to_arrow(c) if isinstance(c, np.ndarray) else c for c in given.values()]
    return pa.Table.from_arrays(arrays, list(given))


def check_not_input(output: Any, inputs: Iterable[Any]) -> None:
    """Refuse to write over a file that is being read."""
    paths = [item for item in inputs if isinstance(item, str | os.PathLike)]
    if output is not None and os.path.isfile(output):
        for path in filter(os.path.isfile, paths):
            if os.path.samefile(path, output):
                raise InputError(f"{output} is also an input; choose another output")
