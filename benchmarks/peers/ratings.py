"""The real data sets, read without bigtrace and numbered from 0, so every solver gets the same."""

import argparse
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.sparse import coo_matrix

# The names that each set may have in a folder given to --data, in order of preference.
FILES = {
    "MovieLens 100K": ["ml-100k-train.csv"],
    "MovieLens 1M": ["ml-1m-train.csv"],
    "ml-latest-small": ["ml-latest-small.csv", "ml-latest-small/ratings.csv"],
    "MovieTweetings": ["movietweetings.dat", "movietweetings/ratings.dat"],
}
QUICK_ENTRIES = 8000


class Unavailable(Exception):
    """A data set or a peer is not on this machine. The message says which."""


@dataclass(frozen=True)
class Ratings:
    """Entries by position. In a test part, −1 is an id that the training part does not have."""

    rows: np.ndarray
    cols: np.ndarray
    values: np.ndarray
    shape: tuple[int, int]

    def matrix(self) -> coo_matrix:
        return coo_matrix((self.values, (self.rows, self.cols)), self.shape)

    def table(self) -> pd.DataFrame:
        return pd.DataFrame({"row": self.rows, "col": self.cols, "value": self.values})


def add_data_flag(flags: argparse.ArgumentParser) -> None:
    names = ", ".join(" or ".join(names) for names in FILES.values())
    text = f"folders that hold {names}, and the -test.csv of each -train.csv"
    flags.add_argument("--data", type=Path, nargs="+", default=[], metavar="DIR", help=text)


def find(folders: Sequence[Path], names: Sequence[str]) -> Path:
    for name in names:
        for folder in folders:
            if (folder / name).is_file():
                return folder / name
    raise Unavailable(f"--data holds no {' or '.join(names)}")


def read(path: Path, quick: bool) -> tuple[pd.DataFrame, pd.DataFrame | None]:
    """The entries, and those of the test file that goes with them, if there is one."""
    train, test = _table(path), path.with_name(path.name.replace("-train.", "-test."))
    if quick:
        train = train.sort_values("row", kind="stable")[:QUICK_ENTRIES]
    return train, _table(test) if test != path and test.is_file() else None


def _table(path: Path) -> pd.DataFrame:
    if path.suffix == ".dat":
        table = pd.read_csv(path, sep=":", header=None, usecols=[0, 2, 4])
    else:
        table = pd.read_csv(path, usecols=[0, 1, 2])
    return table.set_axis(["row", "col", "value"], axis=1)


def hold_out(table: pd.DataFrame, share: float, seed: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    held = np.random.default_rng(seed).random(len(table)) < share
    return table[~held], table[held]


def numbered(train: pd.DataFrame, test: pd.DataFrame | None) -> tuple[Ratings, Ratings | None]:
    sides = {side: pd.Index(np.unique(train[side])) for side in ("row", "col")}

    def part(table: pd.DataFrame) -> Ratings:
        rows, cols = (ids.get_indexer(table[side]).astype(np.int32) for side, ids in sides.items())
        shape = len(sides["row"]), len(sides["col"])
        return Ratings(rows, cols, table["value"].to_numpy(float), shape)

    return part(train), None if test is None else part(test)
