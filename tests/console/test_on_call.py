"""What the person on call sees and does in Chromium, with a real worker and Alertmanager."""

import json
import time
from contextlib import closing, contextmanager
from functools import partial

import numpy as np
import pytest

from swcpd_stream.observe.server import listen, serving
from tests.support.browser import console_errors, emulating, illegible, open_browser
from tests.support.charts import charts
from tests.support.console import ConsoleProcess
from tests.support.kafka import wait_for
from tests.support.workers import Pipeline

STEP = 60  # Seconds.
HURRY = "document.dispatchEvent(new Event('visibilitychange'))"


class Pump:
    """It reads about 50, from so long ago that its last readings are not ahead of the clock."""

    def __init__(self, pipeline):
        self._pipeline, self._random = pipeline, np.random.default_rng(0)
        self._time = int(time.time()) - 3000 * STEP

    def send(self, count=1, more=0):
        records = []
        for value in self._random.normal(50 + more, 1, count).round(1).tolist():
            self._time += STEP
            records.append(
                ("pump", json.dumps({"device": "pump", "ts": self._time, "temp": value}))
            )
        self._pipeline.send(records)


@pytest.fixture(scope="module")
def browser():
    with open_browser() as driver:
        yield driver


@contextmanager
def paged(broker, alertmanager, folder, *flags):
    """Gives the pump, its worker, and the link in the page about its overheating."""
    with closing(Pipeline(broker, folder)) as pipeline:
        pipeline.add_input()
        pump = Pump(pipeline)
        pump.send(1000)
        pump.send(40, more=15)
        worker = pipeline.start()
        kafka = ["--bootstrap-servers", broker.address, "--output-topic", pipeline.output]
        own = ["--database", folder / "db", "--page-after", "0", "--alertmanager", alertmanager.url]
        with ConsoleProcess(folder / "log", *kafka, *own, *flags) as console:
            pages = console.wait_for(lambda: alertmanager.pages("firing"), "a page")
            yield pump, worker, pages[0]["annotations"]["url"]


def shows(browser, words, selector="main", meanwhile=lambda: None):
    """Waits for the page to say so, with no reload."""
    text = "return document.querySelector(arguments[0])?.innerText ?? ''"

    def says():
        meanwhile()
        time.sleep(0.3)
        return words in browser.execute_script(text, selector) or browser.execute_script(HURRY)

    wait_for(says, f"the words {words}")


def say(browser, kind, note):
    browser.find_element("css selector", f"#ask-{kind} summary").click()
    browser.find_element("css selector", f"#{kind} [name=note]").send_keys(note)
    browser.execute_async_script("refresh().then(arguments[0])")  # It must leave the note alone.
    browser.find_element("css selector", f"#{kind} button").click()
    shows(browser, note, "#marks")


def test_a_page_leads_to_the_truth_as_the_fault_grows_and_the_worker_dies(
    broker, alertmanager, browser, tmp_path
):
    with paged(broker, alertmanager, tmp_path) as (pump, worker, url):
        for width, level, digits in ((1280, 95, "9"), (360, 125, "12")):
            with emulating(browser, width):
                browser.get(url)
                shows(browser, f"of temp: {digits}", ".newest", partial(pump.send, 1, level - 50))
                assert abs(charts(browser.page_source)[0].values[-1] - level) < 5
                assert (illegible(browser, width), console_errors(browser)) == ([], [])
        assert "No worker" not in browser.page_source

        worker.kill()
        killed = time.time()

        shows(browser, "has no worker", "#troubles")
        for width in (1280, 360):
            with emulating(browser, width):
                shows(browser, "No worker has judged it since", ".newest")
                assert illegible(browser, width) == []
        as_of = "return Date.parse(document.querySelector('.as-of time').dateTime) / 1000"
        assert killed - 60 < browser.execute_script(as_of) <= killed
        browser.get("about:blank")


def test_the_buttons_reach_the_worker_and_another_sites_do_not(
    broker, alertmanager, browser, tmp_path
):
    with paged(broker, alertmanager, tmp_path) as (pump, _, url):
        form = f"<form method=post action='{url}'><input name=kind value=normal>"
        form += "<input name=note value=forged><button>Send</button></form>"

        def elsewhere(environ, start):
            start("200 OK", [("Content-Type", "text/html")])
            return [form.encode()]

        with serving(elsewhere, listen("127.0.0.1", 0)) as other:
            browser.get(other)
            browser.find_element("tag name", "button").click()
            shows(browser, "only from the console's own pages")

        browser.get(url)
        say(browser, "normal", "a hot wash")
        shows(browser, "waits for the next reading", "#marks")
        assert "forged" not in browser.page_source and alertmanager.names() == ["pump"]
        shows(browser, "applied", "#marks", lambda: pump.send(1, more=15))
        shows(browser, "accepted", "h1")
        wait_for(lambda: alertmanager.pages("resolved"), "the alert's end")
        assert alertmanager.names() == []

        browser.find_element("css selector", "h1 a").click()
        shows(browser, "Its last week")
        browser.execute_script("document.querySelector('[name=until]').value = '2099-01-01T06:00'")
        say(browser, "pause", "new bearings")
        shows(browser, "paused", "h1", pump.send)
        browser.find_element("name", "withdraw").click()
        shows(browser, "withdrawn", "#marks")
        shows(browser, "watching", "h1", pump.send)

        say(browser, "relearn", "a new sensor")
        shows(browser, "learning", "h1", pump.send)
        browser.get("about:blank")
