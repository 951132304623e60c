"""The report in headless Chromium, with markup in every name that it shows."""

import csv
from pathlib import Path

from tests.report.browser import browser  # noqa: F401
from tests.report.fitted import AWKWARD_IDS, TRIALS, make_model

MODEL_NAME, TEST_NAME = "<img src=x onerror=alert(1)>.zarr", "<b>&amp;'test\".csv"
CLIPPED_LABELS = """[...document.querySelectorAll('svg text')].filter(text => {
    const a = text.getBoundingClientRect(), b = text.ownerSVGElement.getBoundingClientRect();
    return a.left < b.left - 1 || a.right > b.right + 1 || a.top < b.top - 1
        || a.bottom > b.bottom + 1;
}).map(text => text.textContent)"""


def test_the_report_shows_text_as_text_and_fits_every_screen(cli, browser):  # noqa: F811
    counts = [10**6 // 4**k for k in range(len(AWKWARD_IDS))]
    ids = [AWKWARD_IDS[-1], *AWKWARD_IDS[:-1]]
    model = make_model(col_ids=ids, col_counts=counts, trials=TRIALS)
    model.save(MODEL_NAME)
    with open(TEST_NAME, "w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([("user", "item", "rating"), *((1, col, 4) for col in ids)])
    outcome = cli("report", "-m", MODEL_NAME, "--test", TEST_NAME, "-o", "report.html")
    assert outcome.code == 0, outcome.err

    # The escaping must hold by itself, so the page's content policy is switched off.
    page, requests, faults = browser.new_page(offline=True, bypass_csp=True), [], []
    page.on("request", lambda request: requests.append(request.url))
    for event in ("console", "pageerror", "dialog"):
        page.on(event, lambda fault: faults.append(fault))
    url = Path("report.html").absolute().as_uri()
    page.goto(url)
    assert page.title() == f"bigtrace report: {MODEL_NAME}"
    assert page.locator("script, img, b").count() == 0
    assert page.locator(".ids td:first-child").all_inner_texts()[1:] == ids[1:5]
    assert page.get_by_role("heading", name=f"Errors on {TEST_NAME}").is_visible()
    assert page.locator("svg").count() == 9
    page.click("summary")
    for width in (1280, 768, 320):
        page.set_viewport_size({"width": width, "height": 700})
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        assert page.evaluate(CLIPPED_LABELS) == []
    assert (requests, faults) == ([url], [])

    page.set_content(model._repr_html_())
    assert page.locator("td").all_inner_texts()[:2] == ["4", "8"]
