import json
import shutil
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet
import pytest
from hypothesis import settings

from bigtrace.cli.main import main
from tests import dense

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")


@dataclass
class Outcome:
    code: int
    out: str
    err: str

    @property
    def json(self):
        assert self.code == 0, self.err
        return json.loads(self.out)


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Run `bigtrace ARGS...` in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*args):
        try:
            code = main([str(arg) for arg in args])
        except SystemExit as stop:
            code = stop.code
        return Outcome(code, *capsys.readouterr())

    return run


@pytest.fixture(scope="session")
def example_files(tmp_path_factory):
    """The files that the examples in the docs and the docstrings read."""
    folder = tmp_path_factory.mktemp("examples")
    Y = np.rint(0.6 * dense.noisy(60, 40, share=0.7, offset=5)).clip(1, 5)
    i, j = np.nonzero(~np.isnan(Y))
    table, held = pa.table({"user": i + 1, "item": j + 1, "rating": Y[i, j]}), (i + 3 * j) % 10 == 5
    pyarrow.parquet.write_table(table.filter(~held), folder / "ratings.parquet")
    items, genres = np.arange(1, 41), ["Action", "Comedy", "Action|Comedy", "Drama"]
    tables = {
        "ratings": table.filter(~held),
        "test": table.filter(held),
        "pairs": table.filter(held),
        "clicks": table.filter(~held & (Y[i, j] > 3)).select(["user", "item"]),
        "items": pa.table(
            {
                "item": items,
                "title": [f"Film {item}" for item in items],
                "genres": genres * 10,
                "year": 1980 + items * 7 % 30,
            }
        ),
    }
    for name, part in tables.items():
        pyarrow.csv.write_csv(part, folder / f"{name}.csv")
    return folder


@pytest.fixture
def example_folder(example_files, tmp_path, monkeypatch):
    """Work in a copy of those files."""
    shutil.copytree(example_files, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
