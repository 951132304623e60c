"""Answers equal the Python interface's."""

from dataclasses import replace

import pyarrow.compute as pc
import pytest
from prometheus_client.parser import text_string_to_metric_families

from bigtrace import BigtraceWarning
from tests.report.fitted import AWKWARD_IDS, PROOF, make_model, unseen_entries

MODELS = {
    "integers": {},
    "text": {"row_ids": AWKWARD_IDS, "col_ids": [*AWKWARD_IDS, "x", "y", "z"]},
    "long integers": {"row_ids": [-3, 0, 7, 10**17, 2**63 - 1], "col_ids": range(2**60, 2**60 + 9)},
    "plain": {"mean": 0.0, "row_bias": None, "col_bias": None, "bias_penalty": None},
    "rank 0": {"rank": 0},
}


def scored(table, number="score"):
    return table.select(["col", number]).to_pylist()


@pytest.mark.filterwarnings("ignore:.*a factor of zero")
@pytest.mark.parametrize("kind", MODELS)
def test_answers_equal_python(serve, kind):
    model = make_model(**MODELS[kind])
    service, rows, cols = serve(model), model.row_ids.tolist()[:9], model.col_ids.tolist()[:9]
    for options in (
        {},
        {"top": 1000, "clip": False},
        {"top": 3, "include_seen": True, "clip": True},
    ):
        for row in rows:
            answer = service.get("/v1/recommend", params={"row": row, **options}).json()
            assert answer == {"recommendations": scored(model.recommend(row, **options))}
    for col in cols:
        answer = service.get("/v1/similar", params={"col": col, "top": 4}).json()
        assert answer == {"similar": scored(model.similar(col, 4), "similarity")}
    for clip in (None, True, False):
        pairs = {"rows": rows[:5], "cols": cols[:5], "clip": clip}
        assert service.post("/v1/predict", json=pairs).json() == {
            "predictions": model.predict(rows[:5], cols[:5], clip=clip).tolist(),
            "known": [True] * 5,
        }
    entries = {"cols": cols[:3], "values": [5, 1, 2.5], "weights": [1, 2, 0.5]}
    new = model.fold_in(cols[:3], entries["values"], weights=entries["weights"])
    assert service.post("/v1/fold-in", json={**entries, "predict": cols, "top": 4}).json() == {
        "recommendations": scored(new.recommend(4)),
        "predictions": new.predict(cols).tolist(),
        "known": [True] * len(cols),
        "ignored": 0,
    }


def test_unknown_ids_are_flagged(serve):
    model = make_model()
    service, rows, cols = serve(model), [1, "2", 3.0, 99, "a/b", 10**30], [1, 2, 3, 4, "é", 5]
    with pytest.warns(BigtraceWarning):
        expected = model.predict(rows, cols).tolist()
    answer = service.post("/v1/predict", json={"rows": rows, "cols": cols}).json()
    assert answer == {"predictions": expected, "known": [True] * 3 + [False] * 3}

    body = {"cols": [1, 99], "values": [5, 1], "predict": [2, 99], "top": 0}
    answer = service.post("/v1/fold-in", json=body).json()
    assert (answer["ignored"], answer["known"], answer["recommendations"]) == (1, [True, False], [])
    assert answer["predictions"][0] == model.fold_in([1], [5]).predict(2)

    for url in ("/v1/recommend?row=99", "/v1/recommend?row=01", "/v1/similar?col=a/b"):
        response = service.get(url)
        assert response.status_code == 404
        assert url.partition("=")[2] in response.json()["detail"]


def test_empty_batches(serve):
    service = serve(make_model())
    answer = service.post("/v1/predict", json={"rows": [], "cols": []}).json()
    assert answer == {"predictions": [], "known": []}
    answer = service.post("/v1/fold-in", json={"cols": [], "values": []}).json()
    assert len(answer["recommendations"]) == 10


def test_description_report_and_health(serve):
    proof = replace(PROOF, status="time_limit", relative_gap=float("inf"))
    model = make_model(certificate=proof)
    service = serve(model)
    answer = service.get("/v1/model").json()
    assert answer.items() >= (model.info() | {"relative_gap": None}).items()
    assert (answer["explanation"], answer["reload_error"]) == (proof.explain(), None)
    assert service.get("/healthz").json() == {"status": "ok", "certified": False}
    page = service.get("/")
    assert page.headers["content-type"] == "text/html; charset=utf-8"
    assert "Not certified at rank 4" in page.text


