"""Scores made on a cluster are the model's own."""

import os

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

import bigtrace
from bigtrace.cluster import scoring
from bigtrace.errors import InputError, StorageError
from tests.faults.examples import LAM, planted


@pytest.fixture(scope="module")
def model():
    return bigtrace.fit(planted(), lam=3 * LAM, biases=True)


def pairs():
    return pd.DataFrame({"row": np.arange(100), "col": np.arange(100) % 40})


def test_predictions_follow_the_input_wherever_they_are_written(client, model, private, tmp_path):
    with pytest.warns(bigtrace.BigtraceWarning):
        expected = model.predict(pairs().row, pairs().col)
    for output, count in ((private / "out", 4), (tmp_path / "out", 4), (tmp_path / "out", 3)):
        frame = dd.from_pandas(pairs(), npartitions=count)
        with pytest.warns(bigtrace.BigtraceWarning, match="10 of 100 pairs") as caught:
            assert bigtrace.predict_on_cluster(model, frame, output, client=client) == 100
        table = pq.read_table(output)
        assert (len(caught), len(os.listdir(output))) == (1, count)
        assert (
            np.allclose(table["prediction"], expected) and sum(table["unknown"].to_pylist()) == 10
        )


def test_parts_share_one_schema_when_one_file_has_text_ids(client, model, tmp_path):
    (tmp_path / "a.csv").write_text("row,col\n1,2\n")
    (tmp_path / "b.csv").write_text("row,col\nann,2\n3,4\n")
    with pytest.warns(bigtrace.BigtraceWarning, match="1 of 3 pairs"):
        bigtrace.predict_on_cluster(model, tmp_path / "*.csv", tmp_path / "out", client=client)
    assert pq.read_table(tmp_path / "out")["row"].to_pylist() == ["1", "ann", "3"]


@pytest.mark.parametrize("include_seen", [False, True])
def test_lists_for_all_rows(client, model, private, tmp_path, monkeypatch, include_seen):
    monkeypatch.setattr(scoring, "PART_CELLS", 40 * 25)
    model.save(private / "model")
    (private / "never.csv").write_text("col\n3\n4\n")
    (private / "titles.csv").write_text("col,title\n" + "".join(f"{k},t{k}\n" for k in range(40)))
    options = {"exclude": private / "never.csv", "labels": private / "titles.csv"}
    options |= {"top": 3, "include_seen": include_seen}
    count = bigtrace.recommend_on_cluster(private / "model", tmp_path, client=client, **options)
    ours, theirs = pq.read_table(tmp_path), model.recommend(model.row_ids, **options)
    assert (count, len(os.listdir(tmp_path))) == (len(theirs), 4)
    pd.testing.assert_frame_equal(ours.to_pandas(), theirs.to_pandas())


def test_a_failed_run_and_other_files_leave_the_output_as_it_was(client, model, tmp_path):
    bigtrace.recommend_on_cluster(model, tmp_path / "out", client=client, top=1)
    before, strangers = os.listdir(tmp_path / "out"), dd.from_pandas(pairs() + 500, npartitions=2)
    with pytest.raises(InputError, match="knows no id in these 100 pairs"):
        bigtrace.predict_on_cluster(model, strangers, tmp_path / "out", client=client)
    with pytest.raises(InputError, match="must be a Dask DataFrame, or files"):
        bigtrace.predict_on_cluster(model, pairs(), tmp_path / "out", client=client)
    assert os.listdir(tmp_path) == ["out"] and os.listdir(tmp_path / "out") == before
    (tmp_path / "out/notes.txt").write_text("mine")
    for output in ("out", "out/notes.txt"):
        with pytest.raises(StorageError, match="left untouched"):
            bigtrace.recommend_on_cluster(model, tmp_path / output, client=client)


def test_the_commands(cli, client, model):
    model.save("model")
    pairs()[:90].to_csv("pairs.csv", index=False)
    flags = ["-m", "model", "-o", "out", "--scheduler", client.scheduler.address, "--json"]
    assert cli("predict", "pairs.csv", *flags).json["count"] == len(pq.read_table("out")) == 90
    assert cli("recommend", "--all", "--top", 1, *flags).json["count"] == 90
    assert pq.read_table("out")["col"] == model.recommend(model.row_ids, 1)["col"]
