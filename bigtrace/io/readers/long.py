"""Tables with one entry on each line."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bigtrace.arrays import to_numpy
from bigtrace.io.readers import totals
from bigtrace.io.readers.account import Account
from bigtrace.io.readers.infer.roles import Roles
from bigtrace.io.readers.labels import IdReader
from bigtrace.io.readers.numbers import NumberReader
from bigtrace.io.readers.options import ReadOptions
from bigtrace.io.readers.table import Batch, Piece, Table, shorten
from bigtrace.io.readers.times import read_times

NEGATIVE_COUNT = "is negative, which a count of implicit feedback cannot be"


def blank_cells(cells: pa.Array) -> np.ndarray:
    if cells.type != pa.string():
        return to_numpy(cells.is_null(nan_is_null=True))
    return to_numpy(pc.binary_length(pc.utf8_trim_whitespace(cells))) == 0


def read_long(
    table: Table, roles: Roles, options: ReadOptions, account: Account, counts: bool = False
) -> Iterator[Batch]:
    """The table's entries. Among `counts`, zero is no entry and a negative one is a bad row."""
    reader = _LongReader(table, roles, options, account, counts)
    others = [at for role, at in roles.items() if role not in ("row", "col")]
    for piece in table.pieces([roles["row"], roles["col"]], others):
        batch = reader.read(piece)
        if len(batch):
            yield batch
    account.note("decimal commas" if reader.numbers.mark == "," else "")


class _LongReader:
    def __init__(
        self, table: Table, roles: Roles, options: ReadOptions, account: Account, counts: bool
    ) -> None:
        self._table, self._roles, self._account, self._counts = table, roles, account, counts
        self.numbers = NumberReader(table.name, options, table.continental)
        # A sentinel such as 0 or 99 stands for a missing value, but is an ordinary weight.
        plain = ReadOptions(decimal=options.decimal)
        self._weights = NumberReader(table.name, plain, table.continental)
        self._totals = totals.Totals()
        self._ids = {
            side: IdReader(f"{table.name}, {table.title(roles[side])}", table.written)
            for side in ("row", "col")
        }

    def read(self, piece: Piece) -> Batch:
        cells = {role: piece.column(at) for role, at in self._roles.items()}
        parsed = {role: piece.parsed.get(at) for role, at in self._roles.items()}
        reasons: dict[int, str] = {}

        def fault(mask: np.ndarray | None, role: str, reason: str) -> None:
            for row in [] if mask is None else np.flatnonzero(mask).tolist():
                if row not in reasons:
                    reasons[row] = reason.replace("{}", shorten(str(cells[role][row]), 40))

        ids, empty = {}, None
        for side, word in (("row", "row"), ("col", "column")):
            ids[side], faults = self._ids[side].read(cells[side], parsed[side])
            if "is missing" in faults and empty is None:
                # Spreadsheets leave rows of bare delimiters.
                empty = np.logical_and.reduce([blank_cells(c) for c in cells.values()])
            for reason, mask in faults.items():
                fault(mask if empty is None else mask & ~empty, side, f"the {word} id {reason}")
        keep = np.ones(len(piece), bool) if empty is None else ~empty

        values = weights = times = None
        observed = keep
        if "value" in cells:
            values, bad = self.numbers.read(cells["value"], parsed["value"])
            fault(bad, "value", "the value {} is not a number")
            if self._counts:
                fault(values < 0, "value", f"the value {{}} {NEGATIVE_COUNT}")
            if self._table.written:
                reasons |= dict.fromkeys(self._totals.find([*ids.values()], values), totals.FAULT)
            finite = np.isfinite(values)
            if not finite.all():
                fault(np.isinf(values), "value", "the value {} is infinite")
                observed = keep & finite
            if self._counts:
                observed = observed & (values != 0)
        counted = observed
        if "weight" in cells:
            self._weights.mark = self._weights.mark or self.numbers.mark
            weights, bad = self._weights.read(cells["weight"], parsed["weight"])
            fault(bad, "weight", "the weight {} is not a number")
            fault(weights < 0, "weight", "the weight {} is negative")
            wrong = np.isinf(weights) | (np.isnan(weights) & observed)
            fault(wrong, "weight", "the weight {} is not a finite number")
            counted = observed & (weights != 0)
        if "time" in cells:
            times, bad = read_times(cells["time"])
            fault(bad & counted, "time", "the time {} is not a number or a date like 2024-01-31")

        self._account.reject(self._table, piece, reasons)
        if reasons:
            good = np.ones(len(piece), bool)
            good[list(reasons)] = False
            keep, observed, counted = keep & good, observed & good, counted & good
        sizes = [int(np.count_nonzero(mask)) for mask in (keep, observed, counted)]
        self._account.unobserved += sizes[0] - sizes[1]
        self._account.zero_weights += sizes[1] - sizes[2]
        if sizes[2] == len(piece):
            return Batch(ids["row"], ids["col"], values, weights, times)
        rows, cols = (self._ids[side].only(counted) for side in ids)
        return Batch(
            rows, cols, *(a if a is None else a[counted] for a in (values, weights, times))
        )
