"""The console's pages in Chromium: on a desktop and a phone, light and dark, with a keyboard."""

import dataclasses
from contextlib import closing
from urllib.parse import quote

import pytest
from msgspec.structs import replace
from selenium.webdriver import ActionChains, Keys

from swcpd_stream.events import Mark, format_time
from swcpd_stream.observe.server import address, listen, serving
from swcpd_stream.web.console.marks import Writer
from swcpd_stream.web.console.service import make_app, under_prefix
from tests.support.browser import console_errors, drawn, emulating, open_browser
from tests.support.console import Console
from tests.support.findings import (
    DAY,
    HOUR,
    START,
    change,
    cohort,
    crowd,
    dead_letter,
    incident,
    notice,
    status,
)
from tests.support.kafka import wait_for

ODD = "<script>document.title='run'</script>" + "W" * 60
LABELS = {"site": ODD}
OPEN = replace(incident(ODD, severity="critical", features=(ODD, "temp")), labels=LABELS)
PAGES = [
    *("", "history", "history?kind=change", "groups", "devices", "refused"),
    *("marks", "cohorts", f"cohort?name={quote(ODD)}", f"?label=site={quote(ODD)}"),
    *(
        f"incidents/{OPEN.incident}",
        f"groups/{crowd()[0].incident}",
        f"changes/{change(ODD, feature=ODD).id}",
        f"device?name={quote(ODD)}",
    ),
]
# What the reader would see wrong: anything that scrolls sideways, and text that is hard to read.
FLAWS = """
const wide = [document.documentElement, ...document.querySelectorAll(".card")]
  .filter(one => one.checkVisibility() && one.scrollWidth > one.clientWidth + 1);
const light = colour => colour.match(/[\\d.]+/g).slice(0, 3)
  .map(part => (part / 255) ** 2.2)
  .reduce((sum, part, n) => sum + part * [.2126, .7152, .0722][n], .05);
const ground = one => {
  const colour = getComputedStyle(one).backgroundColor;
  return colour.startsWith("rgb(") ? colour : ground(one.parentElement);
};
const faint = [...document.querySelectorAll("body *:not(.uplot *, script, i)")].filter(one => {
  const style = getComputedStyle(one), ratio = light(style.color) / light(ground(one));
  return Math.max(ratio, 1 / ratio) < 4.5 || parseFloat(style.fontSize) < 12;
});
return [...wide, ...faint].map(one => one.outerHTML.slice(0, 100));
"""


@pytest.fixture(scope="module")
def browser():
    with open_browser() as driver:
        driver.execute_cdp_cmd("Emulation.setTimezoneOverride", {"timezoneId": "Asia/Kolkata"})
        yield driver


@pytest.fixture(scope="module")
def url(tmp_path_factory):
    console = Console(tmp_path_factory.mktemp("console") / "console.db")
    console.add(OPEN, *crowd(), incident(ODD, START - DAY, lasted=90), change(ODD, feature=ODD))
    console.add(notice(ODD, feature=ODD), dead_letter(value=ODD.encode() * 9, key=ODD.encode()))
    console.add(incident("Chiller-North", START + 3 * HOUR), incident("..", START - 2 * DAY))
    own = {"features": (ODD,), "labels": LABELS, "incidents": [OPEN.incident]}
    console.add(
        cohort(ODD, weak=OPEN.incident), *(status(ODD, START + n * HOUR, **own) for n in range(9))
    )
    console.store.add(
        [], marks=[Mark(id="1", kind="pause", device=ODD, until="2099-01-01", note=ODD)]
    )
    app = make_app(dataclasses.replace(console.site, writer=Writer(list, is_loopback=True)))
    listener = listen("127.0.0.1", 0)
    with closing(console.store), serving(under_prefix(app, "/ops"), listener):
        yield f"{address(listener)}/ops/"


def text(browser, selector="main"):
    return browser.execute_script(
        "return document.querySelector(arguments[0])?.innerText ?? ''", selector
    )


def press(browser, *keys):
    ActionChains(browser).send_keys(*keys).perform()


def tab_to(browser, selector):
    for _ in range(40):
        press(browser, Keys.TAB)
        if browser.execute_script("return document.activeElement.matches(arguments[0])", selector):
            return
    pytest.fail(f"the keyboard does not reach {selector}")


@pytest.mark.parametrize("width", [1280, 360])
def test_every_page_fits_can_be_read_and_keeps_names_as_text(browser, url, width):
    screen = {"width": width, "height": 800, "deviceScaleFactor": 1, "mobile": width < 500}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)
    console_errors(browser)
    for page in PAGES:
        browser.get(url + page)
        browser.execute_script("document.querySelector('details')?.toggleAttribute('open')")
        grounds = set()
        for scheme in ("light", "dark"):
            features = [{"name": "prefers-color-scheme", "value": scheme}]
            browser.execute_cdp_cmd("Emulation.setEmulatedMedia", {"features": features})
            assert browser.execute_script(FLAWS) == [], (page, scheme)
            grounds.add(browser.execute_script("return getComputedStyle(document.body).background"))
        assert len(grounds) == 2
        assert browser.execute_script("return innerWidth") == width
        assert ODD in text(browser) or page.startswith("groups")
        assert browser.title != "run"
        assert console_errors(browser) == []


