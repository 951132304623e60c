"""`ingest`, `info`, `export` and `split`."""

import os
from pathlib import Path

from pyarrow import csv

from bigtrace.model import PathWriter
from tests.model.examples import model_of, ratings, store_of


def test_ingest_info_and_export(cli):
    Path("in.csv").write_text("user,item,rating\n2,b,0\n1,a,4\n2,b,3\n1,b,0\n")
    made = cli("ingest", "in.csv", "--duplicates", "mean", "--json").json
    assert [made[key] for key in ("rows", "cols", "entries", "duplicates")] == [2, 2, 3, 1]
    assert cli("info", "--verify", "--json").json["fingerprint"] == made["fingerprint"]
    lines = cli("export", "bigtrace-store.zarr", "-o", "-").out.splitlines()
    assert sorted(lines) == ["1,a,4", "1,b,0", "2,b,1.5", "row,col,value"]
    assert "not a bigtrace store or model" in cli("info", "in.csv").err
    assert "left untouched" in cli("ingest", "in.csv", "-o", "in.csv").err


def test_verify_covers_the_points_of_a_path(cli):
    PathWriter("path.zarr").add(model_of(store_of(ratings())), 0.5)
    assert cli("info", "path.zarr", "--verify", "--json").json["verified"]
    assert cli("export", "path.zarr", "-o", "points.csv").code == 0
    assert csv.read_csv("points.csv")["validation_rmse"].to_pylist() == [0.5]
    os.remove("path.zarr/points/0/U/c.0.0")
    assert "U/c.0.0 is missing" in cli("info", "path.zarr", "--verify").err


def test_split(cli):
    lines = [f"{k % 5},{k},3,2024-01-{20 - k:02}\n" for k in range(20)]
    Path("in.csv").write_text("user,item,rating,timestamp\n" + "".join(lines))
    result = cli("split", "in.csv", "--json").json
    assert (result["train_entries"], result["test_entries"]) == (18, 2)
    assert cli("split", "in.csv", "--time", "--share", 0.2).code == 0
    assert csv.read_csv("bigtrace-test.csv")["col"].to_pylist() == [0, 1, 2, 3]
    result = cli("ingest", "bigtrace-train.csv", "--json").json
    assert (result["entries"], result["weighted"], result["value_range"]) == (16, False, [3, 3])


def test_events_through_split_and_ingest(cli):
    lines = [f"{k % 4},{k % 5},2024-01-{k + 1:02}\n" for k in range(20)]
    Path("in.csv").write_text("user,item,date\n" + "".join(lines))
    result = cli("split", "in.csv", "--per-row", "--time", "--count", 1, "--json").json
    assert (result["test_entries"], result["unknown_entries"]) == (4, 0)
    assert csv.read_csv("bigtrace-test.csv")["col"].to_pylist() == [1, 2, 3, 4]
    assert cli("ingest", "bigtrace-train.csv", "--json").json["valueless"]
    Path("in.csv").write_text("user,item,plays\n1,2,3\n1,2,4\n")
    assert cli("ingest", "in.csv", "--implicit", "--json").json["value_range"] == [7, 7]
