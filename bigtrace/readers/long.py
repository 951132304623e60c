"""Tables with one entry on each line."""

import re
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bigtrace.arrays import to_arrow, to_numpy
from bigtrace.readers.account import Account
from bigtrace.readers.labels import IdReader
from bigtrace.readers.numbers import NumberReader
from bigtrace.readers.options import ReadOptions
from bigtrace.readers.roles import Roles
from bigtrace.readers.table import Batch, Piece, Table, shorten
from bigtrace.readers.times import read_times

_TOTALS = re.compile(r"(?:Grand |GRAND )?(?:Totals?|TOTALS?|Sum|SUM):?|Grand total")
TOTALS_FAULT = "the last row holds totals"


def with_totals(table: Table, pieces: Iterator[Piece], at: int) -> Iterator[tuple[Piece, int]]:
    """Each piece, and the row of totals that ends a written table in it, or -1."""
    piece = next(pieces, None)
    while piece is not None:
        # Lines that are not rows come before anything that the next piece may raise.
        if piece.broken or not table.written:
            yield piece, -1
            piece = next(pieces, None)
            continue
        following, totals = next(pieces, None), -1
        if following is None:
            column = piece.column(at)
            tail = [cell.strip() for cell in column[-50:].to_pylist()]
            while tail and not tail[-1]:
                tail.pop()
            if tail and _TOTALS.fullmatch(tail[-1]) and tail.count(tail[-1]) == 1:
                totals = max(len(column) - 50, 0) + len(tail) - 1
        yield piece, totals
        piece = following


def blank_cells(cells: pa.Array) -> np.ndarray:
    if cells.type != pa.string():
        return to_numpy(cells.is_null(nan_is_null=True))
    return to_numpy(pc.binary_length(pc.utf8_trim_whitespace(cells))) == 0


def read_long(
    table: Table, roles: Roles, options: ReadOptions, account: Account
) -> Iterator[Batch]:
    reader = _LongReader(table, roles, options, account)
    others = [at for role, at in roles.items() if role not in ("row", "col")]
    sides = [roles["row"], roles["col"]]
    for piece, totals in with_totals(table, table.pieces(sides, others), min(sides)):
        batch = reader.read(piece, totals)
        if len(batch):
            yield batch
    account.note("decimal commas" if reader.numbers.mark == "," else "")


class _LongReader:
    def __init__(self, table: Table, roles: Roles, options: ReadOptions, account: Account) -> None:
        self._table, self._roles, self._account = table, roles, account
        self.numbers = NumberReader(table.name, options, table.continental)
        # A sentinel such as 0 or 99 stands for a missing value, but is an ordinary weight.
        plain = ReadOptions(decimal=options.decimal)
        self._weights = NumberReader(table.name, plain, table.continental)
        self._ids = {
            side: IdReader(f"{table.name}, {table.title(roles[side])}", table.written)
            for side in ("row", "col")
        }

    def read(self, piece: Piece, totals: int) -> Batch:
        cells = {role: piece.column(at) for role, at in self._roles.items()}
        parsed = {role: piece.parsed.get(at) for role, at in self._roles.items()}
        reasons = {totals: TOTALS_FAULT} if totals >= 0 else {}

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
            finite = np.isfinite(values)
            if not finite.all():
                fault(np.isinf(values), "value", "the value {} is infinite")
                observed = keep & finite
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
        rows, cols = (self._kept(side, ids[side], cells[side], counted) for side in ids)
        return Batch(
            rows, cols, *(a if a is None else a[counted] for a in (values, weights, times))
        )

    def _kept(self, side: str, ids: pa.Array, cells: pa.Array, keep: np.ndarray) -> pa.Array:
        """A word in a row that is left out must not turn a column of integers into text."""
        mask = to_arrow(keep)
        if ids.type == pa.int64():
            return ids.filter(mask)
        return self._ids[side].read(cells.filter(mask))[0]
