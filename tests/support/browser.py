"""A headless Chromium for tests of pages."""

import contextlib
import os
import shutil
from collections.abc import Iterator

from selenium import webdriver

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
