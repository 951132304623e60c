import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from bigtrace.errors import BigtraceWarning, InputError
from bigtrace.model import ranking
from bigtrace.model.similar import default_min_count
from tests.model.examples import model_of, ratings, store_of


@pytest.fixture(scope="module")
def model():
    table = ratings(30, 200, share=0.15).rename_columns(["userId", "movieId", "rating"])
    return model_of(store_of(table))


def cols(table):
    return table["col"].to_pylist()


def test_filters_keep_the_order_of_the_full_list(model):
    only, exclude = list(range(500, 700, 2)), list(range(500, 700, 3))
    kept = {c for c in set(only) - set(exclude) if model.col_counts[c - 500] >= 4}
    guest = model.fold_in([500, 502], [5, 1])
    for listing in (
        lambda top, **filters: model.recommend(101, top, **filters),
        lambda top, **filters: model.similar(510, top, **filters),
        guest.recommend,
    ):
        want = [col for col in cols(listing(200, min_count=0)) if col in kept]
        for top in (3, 200):
            assert cols(listing(top, only=only, exclude=exclude, min_count=4)) == want[:top]


@pytest.mark.parametrize(
    "text", ["503\n507\n", "film\n503\n507\n", "503,x\n507,y", "note,movieId\nx,503\ny,507\n"]
)
def test_lists_of_ids_in_files(model, tmp_path, text):
    (tmp_path / "ids.txt").write_text(text)
    for source in (tmp_path / "ids.txt", str(tmp_path / "ids.txt")):
        assert sorted(cols(model.recommend(100, only=source, include_seen=True))) == [503, 507]


def test_a_list_of_titles_is_read_a_line_at_a_time(tmp_path):
    titles = ["Heat, The", "Toy Story", "=1+1", "007", "7"]
    model = model_of(store_of(pa.table({"row": [1] * 5, "col": titles, "value": [1.0] * 5})))
    for text, left in [
        ("Heat, The\r\nToy Story\r\n\r\n'=1+1\r\n007", ["7"]),
        ("Toy Story\nHeat, The\n7\n", ["007", "=1+1"]),
        ("film\n", sorted(titles)),
        ("\n", sorted(titles)),
    ]:
        (tmp_path / "ids.txt").write_text(text, newline="")
        best = model.recommend(1, exclude=tmp_path / "ids.txt", include_seen=True)
        assert sorted(cols(best)) == left


def test_lists_of_ids_in_other_forms(model, tmp_path):
    (tmp_path / "none.txt").touch()
    first = model.recommend(100, 3)
    rest = cols(model.recommend(100, 6))[3:]
    for source in (first, first["col"], set(cols(first)), pd.DataFrame({"id": cols(first)})):
        assert cols(model.recommend(100, 3, exclude=source)) == rest
    assert model.recommend(100, 3, exclude=tmp_path / "none.txt") == first
    assert cols(model.recommend(100, only=str(rest[0]))) == rest[:1]
    with pytest.warns(BigtraceWarning, match="1 of the 1 column ids in exclude=, such as 7"):
        assert model.recommend(100, 3, exclude=[7]) == first
    with pytest.raises(InputError, match="2 of the 2 column ids in only="):
        model.recommend(100, only=[7, 8])
    with pytest.raises(InputError, match="min_count= takes a whole number"):
        model.recommend(100, min_count=-1)


@pytest.mark.parametrize(
    "source",
    [
        'movieId,title,genres\n503,"Heat, The",Crime\n507,Amélie,Comedy\n507,Again,\n'.encode(),
        "503::Heat, The::Crime\n507::Amélie::Comedy\n".encode("latin-1"),
        "503|Heat, The|1995|0\n507|Amélie|2001|1\n".encode(),
        "id\tyear\tname\n503\t1995\tHeat, The\n507\t2001\tAmélie\n".encode(),
        {503: "Heat, The", "507": "Amélie"},
        {"film": ["Heat, The", "Amélie"], "key": [503, 507]},
        pd.Series(["Heat, The", "Amélie"], [503, 507]),
        pd.DataFrame({"title": ["Heat, The", "Amélie"]}, pd.Index([503, 507], name="id")),
    ],
)
def test_labels_in_any_form(model, tmp_path, source):
    if isinstance(source, bytes):
        (tmp_path / "films.dat").write_bytes(source)
        source = tmp_path / "films.dat"
    table = model.recommend(100, only=[503, 507, 509], include_seen=True, labels=source)
    labels = dict(zip(cols(table), table["label"].to_pylist(), strict=True))
    assert labels == {503: "Heat, The", 507: "Amélie", 509: None}