def test_metrics_have_bounded_labels(serve):
    service = serve(make_model())
    for url in ("/v1/recommend?row=1", "/v1/recommend?row=2", "/v1/recommend?row=x", "/a", "/b"):
        service.get(url)
    families = text_string_to_metric_families(service.get("/metrics").text)
    samples = {(s.name, *s.labels.values()): s.value for f in families for s in f.samples}
    assert {key[1:]: n for key, n in samples.items() if key[0] == "bigtrace_requests_total"} == {
        ("/v1/recommend", "200"): 2,
        ("/v1/recommend", "404"): 1,
        ("other", "404"): 2,
    }
    assert samples["bigtrace_request_seconds_count", "/v1/recommend"] == 3
    assert (samples["bigtrace_model_rank",], samples["bigtrace_model_certified",]) == (4, 1)


def unranked(table):
    return table.drop_columns("rank").to_pylist()


def test_filters_titles_and_many_lists_equal_python(serve):
    model, titles = make_model(), {2: "Two", 3: "<b>Three"}
    service = serve(model, labels=titles)
    options = {"top": 4, "only": [1, 2, 3, 4, 19, 20], "exclude": [1, 4], "min_count": 1}

    def get(route, **query):
        return service.get(f"/v1/{route}", params=query | options).json()

    def post(route, **body):
        return service.post(f"/v1/{route}", json=body | options).json()

    best = model.recommend([5, 6], include_seen=True, labels=titles, **options)
    assert {"Two", None} < set(best["label"].to_pylist())
    assert post("recommend", rows=[5, 6], include_seen=True)["recommendations"] == best.to_pylist()
    first = best.filter(pc.field("row") == 5).select(["col", "score", "label"]).to_pylist()
    assert get("recommend", row=5, include_seen=True)["recommendations"] == first
    new = model.fold_in([7], [5]).recommend(labels=titles, **options)
    assert post("fold-in", cols=[7], values=[5])["recommendations"] == unranked(new)
    assert get("similar", col=7)["similar"] == unranked(model.similar(7, labels=titles, **options))
    many = model.similar([7, 8], labels=titles, **options)
    assert post("similar", cols=[7, 8])["similar"] == many.to_pylist()
    assert get("similar-rows", row=7)["similar"] == unranked(model.similar_rows(7, **options))
    many = model.similar_rows([7, 8], **options)
    assert post("similar-rows", rows=[7, 8])["similar"] == many.to_pylist()
    assert service.post("/v1/similar", json={"cols": [1] * 11, "top": 1000}).status_code == 422


def test_intervals_and_evaluation_equal_python(serve):
    model, pairs = make_model(), {"rows": [1, 2, 3], "cols": [20, 19, 18]}
    service = serve(model)
    assert "calibrate" in service.post("/v1/predict", json=pairs | {"interval": 0.9}).text
    held_out = unseen_entries(model)
    model.calibrate(held_out).save(service.path)
    service.watcher.check()
    expected = model.predict(*pairs.values(), interval=0.9).to_pydict()
    answer = service.post("/v1/predict", json=pairs | {"interval": 0.9}).json()
    assert (answer["low"], answer["high"]) == (expected["low"], expected["high"])
    body = {"cols": [1], "values": [5], "predict": [2], "interval": 0.9}
    expected = model.fold_in([1], [5]).predict([2], interval=0.9)["low"].to_pylist()
    assert service.post("/v1/fold-in", json=body).json()["low"] == expected

    body = {f"{name}s": values for name, values in held_out.to_pydict().items()}
    answer = service.post("/v1/evaluate", json=body | {"top": 3, "relevant": 4}).json()
    assert answer == model.evaluate(held_out, top=3, relevant=4).info()


def test_an_implicit_model_at_its_rank_limit_is_not_said_to_overfit(serve):
    proof = replace(PROOF, status="rank_limit", relative_gap=0.2)
    service = serve(make_model(**MODELS["plain"], certificate=proof, unobserved_weight=0.5))
    for text in (service.get("/v1/model").json()["explanation"], service.get("/").text):
        assert "may still rank well" in text and "overfit" not in text
