"""The analyst's page and CSV."""

import csv
import io
import random
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from privsample_ppl.collector import report, workers
from tests.collector.devices import (
    CAT_SHARE,
    FORMULA,
    MEAN_AGE,
    PETS,
    SCRIPT,
    answer_to,
    person,
    post,
)
from tests.collector.serving import ANALYST, TOKEN, program


@pytest.fixture
def answered(served, client):
    """The study has at least 1,500 answers."""
    reply, coins = client.get("/v1/round"), random.Random(1)
    if served.study.num_answers < 1500:
        served.study.add([answer_to(reply, person(coins), coins) for _ in range(1500)])


def test_nothing_is_shown_without_the_token(client):
    wrong = [{"params": {"token": each}} for each in ("", TOKEN[:-1], TOKEN + "é")]
    wrong += [{}, {"headers": {"Authorization": "Bearer x"}}, {"headers": {"Authorization": TOKEN}}]
    for options in wrong:
        for path in ("/", "/estimates.csv"):
            reply = client.get(path, **options)
            assert reply.status_code == 401
            assert "Estimates" not in reply.text


def test_the_token_moves_from_the_link_to_a_cookie(client):
    reply = client.get("/", params={"token": TOKEN}, headers={"X-Forwarded-Proto": "https"})
    assert (reply.status_code, reply.headers["Location"]) == (303, "./")
    assert {"HttpOnly", "Secure"} <= set(reply.headers["Set-Cookie"].split("; "))
    assert client.get("/", params={"token": TOKEN}, follow_redirects=True).status_code == 200


@pytest.mark.usefixtures("answered")
def test_names_and_labels_stay_text_in_the_csv_and_on_the_page(client):
    rows = list(csv.DictReader(io.StringIO(client.get("/estimates.csv", headers=ANALYST).text)))
    assert {row["column"] for row in rows} == {SCRIPT, f"'{FORMULA}", "age"}
    (cats,) = [row for row in rows if row["statistic"] == "share of cat"]
    assert float(cats["low"]) < float(cats["estimate"]) < float(cats["high"])
    assert float(cats["estimate"]) == pytest.approx(CAT_SHARE, abs=0.08)
    (age,) = [row for row in rows if (row["column"], row["statistic"]) == ("age", "mean")]
    assert float(age["estimate"]) == pytest.approx(MEAN_AGE, abs=2.5)

    page = client.get("/", headers=ANALYST)
    assert "&lt;script&gt;" in page.text
    assert "<script" not in page.text
    assert PETS[1] not in page.text
    assert page.headers["Content-Security-Policy"].startswith("default-src 'none'")


@pytest.mark.usefixtures("answered")
def test_a_slow_or_failed_estimate_holds_up_no_device(served, client, monkeypatch):
    has_begun, may_end, call = threading.Event(), threading.Event(), workers.Worker.call

    def slow_call(worker, function):
        if function is not report.report_of:
            return call(worker, function)
        has_begun.set()
        may_end.wait(300)
        raise workers.WorkFailed("Out of <memory>.")

    def answer():
        coins = random.Random(2)
        text = answer_to(client.get("/v1/round"), person(coins), coins)
        return post(client, text, served.study.invite(1)[0]).status_code

    client.get("/estimates.csv", headers=ANALYST)
    monkeypatch.setattr(workers.Worker, "call", slow_call)
    assert answer() == 201
    with ThreadPoolExecutor(1) as pool:
        download = pool.submit(client.get, "/estimates.csv", headers=ANALYST)
        has_begun.wait(300)
        status, meanwhile = answer(), client.get("/", headers=ANALYST).text
        may_end.set()
    assert status == 201
    assert "A new estimate is being computed" in meanwhile
    assert "share of cat" in meanwhile
    assert download.result().status_code == 503
    assert "Out of &lt;memory&gt;." in client.get("/", headers=ANALYST).text


@pytest.mark.slow
@pytest.mark.usefixtures("answered")
def test_the_page_in_a_browser(served, client):
    from playwright.sync_api import expect, sync_playwright

    expected = client.get("/estimates.csv", headers=ANALYST).text
    quiet = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
    quiet += ["--disable-quic", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program("chromium"), args=quiet)
        page, fetched = browser.new_page(viewport={"width": 380, "height": 800}), []
        page.set_default_timeout(120_000)
        page.on("request", lambda request: fetched.append(request.url))
        page.goto(served.url)
        for token in ("wrong", TOKEN):
            page.get_by_label("Token").fill(token)
            with page.expect_navigation():
                page.get_by_role("button").click()
            expect(page.get_by_text("That is not the token.")).to_have_count(int(token != TOKEN))
        assert page.url == f"{served.url}/"

        expect(page.locator("#answers b")).to_have_text(f"{served.study.num_answers:,}")
        expect(page.locator("#rounds progress")).to_have_count(1)
        for text in (SCRIPT, FORMULA, f"share of {PETS[1]}"):
            expect(page.locator("#estimates").get_by_text(text, exact=True).first).to_be_visible()
        assert page.title().startswith("Study ")
        assert page.locator("script").count() == 0
        assert page.locator("img").evaluate("plot => plot.naturalWidth") > 100
        assert page.locator("html").evaluate("all => all.scrollWidth <= all.clientWidth")

        with page.expect_download() as download:
            page.get_by_role("link", name="Download CSV").click()
        assert download.value.path().read_text("utf-8") == expected
        assert all(url.startswith((served.url, "data:")) for url in fetched)
        browser.close()