def test_labels_of_other_ids_are_refused(model):
    with pytest.raises(InputError, match="none of the ids that have labels, such as 1"):
        model.similar(500, labels={1: "Heat"})


def test_an_empty_list_gives_its_reason(model):
    full = model_of(store_of(pa.table({"row": [1, 1], "col": [1, 2], "value": [0.0, 5]})))
    for call, reason in [
        (lambda: full.recommend(1), "an entry in every column; include_seen=True.*missing=0"),
        (lambda: model.recommend([100, 101], only=[]), "2 of 2 .* no column is left by only="),
        (lambda: model.fold_in([500], [3]).recommend(only=[500]), "every column left by only="),
        (lambda: model.similar(500, min_count=99), "no other column is left by min_count=99"),
    ]:
        with pytest.warns(BigtraceWarning, match=reason):
            assert len(call()) == 0


def test_similar_ids_for_many_equal_those_for_each(model, monkeypatch):
    monkeypatch.setattr(ranking, "BLOCK_SCORES", 1000)
    with pytest.warns(BigtraceWarning, match="1 of 6 column ids, such as 7"):
        table = model.similar([505, 7, 501, 502, 503, 504], 4)
    ids = [505, 501, 502, 503, 504]
    assert table["of"].to_pylist() == np.repeat(ids, 4).tolist()
    assert cols(table) == [col for one in ids for col in cols(model.similar(one, 4))]


def test_similar_rows(model):
    factors = model.U * np.sqrt(model.s)
    order = np.argsort(-factors @ factors[3] / np.linalg.norm(factors, axis=1))
    table = model.similar_rows(103, 5, exclude=[100 + order[1]], labels={100 + order[2]: "Ann"})
    assert table["row"].to_pylist() == (100 + order[2:7]).tolist()
    assert table["label"][0].as_py() == "Ann"


def test_similar_leaves_out_columns_with_little_evidence(model):
    threshold = default_min_count(model.col_counts)
    everything = cols(model.similar(500, 200, min_count=0))
    want = [col for col in everything if model.col_counts[col - 500] >= threshold]
    assert cols(model.similar(500, 200)) == want and len(want) < len(everything) == 199


@pytest.mark.parametrize(
    ("counts", "want"), [([1] * 50 + [100], 5), ([1] * 9 + [0], 1), ([2] * 9, 1), ([1, 6, 6], 3)]
)
def test_the_default_threshold_yields_to_sparse_data(counts, want):
    assert default_min_count(np.array(counts)) == want


def test_a_frame_is_predicted_in_its_own_order(model):
    frame = pd.DataFrame({"x": 0.5, "movieId": [503, 501, 503], "userId": [101, 100, 101]})
    want = model.predict(frame["userId"], frame["movieId"])
    assert model.column_names == {"row": "userId", "col": "movieId", "value": "rating"}
    renamed = frame.set_axis(["x", "item", "user"], axis=1)
    for source in (frame, pa.table(frame), renamed, frame[["userId", "movieId"]].to_numpy()):
        np.testing.assert_array_equal(model.predict(source), want)
    np.testing.assert_array_equal(
        model.predict(frame.set_axis([*"xba"], axis=1), row="a", col="b"), want
    )
    with pytest.raises(InputError, match="row ids and column ids, or one table"):
        model.predict([100, 101])


def test_a_notebook_shows_results_as_tables(model, monkeypatch):
    from types import SimpleNamespace

    import IPython
    from IPython.core.formatters import DisplayFormatter

    plain, formatter = model.recommend(100, 2), DisplayFormatter()
    assert plain.schema.metadata is None
    monkeypatch.setattr(
        IPython, "get_ipython", lambda: SimpleNamespace(display_formatter=formatter)
    )
    table = model.recommend(100, 2, labels={cols(plain)[0]: "<b>&"})
    html = formatter.format(table)[0]["text/html"]
    assert type(table) is pa.Table and table.drop_columns("label") == plain
    assert "<th>userId</th>" in html and "<td>&lt;b&gt;&amp;</td>" in html
    assert "text/html" not in formatter.format(plain)[0]
