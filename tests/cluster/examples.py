"""The three kinds of fit that every set-up must serve, and Dask DataFrames of their data."""

from functools import cache
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import bigtrace
from tests.faults.examples import planted

PARTITIONS = 16
KINDS = ("no flags", "features", "implicit")


def ratings(kind="no flags"):
    frame = planted(40, 16).to_pandas()
    return frame.assign(value=np.ceil(frame.value.abs())) if kind == "implicit" else frame


def settings(kind, folder):
    """Keywords for `fit`. The features are a file, and describe two rows that have no entries."""
    if kind != "features":
        return {"implicit": True, "lam": 6} if kind == "implicit" else {}
    ages = np.random.default_rng(0).normal(size=42)
    pd.DataFrame({"row": range(42), "age": ages}).to_csv(folder / "rows.csv", index=False)
    return {"row_features": folder / "rows.csv", "pattern": 0.5, "biases": True, "lam": 8}


@cache
def _local(kind, folder):
    return bigtrace.fit(ratings(kind), **settings(kind, folder))


def assert_the_local_optimum(model, kind, folder):
    reference = _local(kind, folder)
    assert model.certificate.optimal and model.rank == reference.rank > 0
    assert model.chosen == pytest.approx(reference.chosen) and model.shape == reference.shape
    assert model.certificate.objective == pytest.approx(reference.certificate.objective, rel=1e-4)
    rows, cols = ratings(kind).row, ratings(kind).col
    assert model.predict(rows, cols) == pytest.approx(reference.predict(rows, cols), abs=0.02)
    lists = model.recommend(np.arange(40), 16).to_pandas()
    assert len(lists) == 40 * 16 - len(rows)  # The model knows what each row has seen.


def _read(part, number, log):
    with open(log, "a") as file:
        file.write(f"{number}\n")
    return part


def logged_frame(frame, log):
    """The frame in partitions, each of which adds a line to `log` whenever it is read."""
    parts = [frame.iloc[rows] for rows in np.array_split(np.arange(len(frame)), PARTITIONS)]
    return dd.from_map(_read, parts, range(PARTITIONS), log=str(log), meta=frame.iloc[:0])


def reads(log):
    return len(Path(log).read_text().split())


def long_tasks(dask_scheduler):
    """For each worker, the kinds of task that the dashboard shows it running."""
    workers = dask_scheduler.workers.values()
    return [sorted(task.prefix.name for task in worker.processing) for worker in workers]


class Watcher:
    """A `progress` function that looks at the scheduler while the solver runs."""

    def __init__(self, client):
        self._client, self.seen = client, []

    def __call__(self, line):
        if "rank" in line and not any(len(tasks) == 2 and all(tasks) for tasks in self.seen):
            self.seen.append(self._client.run_on_scheduler(long_tasks))
