"""A headless Chromium for tests of pages."""

import contextlib
import os
import shutil
from collections.abc import Iterator

from selenium import webdriver

from tests.support.kafka import wait_for
from tests.support.tools import missing

QUIET = (
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-dev-shm-usage",
    "--window-size=1280,900",
)
ILLEGIBLE = """
const width = arguments[0], found = [];
if (document.documentElement.scrollWidth > width) found.push("the page is too wide");
for (const box of document.querySelectorAll(".scrolls, .tiles dd")) {
  if (box.scrollWidth > box.clientWidth + 1) found.push(`${box.innerText} is cut off`);
}
for (const chart of document.querySelectorAll("line-chart")) {
  if (!chart.checkVisibility()) continue;
  chart.draw();
  await null;  // uPlot draws in a microtask.
  const {axes: [x, y], ctx} = chart.plot, name = chart.ariaLabel;
  if (!x.show) continue;
  ctx.font = "12px system-ui, sans-serif";
  let right = 0;
  x._values.forEach((text, n) => {
    const middle = chart.plot.valToPos(x._splits[n], "x", true);
    const half = ctx.measureText(text).width / 2;
    if (middle - half < right) found.push(`${name}: ${text} overlaps or is cut off`);
    right = middle + half;
  });
  if (!right || right > chart.clientWidth) found.push(`${name}: ${x._values} do not fit`);
  if (y.show && new Set(y._values).size < 2) found.push(`${name} has no scale`);
}
return found;
"""


@contextlib.contextmanager
def open_browser() -> Iterator[webdriver.Chrome]:
    """Selenium's driver. It takes seconds to start, so share it through a module's fixture."""
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    driver = shutil.which("chromedriver")
    if not chromium or not driver:
        missing("Chromium and ChromeDriver (Debian: chromium, chromium-driver)")
    options = webdriver.ChromeOptions()
    options.binary_location = chromium
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    for flag in QUIET:
        options.add_argument(flag)
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        options.add_argument("--no-sandbox")  # Chromium refuses to start as root without it.
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as browser:
        yield browser


def console_errors(browser: webdriver.Chrome) -> list[str]:
    """What went wrong in pages since the last call: script errors, blocked or failed loads."""
    return [line["message"] for line in browser.get_log("browser") if line["level"] == "SEVERE"]


@contextlib.contextmanager
def emulating(
    browser: webdriver.Chrome, width: int = 1280, scheme: str = "light", zone: str = "UTC"
) -> Iterator[None]:
    """A screen of this width, a colour scheme and a time zone, while the block runs."""
    screen = {"width": width, "height": 900, "deviceScaleFactor": 1, "mobile": width < 600}
    media = [{"name": "prefers-color-scheme", "value": scheme}]
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)
    browser.execute_cdp_cmd("Emulation.setEmulatedMedia", {"features": media})
    browser.execute_cdp_cmd("Emulation.setTimezoneOverride", {"timezoneId": zone})
    try:
        yield
    finally:
        browser.execute_cdp_cmd("Emulation.clearDeviceMetricsOverride", {})
        browser.execute_cdp_cmd("Emulation.setEmulatedMedia", {"features": []})
        browser.execute_cdp_cmd("Emulation.setTimezoneOverride", {"timezoneId": ""})


def illegible(browser: webdriver.Chrome, width: int) -> list[str]:
    """What a reader would have to scroll sideways for, and charts' labels that cannot be read."""
    return browser.execute_script(ILLEGIBLE, width)


def drawn(browser: webdriver.Chrome, chart):
    """A chart is drawn once it is in view. Gives the area within its axes."""
    browser.execute_script("arguments[0].scrollIntoView({block: 'center'})", chart)
    return wait_for(lambda: chart.find_elements("css selector", ".u-over"), "the chart")[0]
