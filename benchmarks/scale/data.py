"""The synthetic ratings, their stores and their measurements, kept from one run to the next."""

import json
import math
from argparse import Namespace
from concurrent.futures import ProcessPoolExecutor
from dataclasses import asdict
from multiprocessing import get_context
from pathlib import Path
from typing import Any

from benchmarks.common import Run, run_command
from data_tools import synthetic

# The share of the full size that --quick takes.
QUICK = 0.0125
LAM_SLOPE, LAM_FLOOR = 711, 16.5


class Data:
    """A `share` of the Netflix Prize's rows. `entries` is at share 1.

    It has all the columns, or without `all_cols` as many as `generate netflix --scale` gives.
    """

    def __init__(
        self,
        args: Namespace,
        share: float = 1.0,
        entries: int = synthetic.NETFLIX_ENTRIES,
        rank: int = 60,
        all_cols: bool = True,
    ) -> None:
        self.share = share * (QUICK if args.quick else 1)
        self.entries, self._rank = round(entries * self.share), rank
        self._cols = synthetic.NETFLIX_COLS if all_cols or self.share == 1 else None
        name = f"entries-{self.entries}-rank-{rank}"
        self.folder = Path(args.work, name if self._cols else f"{name}-scaled")
        self.test, self.model = self.folder / "test.parquet", self.folder / "model.zarr"

    @property
    def train(self) -> Path:
        if not (self.test.exists() and (self.folder / "train.parquet").exists()):
            sizes = {"cols": self._cols, "entries": self.entries, "rank": self._rank}
            synthetic.netflix(self.share, **sizes).write(self.folder, progress=True)
        return self.folder / "train.parquet"

    @property
    def store(self) -> Path:
        if not (self.folder / "store.zarr").exists():
            self.ingest("4GB")
        return self.folder / "store.zarr"

    @property
    def lam(self) -> float:
        """With biases, the λ whose optimum has about 50 of 60 planted components.

        It follows the noise in the busiest column, which grows as the root of the number of rows.
        The two constants are from fits at shares of 0.0125, 0.05 and 0.2.
        """
        return round(LAM_SLOPE * math.sqrt(self.share) + LAM_FLOOR)

    def ingest(self, memory: str) -> Run:
        """Ingest under this budget, unless an earlier run has measured that."""
        name, store = f"ingest-{memory}", self.folder / "store.zarr"
        if not (store.exists() and (run := self.recall(name))):
            run = self.measure(name, "ingest", self.train, "-o", store, "--memory", memory)
        return run

    def fit(self, *flags: Any) -> Run:
        return self.measure("fit", "fit", self.store, "-o", self.model, "--biases", *flags)

    def measure(self, name: str, *words: Any) -> Run:
        run = run_command(*words)
        (self.folder / f"{name}.json").write_text(json.dumps(asdict(run)))
        return run

    def recall(self, name: str) -> Run | None:
        file = self.folder / f"{name}.json"
        return Run(**json.loads(file.read_text())) if file.exists() else None


def in_new_process(job: Any, *args: Any) -> Any:
    """A memory budget counts what its process holds already."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(job, *args).result()
