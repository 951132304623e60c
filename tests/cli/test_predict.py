"""`predict`, `evaluate` and `recommend`."""

import subprocess
import sys
from pathlib import Path

import pyarrow as pa
import pytest
from pyarrow import csv, parquet

from bigtrace.model import PathWriter
from tests.model.examples import model_of, others, ratings, store_of


@pytest.fixture
def model(cli):
    model = model_of(store_of(ratings()))
    model.save("bigtrace-model.zarr")
    csv.write_csv(ratings(seed=1), "test.csv")
    csv.write_csv(others(ratings()), "unseen.csv")
    return model


def table(outcome):
    assert outcome.code == 0, outcome.err
    return csv.read_csv(pa.BufferReader(outcome.out.encode()))


def test_predictions_keep_the_order_and_flag_unknown_ids(cli, model):
    Path("pairs.csv").write_text("user,item\n105,501\n7,500\n100,519\n")
    outcome = cli("predict", "pairs.csv", "--no-clip")
    found = table(outcome).to_pydict()
    assert (found["row"], found["unknown"]) == ([105, 7, 100], [False, True, False])
    assert found["prediction"][::2] == model.predict([105, 100], [501, 519], clip=False).tolist()
    assert "warning: 1 of 3 pairs" in outcome.err
    result = cli("predict", "pairs.csv", "--json").json
    assert (result["count"], result["unknown"], len(result["predictions"])) == (3, 1, 3)


def test_predictions_go_to_a_file_and_clip(cli, model):
    pairs = ratings(seed=1)
    outcome = cli("predict", "test.csv", "-o", "out.parquet", "--memory", "100GB")
    assert outcome.out == f"Wrote {len(pairs)} predictions to out.parquet\n"
    scores = parquet.read_table("out.parquet")["prediction"].to_pylist()
    assert scores == model.predict(pairs["row"], pairs["col"]).tolist()
    assert (min(scores), max(scores)) == (1, 5)


def test_text_ids_after_integers_reach_a_parquet_file(cli, model):
    Path("a.csv").write_text("user,item\n100,500\n")
    Path("b.csv").write_text("user,item\nguest,500\n")
    assert cli("predict", "a.csv", "b.csv", "-o", "out.parquet").code == 0
    assert parquet.read_table("out.parquet")["row"].to_pylist() == ["100", "guest"]


@pytest.mark.parametrize(
    ("args", "message"),
    [
        (["predict", "swapped.csv"], "look swapped"),
        (["predict", "swapped.csv", "-o", "test.csv"], "look swapped"),
        (["evaluate", "foreign.csv"], "the model's ids look like (100, 500)"),
        (["predict", "test.csv", "-o", "test.csv"], "also an input"),
        (["predict", "test.csv", "-m", "absent"], "no model at absent"),
        (["predict", "absent.csv"], "absent.csv"),
        (["evaluate", "test.csv", "--memory", "1MB"], "needs --memory"),
        (["recommend"], "give one of"),
        (["recommend", 100, "--all"], "give one of"),
        (["recommend", "--similar"], "give one of"),
        (["recommend", "--similar", 500, "--similar-rows", 100], "give one of"),
        (["predict", "test.csv", "--scheduler", ""], "name a folder with -o"),
        (["recommend", 100, "--scheduler", "", "-o", "out"], "only with --all"),
        (["recommend", 7], "does not know the row id '7'"),
        (["recommend", "--ids", "absent.txt"], "absent.txt"),
        (["recommend", 100, "--top", 0], "at least 1"),
    ],
)
def test_errors_are_one_line_and_write_nothing(cli, model, args, message):
    Path("swapped.csv").write_text("user,item\n500,100\n")
    Path("foreign.csv").write_text("user,item,rating\n1,2,3\n")
    before = Path("test.csv").read_bytes()
    outcome = cli(*args)
    assert (outcome.code, outcome.out, outcome.err.count("\n")) == (1, "", 1)
    assert message in outcome.err
    assert Path("test.csv").read_bytes() == before


def test_evaluate_takes_a_model_or_a_paths_best_point(cli, model):
    writer = PathWriter("path.zarr")
    writer.add(model_of(store_of(ratings()), seed=1), 2.0)
    writer.add(model, 1.0)
    result = cli("evaluate", "unseen.csv", "--json").json
    assert result["rmse"] == model.evaluate("unseen.csv").rmse
    assert cli("evaluate", "unseen.csv", "-m", "path.zarr", "--json").json == result
    assert "biases only" in cli("evaluate", "test.csv").out


