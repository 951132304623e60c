"""The whole job on made-up ratings, in a folder of its own."""

import hashlib
import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

import bigtrace
from bigtrace.errors import InputError
from bigtrace.io.container.manifest import METADATA, failing_as
from bigtrace.io.writers import atomic_file, table_writer
from bigtrace.report import write_report
from bigtrace.store.tables import table_of

# Large enough for the tastes to be learnt, and small enough to choose settings in seconds.
USERS, ITEMS, TYPICAL_RATINGS = 1000, 200, 45
TASTES = np.array([0.6, 0.45, 0.35, 0.25])
NOISE = 0.5
TEST_SHARE = 0.1
INTERVAL = 0.9

# The store and the model have the default names, so commands run in the folder need no flags.
STORE, MODEL = "bigtrace-store.zarr", "bigtrace-model.zarr"
RATINGS, TEST, REPORT = "ratings.csv", "test.csv", "report.html"
PREDICTIONS, RECOMMENDATIONS = "predictions.csv", "recommendations.csv"
OUTPUTS = (RATINGS, TEST, STORE, MODEL, PREDICTIONS, RECOMMENDATIONS, REPORT)
# Holds a checksum of each output, so that a later run replaces only what it wrote itself.
RECORD = ".bigtrace-demo.json"
RECORD_VERSION = 1


def make_ratings() -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """Training and test columns: stars from a few tastes, biases and noise, unevenly observed."""
    rng = np.random.default_rng(0)
    tastes = (rng.standard_normal((USERS, len(TASTES))) * TASTES) @ rng.standard_normal(
        (len(TASTES), ITEMS)
    )
    scores = 3.4 + rng.normal(0, 0.35, (USERS, 1)) + rng.normal(0, 0.45, ITEMS) + tastes
    stars = np.rint(scores + rng.normal(0, NOISE, scores.shape)).clip(1, 5).astype(np.int64)
    chance = rng.lognormal(0, 0.6, (USERS, 1)) * rng.lognormal(0, 0.8, ITEMS)
    users, items = np.nonzero(
        rng.random(stars.shape) < chance / chance.mean() * TYPICAL_RATINGS / ITEMS
    )
    columns = {"user": users + 1, "item": items + 1, "rating": stars[users, items]}
    held = rng.random(len(users)) < TEST_SHARE
    # The first rating of each user and of each item trains, so the test has no unknown ids.
    for ids in (users, items):
        held[np.unique(ids, return_index=True)[1]] = False
    train, test = ({name: c[part] for name, c in columns.items()} for part in (~held, held))
    return train, test


def _write(path: Path, table: pa.Table) -> None:
    with table_writer(path) as writer:
        writer.write(table)


def _checksum(path: Path) -> str | None:
    """A store's or a model's manifest stands for all of its files."""
    with suppress(OSError):
        data = (path / METADATA if path.is_dir() else path).read_bytes()
        return None if path.is_symlink() else hashlib.sha256(data).hexdigest()
    return None


@contextmanager
def claimed(folder: Path) -> Iterator[None]:
    """Refuse a folder in which an output would replace anything but the demo's own, unchanged."""
    remedy = "it was left untouched, so move it or choose another folder with -o"
    if folder.is_symlink() or folder.exists():
        if not folder.is_dir():
            raise InputError(f"{folder} exists and is not a folder; {remedy}")
        ours = _read_record(folder)
        if ours is None and any(folder.iterdir()):
            raise InputError(f"{folder} exists and the demo did not make it; {remedy}")
        for path in (folder / name for name in OUTPUTS):
            if (path.is_symlink() or path.exists()) and (
                (ours or {}).get(path.name, "") != _checksum(path)
            ):
                raise InputError(f"{path} is not as the demo left it; {remedy}")
    with failing_as(f"make the folder {folder} (choose another with -o)"):
        folder.mkdir(parents=True, exist_ok=True)
    try:
        yield
    finally:
        sums = {name: found for name in OUTPUTS if (found := _checksum(folder / name))}
        with atomic_file(folder / RECORD) as file:
            file.write(json.dumps({"version": RECORD_VERSION, "files": sums}).encode())


def _read_record(folder: Path) -> dict[str, str] | None:
    with suppress(OSError, ValueError, KeyError, TypeError):
        record = json.loads((folder / RECORD).read_bytes())
        return dict(record["files"]) if record["version"] == RECORD_VERSION else None
    return None


def run_demo(folder: Path, say: Callable[[Any], None], progress: bool) -> dict[str, Any]:
    """Narrate each step under the command that does the same, and return the results.

    `say` is given text, the model and its evaluation, to show as their own commands do.
    """

    def step(command: str) -> None:
        say(f"\n$ bigtrace {command}")

    with claimed(folder):
        train, test = make_ratings()
        _write(folder / RATINGS, table_of(**train))
        _write(folder / TEST, table_of(**test))
        say(
            f"Made up {len(train['user']):,} ratings of {ITEMS:,} items by {USERS:,} users, and "
            f"held out {len(test['user']):,} more to test on.\n"
            f"Each step can be repeated in {folder}."
        )

        step(f"ingest {RATINGS}")
        store = bigtrace.ingest(folder / RATINGS, folder / STORE, progress=progress)
        say(store.describe())

        step("fit")
        model = bigtrace.fit(store, progress=progress)
        model.save(folder / MODEL)
        say(model)

        step(f"evaluate {TEST}")
        errors = model.evaluate(folder / TEST)
        say(errors)

        step(f"predict {TEST} --interval {INTERVAL} -o {PREDICTIONS}")
        predicted = model.predict(test["user"], test["item"], interval=INTERVAL)
        _write(folder / PREDICTIONS, predicted)
        guess, low, high = (predicted[name].to_numpy() for name in ("prediction", "low", "high"))
        user, item, rating = (column[0] for column in test.values())
        covered = np.mean((low <= test["rating"]) & (test["rating"] <= high))
        say(
            f"User {user} gave item {item} a {rating}. The model predicts {guess[0]:.2f}, "
            f"between {low[0]:.2f} and {high[0]:.2f}.\n"
            f"The {INTERVAL:.0%} intervals hold {covered:.1%} of the test ratings."
        )

        step(f"recommend 1 2 3 --top 5 -o {RECOMMENDATIONS}")
        best = model.recommend([1, 2, 3], top=5)
        _write(folder / RECOMMENDATIONS, best)
        say(f"The best new items for user 1: {', '.join(map(str, best['col'].to_pylist()[:5]))}.")

        step(f"report --test {TEST} -o {REPORT}")
        write_report(model, folder / REPORT, test=folder / TEST, name=MODEL)
    paths = {"folder": str(folder), "report": str(folder / REPORT)}
    return {**model.info(), "rmse": errors.rmse, "bias_rmse": errors.bias_rmse, **paths}
