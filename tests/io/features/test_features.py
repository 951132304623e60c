import datetime
import json
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest

from bigtrace.errors import BigtraceWarning, InputError
from bigtrace.ids import IdMap
from bigtrace.io.features import FeatureEncoder, encoder, read_features

N = 120
IDS = IdMap(np.arange(1, 101))


@pytest.fixture(scope="module")
def people():
    rng = np.random.default_rng(0)
    genres = ["Action", "Comedy", "Sci-Fi", "Children's"]
    return pd.DataFrame(
        {
            "age": rng.integers(18, 80, N),
            "user": np.arange(1, N + 1),
            "income": np.exp(rng.normal(10, 2, N)).round(2),
            "job": rng.choice(["nurse", "cook", "clerk", None], N),
            "likes": ["|".join(rng.choice(genres, rng.integers(1, 4), False)) for _ in range(N)],
            "joined": pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(0, 900, N), "D"),
            "zip": rng.choice([10001, 60601, 94110], N),
            "about": [f"I am number {i}, and I like to write a lot" for i in range(N)],
        }
    )


@pytest.fixture(scope="module")
def table(people):
    return read_features(people, IDS, "row")


def kernel(matrix):
    """What a fit sees of the features: it does not change when they are rotated."""
    return matrix @ matrix.T


def from_text(tmp_path, text, ids, **settings):
    (tmp_path / "features.csv").write_text(text)
    return read_features(tmp_path / "features.csv", IdMap(ids), "col", **settings)


def test_the_matrix_is_centred_scaled_and_orthogonal(table):
    gram = table.matrix.T @ table.matrix
    assert table.ids.to_numpy().tolist() == list(range(1, N + 1))
    assert table.matrix.shape == (N, 3 + 2 + 4 + 2)
    assert np.allclose(table.matrix.mean(axis=0), 0)
    assert np.allclose(gram, np.diag(np.diag(gram)))
    assert np.trace(gram) == pytest.approx(N)


def test_it_says_what_it_did(table, people):
    assert table.describe().splitlines() == [
        "Row features from the table, with ids in 'user', cover 100 of the 100 rows, "
        "and 20 more that have no entries",
        "  'age': numbers",
        "  'income': numbers, by rank",
        f"  'job': 3 categories, {people.job.isna().sum()} blank",
        "  'likes': lists of 4 categories",
        "  'joined': dates",
        "  'zip': 3 codes",
        "  'about': left out: free text",
    ]


def test_two_columns_match_a_dense_computation():
    age, job = np.array([20.0, 30, 40, 50, 60, 70]), np.array(list("aabbcc"))
    hot = (job[:, None] == np.unique(job)) - 1 / 3
    plain = np.c_[(age - age.mean()) / age.std(), hot / np.sqrt(hot.var(axis=0).sum())] / 2**0.5
    found = read_features({"age": age, "job": job}, IdMap(np.arange(6)), "row")
    assert np.allclose(kernel(found.matrix), kernel(plain))


def test_every_source_gives_the_same_features(people, table, tmp_path):
    people.sample(frac=1, random_state=0).to_csv(tmp_path / "a.csv", index=False)
    people.to_csv(tmp_path / "b.csv", sep=";", decimal=",", date_format="%d.%m.%Y")
    people.to_parquet(tmp_path / "c.parquet")
    listed = people.assign(likes=people.likes.str.split("|"))
    listed.to_json(tmp_path / "d.jsonl", orient="records", lines=True, date_format="iso")
    sources = [*tmp_path.iterdir(), people.set_index("user"), listed, pl.from_pandas(people)]
    for source in [*sources, people.set_index("user").to_dict("index")]:
        found = read_features(source, IDS, "row")
        assert np.allclose(kernel(found.matrix), kernel(table.matrix)), source
    assert read_features(tmp_path / "a.csv", IDS, "row").fingerprint == table.fingerprint
    changed = people.assign(age=np.r_[19, people.age[1:]])
    assert read_features(changed, IDS, "row").fingerprint != table.fingerprint


def test_records_give_back_their_rows(people, table):
    restored = FeatureEncoder.from_json(json.loads(json.dumps(table.encoder.to_json())))
    record = people.iloc[3].to_dict()
    typed = {**record, "likes": record["likes"].upper().split("|")}
    texts = {name.title(): str(value) for name, value in record.items()}
    for coder in (table.encoder, restored, pickle.loads(pickle.dumps(restored))):
        assert np.allclose(coder.transform(people), table.matrix)
        assert np.allclose(coder.transform(people.to_dict("records")), table.matrix)
        assert np.allclose(coder.transform(people.to_dict("list")), table.matrix)
        for one in (record, typed, texts, people.iloc[3]):
            assert np.allclose(coder.transform(one), table.matrix[3:4])


def test_blanks_and_unseen_values_count_as_the_average(table):
    unknown = {"age": "?", "job": "astronaut", "likes": [], "joined": None, "zip": 1}
    assert not table.encoder.transform([unknown, {}]).any()
    assert table.encoder.transform([]).shape == (0, 11)
    assert not table.aligned(IdMap([500])).any()
    assert np.array_equal(table.aligned(IdMap([3, 1])), table.matrix[[2, 0]])
    with pytest.raises(InputError, match="name 'colour', but the table had 'age'"):
        table.encoder.transform({"colour": "red"})
    with pytest.raises(ValueError, match="malformed"):
        FeatureEncoder.from_json({**table.encoder.to_json(), "projection": [1.0]})


