"""The results of a run, gathered as it goes."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from benchmarks import common
from benchmarks.peers.ratings import Unavailable
from benchmarks.peers.solvers import THREADS, versions


class Sheet:
    def __init__(self, header: Sequence[str]) -> None:
        self._header, self._targets, self._rows = header, [], []
        self.notes: list[str] = []

    def add(self, *cells: Any) -> None:
        self._rows.append(cells)
        print(
            *(f"{c:.3g}" if isinstance(c, float) else c for c in cells), sep="; ", file=sys.stderr
        )

    def target(self, case: str, figure: str, measured: Any, target: str, met: bool | None) -> None:
        """`met` is None if the run cannot tell."""
        verdict = "not shown" if met is None else common.verdict(met)
        self._targets.append((case, figure, measured, target, verdict))

    def at_most(self, case: str, figure: str, measured: float, most: float) -> None:
        self.target(case, figure, measured, f"at most {most:g}", measured <= most)

    @contextmanager
    def skipping(self) -> Iterator[None]:
        """Leave the block if its data or its peer is missing, and say so once."""
        try:
            yield
        except Unavailable as missing:
            if (note := f"Skipped: {missing}.") not in self.notes:
                self.notes.append(note)
                print(note, file=sys.stderr)

    def publish(self, out: Path, name: str, quick: bool, *method: str) -> None:
        tables = [
            common.table(["Case", "Figure", "Measured", "Target", ""], self._targets),
            common.table(self._header, self._rows),
        ]
        warning = ["A quick run, on a part of the data: its figures mean nothing."] * quick
        setting = f"{THREADS} threads; {versions()}."
        common.publish(out, name, *warning, *tables, *method, *self.notes, setting)