def test_the_keyboard_leads_from_the_worst_incident_to_its_device(browser, url):
    browser.get(url)
    tab_to(browser, ".skip")
    press(browser, Keys.ENTER)
    press(browser, Keys.TAB, Keys.ENTER)
    wait_for(lambda: "Earlier incidents" in text(browser), "the incident's page")
    assert "2026-01-27 07:40:00" in text(browser, ".facts")  # 02:10 in UTC.

    tab_to(browser, "h1 a")
    press(browser, Keys.ENTER)

    wait_for(lambda: "4 findings" in text(browser), "the device's page")
    area = drawn(browser, browser.find_element("css selector", "#timeline line-chart"))
    assert len(area.find_elements("css selector", "a")) == 3


@pytest.mark.parametrize(("typed", "name"), [("NORTH", "Chiller-North"), ("..", "..")])
def test_search_finds_a_device(browser, url, typed, name):
    browser.get(f"{url}incidents/{OPEN.incident}")
    tab_to(browser, "input[type=search]")
    press(browser, typed, Keys.ENTER)
    wait_for(lambda: "1 device with" in text(browser), "the result")
    tab_to(browser, "#devices a")
    press(browser, Keys.ENTER)

    wait_for(lambda: text(browser, "h1") == name, "the device's page")


def test_history_is_filtered_by_times_in_the_readers_zone(browser, url):
    browser.get(f"{url}history")
    browser.execute_script("document.querySelector('[name=since]').value = '2026-01-27T10:30'")
    tab_to(browser, "button")
    press(browser, Keys.ENTER)

    wait_for(lambda: text(browser, "#found").startswith("1 incident."), "the filtered list")
    assert "2026-01-27 10:40:00" in text(browser, "#entries")


def test_the_filters_agree_with_the_list_after_a_link_and_after_back(browser, url):
    def value(name):
        return browser.find_element("name", name).get_attribute("value")

    browser.get(f"{url}history?since=2026-01-27T05:00:00Z")
    assert value("since") == "2026-01-27T10:30"
    assert browser.find_element("name", "severity").is_displayed()
    browser.find_element("name", "kind").send_keys("Changes")
    assert not browser.find_element("name", "severity").is_displayed()
    browser.find_element("name", "device").send_keys("hall\u3000A\u200cB", Keys.ENTER)
    wait_for(lambda: text(browser, "#found").startswith("0 changes."), "the filtered list")
    assert (value("since"), value("device")) == ("2026-01-27T10:30", "hall\u3000A\u200cB")

    browser.back()

    wait_for(lambda: (value("kind"), value("device")) == ("incident", ""), "the earlier filters")
    assert text(browser, "#found").startswith("1 incident.")


def test_the_menu_fits_a_phone_with_large_text(browser, url):
    with emulating(browser, 320, zone="Asia/Kolkata"):
        browser.get(url)
        browser.execute_script("document.body.style.fontSize = '28px'")
        links = browser.find_elements("css selector", "header nav a")
        assert max(link.rect["x"] + link.rect["width"] for link in links) <= 320


def test_now_refreshes_itself_and_says_when_its_server_is_gone(browser, console):
    hurry = {"source": "{ const wait = setTimeout; setTimeout = task => wait(task, 50) }"}
    script = browser.execute_cdp_cmd("Page.addScriptToEvaluateOnNewDocument", hurry)
    listener = listen("127.0.0.1", 0)
    with serving(console.app, listener):
        browser.get(address(listener))
        browser.execute_cdp_cmd("Page.removeScriptToEvaluateOnNewDocument", script)
        assert "No open incident" in text(browser)
        console.add(incident("press"))
        wait_for(lambda: "press" in text(browser), "the new incident")
        browser.execute_script("getSelection().selectAllChildren(document.querySelector('h3 a'))")
        console.site.progress.trouble = "cannot reach Kafka"
        wait_for(lambda: "has lost Kafka" in text(browser), "the warning")
        assert browser.execute_script("return String(getSelection())") == "press"
        assert not browser.find_element("id", "unanswered").is_displayed()

    wait_for(browser.find_element("id", "unanswered").is_displayed, "the banner")
    browser.get("about:blank")


def test_withdraw_is_for_the_mark_in_its_row_after_a_refresh(browser, console):
    def say(note):
        mark = Mark(id=note, kind="relearn", device="a", note=note, given=format_time(console.now))
        console.store.add([], marks=[mark])
        console.now += HOUR

    say("older")
    app = make_app(dataclasses.replace(console.site, writer=Writer(list, is_loopback=True)))
    with serving(app, listen("127.0.0.1", 0)) as url:
        browser.get(f"{url}/marks")
        say("newer")
        browser.execute_async_script("refresh().then(arguments[0])")
        buttons = browser.find_elements("name", "withdraw")

        assert [one.get_attribute("value") for one in buttons] == ["newer", "older"]
        browser.get("about:blank")