def test_arrays_and_vectors_are_in_the_order_of_the_ids():
    values = np.random.default_rng(0).normal(size=(100, 3))
    found = read_features(values, IDS, "row")
    assert np.allclose(kernel(found.matrix), kernel((values - values.mean(0)) / values.std(0)) / 3)
    assert np.allclose(found.encoder.transform(values[7]), found.matrix[7:8])
    assert np.allclose(found.encoder.transform(values[7].tolist()), found.matrix[7:8])
    vectors = read_features({"id": np.arange(1, 101), "v": values.tolist()}, IDS, "row")
    assert np.allclose(vectors.matrix, found.matrix)
    assert np.allclose(vectors.encoder.transform({"v": values[7].tolist()}), found.matrix[7:8])
    with pytest.raises(InputError, match="99 rows for 100 row ids"):
        read_features(values[1:], IDS, "row")


def test_outliers_strays_and_rare_flags_do_not_take_over():
    values = np.random.default_rng(0).normal(size=200)
    cells = ["unknown", "1e12", "-999", *map(str, values[3:])]
    coder = FeatureEncoder.fit({"x": cells})
    scores = coder.transform({"x": cells})[:, 0]
    assert scores[0] == 0 and np.abs(scores).max() < 3
    assert np.corrcoef(scores[3:], values[3:])[0, 1] > 0.98
    assert coder.describe() == "'x': numbers, by rank, 1 blank (1 of them unreadable)"
    both = {"x": values, "rare": 1 * (np.arange(200) < 2)}
    assert np.abs(FeatureEncoder.fit(both).transform(both)).max() < 4  # Standardised, it is 7.


@pytest.mark.parametrize(
    ("cells", "account"),
    [
        (["02139", "10001", "02139", "10001"], "2 codes"),
        (["$1,200", "$950", "$1,500", "$700"], "numbers"),
        (["01-Jan-1995", "12-Mar-1997", "", "30-Jun-1980"], "dates, 1 blank"),
        (["01/02/2024", "12/25/2023", "03/04/2020"], "dates, month first"),
        ([datetime.date(2020, 1, day) for day in (1, 5, 9)], "dates"),
        (["['a', 'b']", "['b']", "[]", "['a']"], "lists of 2 categories, 1 blank"),
        (["rock, pop", "pop", "jazz, rock", "jazz"], "lists of 3 categories"),
        (["caf\u00e9", "Cafe\u0301 ", "tea", "ＴＥＡ"], "2 categories"),
        (["x", "", "x", ""], "a flag, set in 2 rows"),
        ([1, 2, 3] * 10, "numbers, and also 3 categories"),
        (["Up", "Heat", "Big", "Fly, The"], "left out: values that are nearly all different"),
        ([5, 5, 5], "left out: one value only"),
        ([None, None], "left out: empty"),
    ],
)
def test_kinds_of_column(cells, account):
    assert FeatureEncoder.fit({"x": cells}).accounts == {"x": account}


def test_many_categories_give_the_leading_components_in_blocks(monkeypatch):
    rng = np.random.default_rng(0)
    columns = {"tag": [f"t{k}" for k in rng.zipf(1.3, 3000) % 500], "x": rng.normal(size=3000)}
    whole = read_features(columns, IdMap(np.arange(3000)), "row").matrix
    monkeypatch.setattr(encoder, "BLOCK_CELLS", 50_000)
    blocked = read_features(columns, IdMap(np.arange(3000)), "row").matrix
    assert whole.shape == (3000, 64)
    assert np.allclose((whole**2).sum(axis=0), (blocked**2).sum(axis=0))
    assert (whole**2).sum() == pytest.approx(3000)


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("thing,colour\na,red\nb,red\nc,blue\nd,blue\n", ["colour"]),
        ("a,red\nb,red\nc,blue\nd,blue\n", ["column 2"]),
        ("colour,thing\nred,a\nred,b\nblue,c\nblue,d\n,\n", ["colour"]),
        ("a::Up (2009)::x|y\nb::Heat (1995)::x\nc::Big (1988)::y\nd::It::y\n", ["column 3"]),
    ],
)
def test_headers_over_text(tmp_path, text, names):
    found = from_text(tmp_path, text, ["a", "b", "c"])
    assert found.ids.arrow.to_pylist() == ["a", "b", "c", "d"]
    assert found.encoder.names == names


def test_ids_take_the_type_of_the_entries(tmp_path):
    text = "id,size\n10,1.5\n9,2.5\n"
    assert from_text(tmp_path, text, ["9", "x"]).ids.arrow.to_pylist() == ["10", "9"]
    with pytest.warns(BigtraceWarning, match="1 of the table's rows are left out, such as 'new'"):
        assert from_text(tmp_path, text + "new,3\n", [9]).ids.arrow.to_pylist() == [9, 10]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("item,size\n1,3\n2,4\n1,5\n", "the id '1' in 'item' is in rows 1 and 3"),
        ("item,size\n1,3\n,4\n2,5\n", "row 2 of the table has no id in 'item'"),
        (",item,size\n1,x1,30\n2,x2,40\n", "no column that holds the column ids .* 'x1', 'x2'"),
        ("user,age\n1,30\n2,40\n", "given for the columns, but its ids are in 'user'"),
        ("item,title\n1,Up\n2,Heat\n", "no column that can serve as a feature .'title': left out"),
        ("item,size\n1,3\n2,4,5\n3,6\n", "line 3: there are 3 fields"),
    ],
)
def test_faults(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        from_text(tmp_path, text, [1, 2, 3], id_names={"row": "user", "col": "item"})


def test_row_numbers_are_not_taken_for_ids_that_start_from_one():
    with pytest.raises(InputError, match="no column that holds the row ids"):
        read_features(pd.DataFrame({"size": np.arange(100) / 7}), IDS, "row")
