"""A distributed ingest gives the store that a local one does."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import bigtrace
from bigtrace.cluster import ingest, shuffle
from bigtrace.errors import InputError
from bigtrace.store import build
from tests.model.examples import entries_of


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    """Several rounds of dealing, and chunks that cross buckets."""
    monkeypatch.setattr(ingest, "BUCKET_LENGTH", 90)
    monkeypatch.setattr(shuffle, "FAN", 3)
    monkeypatch.setattr(build, "CHUNK_LENGTH", 130)


def log(rows=40, cols=25, length=500):
    """Entries with many repeated pairs."""
    rng = np.random.default_rng(0)
    ids = {"user": rng.integers(rows, size=length), "item": rng.zipf(1.3, length) % cols}
    return pd.DataFrame({**ids, "rating": rng.integers(1, 6, length) / 1})


def files_of(frame, folder, count=3, suffix="csv"):
    folder.mkdir(exist_ok=True)
    for k, rows in enumerate(np.array_split(np.arange(len(frame)), count)):
        getattr(frame.iloc[rows], f"to_{suffix}")(folder / f"part-{k}.{suffix}", index=False)
    return folder


def assert_same_store(ours, theirs):
    assert ours.fingerprint == theirs.fingerprint and entries_of(ours) == entries_of(theirs)
    facts = ("duplicates", "duplicates_rule", "value_range", "valueless")
    assert [ours.info()[key] for key in facts] == [theirs.info()[key] for key in facts]
    assert "on the cluster" in ours.describe()


CASES = {
    "last": (log(), {}),
    "first, transposed": (log(12, 60), {"duplicates": "first"}),
    "weighted mean": (log().assign(weight=np.arange(1, 501) / 7), {"duplicates": "mean"}),
    "text events": (log()[["user", "item"]].astype(str).add("x"), {}),
    "counts with zeros": (log().assign(rating=np.arange(500) % 3), {"implicit": True}),
    "a named index": (log().set_index("user").sort_index(kind="stable"), {}),
}


@pytest.mark.parametrize("case", CASES)
def test_a_frame_gives_the_same_store(client, case):
    frame, options = CASES[case]
    ours = bigtrace.ingest(dd.from_pandas(frame, npartitions=4), client=client, **options)
    assert ours.location.startswith("dask://")
    assert_same_store(ours, bigtrace.ingest(frame, **options))


def test_empty_partitions_and_outputs_that_the_workers_have_or_lack(client, private, tmp_path):
    frame = dd.from_pandas(log().assign(line=range(500)), npartitions=5)
    frame = frame[frame.line >= 150].drop(columns="line")
    for folder in (tmp_path, private):
        ours = bigtrace.ingest(frame, folder / "store.zarr", client=client)
        assert_same_store(bigtrace.open_store(ours.location), bigtrace.ingest(log()[150:]))


def test_files_are_read_as_one_stream_would(cli, client, tmp_path):
    folder = files_of(log(), tmp_path / "parts")
    (folder / "part-3.csv").write_text("ann,7,2\nbo,x,oops\n5,7,0.1\n")
    words = ["ingest", "parts", "--scheduler", client.scheduler.address, "-o", "ours"]
    refusal = cli(*words).err
    assert "part-3.csv, line 2" in refusal and "--skip-bad-rows" in refusal
    outcome = cli(*words, "--skip-bad-rows", "--json")
    assert outcome.json["source"]["files"] == 4 and "Skipped 1 bad row" in outcome.err
    assert "bo,x,oops" in (tmp_path / "bigtrace-bad-rows.csv").read_text()
    assert cli("ingest", "parts", "--skip-bad-rows", "-o", "theirs").code == 0
    assert_same_store(bigtrace.open_store("ours"), bigtrace.open_store("theirs"))


def test_what_the_workers_cannot_divide_is_read_here(client, private, tmp_path):
    wide = pd.DataFrame(np.arange(1.0, 61).reshape(6, 10) / 7, columns=list("abcdefghij"))
    sources = files_of(log(), private / "parts"), files_of(wide, tmp_path / "wide")
    for source in (*sources, dd.from_pandas(wide, npartitions=2)):
        ours = bigtrace.ingest(source, client=client)
        assert ours.location is None and ours.fingerprint == bigtrace.ingest(source).fingerprint


def test_faults_in_the_data_are_named(client, tmp_path):
    frame = dd.from_pandas(log(), npartitions=2)
    with pytest.raises(InputError, match=r"row \d+, column \d+ appears \d+ times; duplicates="):
        bigtrace.ingest(frame, duplicates="error", client=client)
    with pytest.raises(InputError, match=r"partition 0: .*negative"):
        bigtrace.ingest(frame.assign(rating=-frame.rating), implicit=True, client=client)
    with pytest.raises(InputError, match="no observed entries"):
        bigtrace.ingest(frame[frame.rating > 9], client=client)
    log().assign(weight=1.5).to_csv(files_of(log(), tmp_path) / "part-3.csv", index=False)
    with pytest.raises(InputError, match="some of the files have a weight column"):
        bigtrace.ingest(tmp_path, client=client)


def test_the_entries_do_not_pass_through_the_client(client, tmp_path, monkeypatch):
    monkeypatch.undo()
    rows, cols = np.divmod(np.arange(250_000), 500)
    frame = pd.DataFrame({"row": rows, "col": cols, "value": rows / 7})
    folder, before = files_of(frame, tmp_path / "parts", 2, "parquet"), client.tunnel.received
    for output in (None, tmp_path / "store.zarr"):
        assert bigtrace.ingest(folder, output, client=client).entries == len(frame)
    assert client.tunnel.received - before < len(frame)