def test_recommend_for_some_a_file_or_all(cli, model):
    want = model.recommend([104, 101], 3).to_pylist()
    Path("bare.txt").write_text("104\n\n101\n")
    Path("named.csv").write_text("\ufeffuser;name\r\n104;Doe, J\r\n101;x\r\n", encoding="utf-8")
    parquet.write_table(pa.table({"user": [104, 101]}), "ids.parquet")
    assert cli("recommend", 104, 101, "--top", 3, "--json").json["recommendations"] == want
    for name in ("bare.txt", "named.csv", "ids.parquet"):
        assert table(cli("recommend", "--ids", name, "--top", 3)).to_pylist() == want
    assert (
        cli("recommend", "--all", "--include-seen", "-o", "all.parquet", "--json").json["count"]
        == 300
    )
    assert parquet.read_table("all.parquet") == model.recommend(model.row_ids, include_seen=True)


def test_recommend_similar_and_folded_in(cli, model):
    assert table(cli("recommend", "--similar", 503)) == model.similar(503)
    Path("new.csv").write_text("user,item,rating\n=ann,500,5\n=ann,501,1\nbob,502,3\n")
    found = table(cli("recommend", "--fold-in", "new.csv"))
    assert found["row"].to_pylist() == ["'=ann"] * 10 + ["bob"] * 10
    assert found["col"][:10] == model.fold_in([500, 501], [5, 1]).recommend()["col"]
    Path("ids.txt").write_text("'=ann\n")
    assert table(cli("recommend", "--fold-in", "new.csv", "--ids", "ids.txt")) == found[:10]


def test_using_a_model_loads_neither_pandas_nor_numba(model):
    script = """
import sys
from bigtrace.cli.main import main
for line in ("ingest test.csv", "split test.csv", "predict test.csv -o out.parquet",
             "evaluate test.csv", "recommend 100", "recommend --similar 500",
             "recommend --fold-in test.csv", "export bigtrace-store.zarr -o out.csv"):
    assert main(line.split()) == 0
    assert not {"pandas", "numba"} & set(sys.modules), line
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_intervals_need_a_calibration_and_then_equal_pythons(cli, model):
    refused = cli("predict", "test.csv", "--interval", 0.9)
    assert (refused.code, refused.out, "bigtrace calibrate" in refused.err) == (1, "", True)
    assert cli("calibrate", "unseen.csv").out.endswith("Wrote bigtrace-model.zarr\n")
    pairs = ratings(seed=1)
    expected = model.calibrate("unseen.csv").predict(pairs["row"], pairs["col"], interval=0.9)
    assert expected.column_names[-2:] == ["low", "high"]
    assert table(cli("predict", "test.csv", "--interval", 0.9)).to_pylist() == expected.to_pylist()


def test_a_path_is_not_replaced_by_its_calibrated_point(cli, model):
    PathWriter("path.zarr").add(model, 1.0)
    assert "with -o" in cli("calibrate", "unseen.csv", "-m", "path.zarr").err
    assert cli("calibrate", "unseen.csv", "-m", "path.zarr", "-o", "best.zarr").code == 0
    assert cli("predict", "test.csv", "-m", "best.zarr", "--interval", 0.8).code == 0


def test_evaluate_judges_lists_beside_popularity(cli, model):
    result = cli("evaluate", "unseen.csv", "--top", 5, "--relevant", 4, "--json").json
    assert result == model.evaluate("unseen.csv", top=5, relevant=4).info()
    assert all(
        result[key] > 0 for key in ("recall", "ndcg", "popularity_recall", "popularity_ndcg")
    )


def test_lists_are_filtered_and_titled(cli, model):
    Path("only.txt").write_text("500\n501\n502\n503\n")
    Path("not.txt").write_text("501\n")
    Path("titles.csv").write_text('item,title\n500,"Up, up"\n502,Down\n')
    flags = "--only", "only.txt", "--exclude", "not.txt", "--labels", "titles.csv", "--json"
    lines = cli("recommend", 100, "--include-seen", *flags).json["recommendations"]
    assert {line["col"]: line["label"] for line in lines} == {500: "Up, up", 502: "Down", 503: None}
    lines = cli("recommend", "--similar", 503, *flags).json["similar"]
    assert {line["col"] for line in lines} == {500, 502}
    most = model.col_counts.max()
    lines = table(cli("recommend", 100, "--include-seen", "--min-count", most))
    assert set(lines["col"].to_pylist()) == set(model.col_ids[model.col_counts == most])
    assert "absent.txt" in cli("recommend", 100, "--only", "absent.txt").err


def test_similar_for_many_columns_and_for_rows(cli, model):
    Path("ids.txt").write_text("503\n500\n")
    expected = model.similar([503, 500], 3)
    assert table(cli("recommend", "--similar", 503, 500, "--top", 3)) == expected
    assert table(cli("recommend", "--similar", "--ids", "ids.txt", "--top", 3)) == expected
    assert table(cli("recommend", "--similar-rows", 104)) == model.similar_rows(104)
    assert table(cli("recommend", "--similar-rows", "--all")) == model.similar_rows(model.row_ids)


def test_a_rating_model_says_how_it_ranks(cli, model):
    said = cli("recommend", 100).err
    assert said.count("\n") == 1 and "predicted rating" in said and "--implicit" in said
    assert cli("recommend", 100, "-q").err == cli("recommend", "--similar", 500).err == ""
