"""The front page, the page to try the routes, and the access log."""

import json

import pytest

from bigtrace.errors import InputError
from bigtrace.service.access_log import open_log
from tests.report.browser import browser  # noqa: F401
from tests.report.fitted import AWKWARD_IDS, make_model


def test_every_example_works_in_a_browser(serve, browser):  # noqa: F811
    service = serve(make_model(row_ids=AWKWARD_IDS, col_ids=range(2**60, 2**60 + 20)), "secret")
    page, requests = browser.new_page(http_credentials={"username": "", "password": "secret"}), []
    page.on("request", lambda request: requests.append(request.url))
    page.goto(service.url)
    page.get_by_role("link", name="Try the API").click()
    page.fill("#token", "secret")
    page.evaluate("document.querySelectorAll('details').forEach(route => route.open = true)")
    answers = {}
    for form in page.locator("form").all():
        form.locator("button").click()
        form.locator(".answer").wait_for()
        route = form.get_attribute("data-method"), form.get_attribute("data-path")
        answers[route] = form.locator(".status").inner_text(), form.locator(".answer").inner_text()
    # This model has no features, so it cannot place a new column.
    assert [path for (_, path), (status, _) in answers.items() if status != "200 OK"] == [
        "v1/new-column"
    ]
    query = {"params": {"row": AWKWARD_IDS[0], "top": 5}}
    expected = service.get("/v1/recommend", **query, headers={"Authorization": "Bearer secret"})
    assert json.loads(answers["GET", "v1/recommend"][1]) == expected.json()
    assert (page.locator("script").count(), page.locator("img").count()) == (1, 0)
    assert all(url.startswith(service.url) for url in requests)
    page.set_viewport_size({"width": 320, "height": 700})
    assert page.evaluate("document.documentElement.scrollWidth") <= 320


def test_health_takes_head_without_a_token(serve):
    response = serve(make_model(), "secret").head("/healthz")
    assert (response.status_code, response.content) == (200, b"")


def test_the_access_log_has_a_line_for_each_request_and_no_token(serve, tmp_path):
    path = tmp_path / "access.log"
    with open_log(str(path), print) as log:
        service = serve(make_model(), "secret", log=log)
        service.get("/v1/recommend?row=%0A%1B", headers={"Authorization": "Bearer secret"})
        service.post("/v1/predict")
        service.stop()
    lines = [json.loads(line) for line in path.read_text().splitlines()]
    assert [(line["method"], line["target"], line["status"]) for line in lines] == [
        ("GET", "/v1/recommend?row=%0A%1B", 404),
        ("POST", "/v1/predict", 401),
    ]
    assert "secret" not in path.read_text()
    with open_log(str(path), print):
        assert len(path.read_text().splitlines()) == 2


def test_the_access_log_is_not_added_to_a_data_file(tmp_path):
    (path := tmp_path / "ratings.csv").write_text("user,item\n")
    with pytest.raises(InputError, match="other than an access log"), open_log(str(path), print):
        pass
    assert path.read_text() == "user,item\n"
