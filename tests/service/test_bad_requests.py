import http.client
import json
import os
import subprocess
import sys

from bigtrace.service.schemas import MAX_BATCH, MAX_BODY_BYTES, MAX_TOP
from tests.report.fitted import make_model

JSON = {"Content-Type": "application/json"}
SCHEMATHESIS = """
[checks]
enabled = true
# A schema cannot say that two lists must pair, so a valid request may still get a 422.
positive_data_acceptance.expected-statuses = [200, 404, 413, 422]
negative_data_rejection.expected-statuses = [401, 405, 413, 422]
"""
BAD_PAIRS = {
    b"": "body",
    b'{"rows": [1': "not valid JSON",
    b"\xff\xfe\xfd": "not valid JSON",
    b"[" * 100_000: "not valid JSON",
    b'{"rows": [%s], "cols": [1]}' % (b"9" * 5000): "not valid JSON",
    b"[]": "body",
    b'{"rows": [NaN], "cols": [1]}': "body.rows.0: An id is",
    b'{"rows": [1], "cols": [1, 1e999]}': "body.cols.1: An id is",
    b'{"rows": [null], "cols": [1]}': "body.rows.0",
    b'{"rows": [true], "cols": [1]}': "body.rows.0",
    b'{"rows": [[1]], "cols": [1]}': "body.rows.0",
    b'{"rows": ["\\ud800"], "cols": [1]}': "body.rows.0",
    b'{"rows": ["%s"], "cols": [1]}' % (b"x" * 5000): "4,096",
    b'{"rows": [1], "cols": [1], "\\ud800": 1}': "body",
    b'{"rows": [1], "cols": [1], "clop": true}': "body.clop",
    b'{"rows": [1, 2], "cols": [1]}': "must pair",
}
BAD_ROWS = {
    b'{"cols": [1], "values": [NaN]}': "body.values.0",
    b'{"cols": [1], "values": [-Infinity]}': "body.values.0",
    b'{"cols": [1], "values": [1e300]}': "body.values.0",
    b'{"cols": [1], "values": ["5"]}': "body.values.0",
    b'{"cols": [1], "values": [5], "weights": [-1]}': "body.weights.0",
    b'{"cols": [1], "values": [5], "weights": []}': "must pair",
    b'{"cols": [1], "values": [5, 4]}': "must pair",
    b'{"cols": ["unknown"], "values": [5]}': "knows none",
    b'{"cols": [1], "values": [5], "top": 1001}': "body.top",
}
BAD_QUERIES = {
    "": "query.row",
    f"row=1&top={MAX_TOP + 1}": "query.top",
    "row=1&top=0": "query.top",
    "row=1&top=NaN": "query.top",
    "row=1&n=5": "query.n",
    "row=1&row=2": "more than once",
    "row=" + "x" * 5000: "query.row",
}


def test_bad_input_gets_a_422_that_names_the_place(serve):
    service = serve(make_model())
    answers = [(service.get(f"/v1/recommend?{q}"), words) for q, words in BAD_QUERIES.items()]
    for url, cases in (("/v1/predict", BAD_PAIRS), ("/v1/fold-in", BAD_ROWS)):
        answers += [(service.post(url, content=b, headers=JSON), w) for b, w in cases.items()]
    answers.append((service.post("/v1/predict", data={"rows": 1}), "Content-Type"))
    for response, words in answers:
        assert response.status_code == 422, response.request.content[:80]
        assert words in response.json()["detail"]


def test_odd_ids_are_merely_unknown(serve):
    for service in (serve(make_model()), serve(make_model(row_ids=[*"abcde"]))):
        for row in ("", "%00", "%ff%fe", "%ED%A0%80", "../..", "1e%2B999", "9" * 4000, "٣", "NaN"):
            assert service.get(f"/v1/recommend?row={row}").status_code == 404


def test_extreme_values_give_finite_answers(serve):
    body = {"cols": [1, 2], "values": [1e50, -1e50], "weights": [1e50, 1e-300], "predict": [3]}
    answer = serve(make_model()).post("/v1/fold-in", json=body | {"clip": False}).json()
    scores = answer["predictions"] + [item["score"] for item in answer["recommendations"]]
    assert [type(score) for score in scores] == [float] * 11


def test_the_limits_are_exact(serve):
    service = serve(make_model())
    for size, status in ((MAX_BATCH, 200), (MAX_BATCH + 1, 422)):
        pairs = {"rows": [1] * size, "cols": [2] * size}
        assert service.post("/v1/predict", json=pairs).status_code == status
    for size, status in ((MAX_BODY_BYTES, 200), (MAX_BODY_BYTES + 1, 413)):
        body = b'{"rows": [1], "cols": [1]}'.ljust(size)
        for content in (body, iter([body[:1000], body[1000:]])):  # With a length, and chunked.
            assert service.post("/v1/predict", content=content, headers=JSON).status_code == status


def test_a_large_body_is_refused_before_it_is_sent(serve):
    connection = http.client.HTTPConnection(serve(make_model()).url[7:], timeout=60)
    connection.request("POST", "/v1/predict", headers={"Content-Length": str(10**12)})
    with connection.getresponse() as response:
        assert response.status == 413
        assert f"{MAX_BODY_BYTES:,}" in json.load(response)["detail"]
    connection.close()


def test_schemathesis(serve, tmp_path):
    service = serve(make_model(), token="secret")
    (tmp_path / "schemathesis.toml").write_text(SCHEMATHESIS)
    command = [sys.executable, "-m", "schemathesis.cli", "run", f"{service.url}/openapi.json"]
    command += ["--header", "Authorization: Bearer secret", "--seed", "1", "--max-examples", "4"]
    command += ["--phases", "examples,coverage,fuzzing", "--generation-database", "none"]
    env = {**os.environ, "NO_PROXY": "127.0.0.1"}
    run = subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout + run.stderr
    assert (
        'route="/v1/fold-in",status="200"'
        in service.get("/metrics", headers={"Authorization": "Bearer secret"}).text
    )
