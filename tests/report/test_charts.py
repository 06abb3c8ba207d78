"""The shared charts, as Chromium shows them."""

import math
import re

import numpy as np
import pytest
from selenium.webdriver.common.by import By

from swcpd_stream.events import parse_time
from swcpd_stream.web.charts import Line, Mark, chart, timeline
from swcpd_stream.web.pages import environment
from tests.support.browser import console_errors, emulating, illegible, open_browser

HOUR = 3600 * 10**6
PAGE = """{% extends "base.html" %}{% block main %}
{% for one in charts %}<div class="card">{{ one }}</div>{% endfor %}{{ time|when }}
{% endblock %}"""


@pytest.fixture(scope="module")
def browser():
    with open_browser() as browser:
        yield browser


@pytest.fixture
def show(browser, tmp_path):
    def show(*charts, time=None):
        page = environment().from_string(PAGE).render(charts=charts, time=time)
        (tmp_path / "page.html").write_text(page)
        browser.get((tmp_path / "page.html").as_uri())
        browser.execute_async_script("requestAnimationFrame(() => setTimeout(arguments[0]))")
        assert console_errors(browser) == []

    return show


def noise(count=500):
    return np.random.default_rng(0).normal(70, 0.5, count)


def texts(browser, selector):
    return [element.text for element in browser.find_elements(By.CSS_SELECTOR, selector)]


def heights(svg):
    """Of the points of the first line, in pixels from the top."""
    path = re.search(r'class="line signal" d="M([^h]*)', svg)[1]
    return np.array(path.split(), float)[1::2]


@pytest.mark.parametrize("mark", [Mark(300), Mark(299, 303), Mark(299, math.inf)])
def test_a_marked_spike_is_drawn_whole_and_an_unmarked_error_code_does_not_flatten_it(mark):
    values = noise()
    values[300:303], values[100] = (170, 270, 220), 65535

    drawn = heights(chart("temp", np.arange(500), [Line(values)], marks=[mark]))

    usual, (first, peak, last) = drawn[0], drawn[300:303]
    assert drawn[100] == 0 < peak < 20
    assert (usual - first) / (usual - peak) == pytest.approx(0.5, abs=0.02)
    assert (usual - last) / (usual - peak) == pytest.approx(0.75, abs=0.02)


def test_an_incident_that_has_just_opened_shows_as_a_dot_in_a_span():
    band, opened = (np.zeros(5), np.full(5, 2.0)), Mark(4, math.inf)

    svg = chart("temp", np.arange(5), [Line([3, 1, 1, 1, 9])], expected=band, marks=[opened])

    assert re.search(r'class="dots critical" d="M926 \d+h.01"', svg)
    assert re.search(r'class="span" x="92.59%" y="0" width="7.41%"', svg)


def test_a_feature_that_is_sent_rarely_is_one_line():
    values = np.where(np.arange(500) % 10, np.nan, noise())

    assert len(heights(chart("temp", np.arange(500), [Line(values)]))) == 50


def test_the_axis_reaches_a_mark_beyond_the_readings():
    svg = chart("temp", [10, 20], [Line([1, 2])], marks=[Mark(0), Mark(40)])

    assert re.findall(r'class="mark" x1="([^"]*)', svg) == ["0.00%", "100.00%"]
    assert re.search(r'class="line signal" d="M250.0 \S+ 500.0 ', svg)


def test_only_readings_outside_the_band_stand_out_and_a_missing_one_is_a_gap():
    band = np.zeros(5), np.full(5, 2.0)

    svg = chart("temp", np.arange(5), [Line([1, None, 1, 5, 1])], expected=band)

    assert re.search(r'class="line signal" d="([^"]*)', svg)[1].count("M") == 2
    assert re.search(r'class="line outside" d="M750.0 \S+h.01"', svg)


@pytest.mark.parametrize(("width", "scheme"), [(1280, "light"), (360, "dark")])
def test_labels_can_be_read_at_any_width_scale_and_pace(browser, show, width, scheme):
    start, steps = parse_time("2026-01-27T02:10:00Z"), np.arange(500)
    paces = (1e3, 1e5, 1e6, 6e7, 3e8, HOUR, 24 * HOUR, 240 * HOUR)
    charts = [chart("t", start + pace * steps, [Line(noise())], timed=True) for pace in paces]
    charts += [
        chart("n", first + steps, [Line(noise() * scale + level)], size=size)
        for first, scale, level in ((0, 1, 0), (10**5, 1e-5, 0), (10**8, 1, 3e9), (950, -1e20, 0))
        for size in ("row", "large")
    ]
    with emulating(browser, width, scheme):
        show(*charts)

        assert illegible(browser, width) == []
        for drawn in browser.find_elements(By.CLASS_NAME, "chart"):
            assert texts(drawn, ".x text") and len(texts(drawn, ".y")) >= 2
        assert "UTC" not in "".join(texts(browser, ".x"))


def test_times_are_round_in_the_readers_zone_through_daylight_saving(browser, show):
    start = parse_time("2026-03-28T22:00:00Z")
    hours = chart("t", start + HOUR * np.arange(7), [Line(noise(7))], timed=True)
    with emulating(browser, zone="Europe/Berlin"):
        show(hours, time=start)

        labels = ["Mar 29", "01:00", "03:00", "04:00", "05:00"]  # Those at the ends would be cut.
        assert texts(browser, ".x text") == labels
        assert texts(browser, "time, .zone") == ["2026-03-28 23:00:00", "Europe/Berlin"]


def test_names_stay_text_and_a_mark_with_a_link_has_a_name(browser, show):
    name = '"><u onclick=x>&amp;'
    mark = Mark(1, 2, name, "critical", f"#{name}")
    show(chart(name, [0, 3], [Line([1, 2])]), timeline(name, (0, 3), {name: [mark]}, timed=False))

    assert texts(browser, "u") == []
    named = browser.find_elements(By.CSS_SELECTOR, ".chart, .chart a")
    assert [element.accessible_name for element in named] == [name] * 3
