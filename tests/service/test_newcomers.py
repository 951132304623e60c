"""New rows and columns, from features or clicks, over HTTP and on the command line."""

from functools import cache
from pathlib import Path

import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bigtrace
from tests.model.examples import ratings

USERS = pa.table({"row": range(100, 130), "age": range(20, 50), "job": ["a", "b", "c"] * 10})
FILMS = pa.table({"col": range(500, 520), "genres": ["x|y", "y", "z", "x|z"] * 5})
SCALARS = st.integers() | st.floats(allow_nan=False, allow_infinity=False) | st.text(max_size=5)


@cache
def with_features():
    return bigtrace.fit(ratings(), lam=3, biases=True, row_features=USERS, col_features=FILMS)


def cols_and_scores(lines):
    return [(line["col"], round(line["score"], 8)) for line in lines]


def test_features_describe_a_new_row_or_column(serve, cli):
    model, user, film = with_features(), {"age": 24, "job": "b"}, {"genres": "x|y"}
    service = serve(model)
    best = cols_and_scores(model.fold_in(features=user).recommend().to_pylist())
    answer = service.post("/v1/fold-in", json={"features": user}).json()
    assert cols_and_scores(answer["recommendations"]) == best
    new = model.new_column(film)
    answer = service.post("/v1/new-column", json={"features": film, "predict": [100, 101]}).json()
    assert answer["predictions"] == new.predict([100, 101]).tolist()
    assert answer["similar"] == new.similar().drop_columns("rank").to_pylist()

    Path("users.csv").write_text("row,age,job\nann,24,b\n")
    Path("films.csv").write_text("col,genres\n900,x|y\n")
    Path("pairs.csv").write_text("user,item\n100,900\n")
    flags = "-m", service.path, "--json"
    result = cli("recommend", "ann", "--row-features", "users.csv", *flags).json
    assert cols_and_scores(result["recommendations"]) == best
    result = cli("predict", "pairs.csv", "--col-features", "films.csv", *flags).json
    assert result["predictions"][0]["prediction"] == pytest.approx(new.predict(100))
    assert "given its features" in service.get("/").text


def test_no_feature_value_is_a_server_error(serve):
    service = serve(with_features())
    values = st.none() | st.booleans() | SCALARS | st.lists(SCALARS, max_size=3)

    @given(st.dictionaries(st.sampled_from(["age", "job", "genres", ""]), values))
    def check(features):
        for route, known in (("/v1/fold-in", 500), ("/v1/new-column", 100)):
            response = service.post(route, json={"features": features, "predict": [known]})
            assert response.status_code == 422 or response.json()["predictions"][0] is not None

    check()


def test_clicks_are_folded_in(serve, cli):
    model = bigtrace.fit(ratings().select(["row", "col"]), lam=2, implicit=True)
    service, clicks = serve(model), [500, 501, 501]
    best = cols_and_scores(model.fold_in(clicks).recommend().to_pylist())
    answer = service.post("/v1/fold-in", json={"cols": clicks}).json()
    assert cols_and_scores(answer["recommendations"]) == best
    Path("clicks.csv").write_text("user,item\nann,500\nann,501\nann,501\n")
    outcome = cli("recommend", "--fold-in", "clicks.csv", "-m", service.path, "--json")
    assert (cols_and_scores(outcome.json["recommendations"]), outcome.err) == (best, "")
    assert "implicit feedback" in service.get("/").text
