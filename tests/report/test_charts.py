"""The shared charts, as Chromium shows them."""

import math

import numpy as np
import pytest
from selenium.webdriver import ActionChains
from selenium.webdriver.common.by import By

from swcpd_stream.events import parse_time
from swcpd_stream.web.charts import Line, Span, chart, timeline
from swcpd_stream.web.pages import environment, static
from tests.support.browser import console_errors, drawn, emulating, illegible, open_browser
from tests.support.charts import charts

HOUR = 3600 * 10**6
PAGE = """{% extends "base.html" %}{% block main %}
{% for one in charts %}<div class="card">{{ one }}</div>{% endfor %}{{ time|when }}
{% endblock %}
{% block head %}<style>{{ static("vendor/uplot.css", "style.css") }}</style>{% endblock %}
{% block scripts %}<script>{{ static("vendor/uplot.js", "page.js") }}</script>{% endblock %}"""


@pytest.fixture(scope="module")
def browser():
    with open_browser() as browser:
        yield browser


@pytest.fixture
def show(browser, tmp_path):
    def show(*charts, time=None):
        page = environment().from_string(PAGE).render(charts=charts, time=time, static=static)
        (tmp_path / "page.html").write_text(page)
        browser.get((tmp_path / "page.html").as_uri())
        browser.execute_async_script("requestAnimationFrame(() => setTimeout(arguments[0]))")
        assert console_errors(browser) == []

    return show


def noise(count=500):
    return np.random.default_rng(0).normal(70, 0.5, count)


def texts(browser, selector):
    return [element.text for element in browser.find_elements(By.CSS_SELECTOR, selector)]


def axes(browser):
    """The labels across, and the range up."""
    plot = "const {axes, scales: {y}} = document.querySelector('line-chart').plot;"
    return browser.execute_script(plot + "return [axes[0]._values, [y.min, y.max]]")


@pytest.mark.parametrize("span", [Span(300), Span(299, 303), Span(299, math.inf)])
def test_a_marked_spike_is_drawn_whole_and_an_unmarked_error_code_does_not_flatten_it(span):
    values = noise()
    values[300:303], values[100] = (170, 270, 220), 65535

    (one,) = charts(chart("temp", np.arange(500), [Line("read", values)], spans=[span]))

    assert 50 < one.limits[0] < values.min() and 270 < one.limits[1] < 300


def test_the_axis_reaches_beyond_an_incident_that_has_just_opened_and_to_every_mark():
    band, spans = (np.zeros(5), np.full(5, 2.0)), [Span(-10), Span(4, math.inf)]

    (one,) = charts(chart("t", np.arange(5), [Line("", np.ones(5))], expected=band, spans=spans))

    assert one.extent[0] == -10 and one.extent[1] == one.marks[1]["end"] > 4


def test_a_line_breaks_for_a_silence_and_a_missing_reading_only():
    def gaps(seconds, values, **more):
        (one,) = charts(chart("t", 10**6 * seconds, [Line("", values)], timed=True, **more))
        return np.isnan(one.values).sum()

    steps = np.arange(500)
    leap = steps + 1000 * (steps > 250)
    assert gaps(steps, np.where(steps % 10, np.nan, noise())) == 0
    assert gaps(steps, np.where(steps == 7, np.nan, noise())) == 1
    assert gaps(leap, noise(), indices=steps) == 1
    assert gaps(leap, noise(), indices=leap) == 0  # One point stands for a thousand readings.


def test_the_cursor_reads_a_point_and_a_zoom_outlasts_new_readings(browser, show):
    values, band = np.r_[np.arange(100.0), 500], (np.zeros(101), np.full(101, 99.5))
    line, spans = Line("read", values), [Span(100, 100, "too hot", "critical")]
    show(chart("temp", np.arange(101), [line], expected=band, spans=spans))
    element = browser.find_element(By.TAG_NAME, "line-chart")
    area = drawn(browser, element)

    ActionChains(browser).move_to_element(area).perform()
    assert texts(browser, ".readout") == ["50\nread 50\nexpected 0 to 99.5"]
    red = "return arguments[0].plot.data.at(-1).filter(value => value !== null)"
    assert browser.execute_script(red, element) == [500]

    ActionChains(browser).drag_and_drop_by_offset(area, 100, 0).perform()
    browser.execute_script("arguments[0].dataset.chart += ' '", element)
    labels, (_, high) = axes(browser)
    assert (labels[0], float(labels[-1]) < 61, high < 120) == ("50", True, True)

    ActionChains(browser).double_click(drawn(browser, element)).perform()
    assert axes(browser)[1][1] > 500
    element.find_element(By.CSS_SELECTOR, "[title='Zoom in']").send_keys("\n")
    assert axes(browser)[1][1] < 120


@pytest.mark.parametrize(("width", "scheme"), [(1280, "light"), (360, "dark")])
def test_labels_can_be_read_at_any_width_scale_and_pace(browser, show, width, scheme):
    start, steps = parse_time("2026-01-27T02:10:00Z"), np.arange(500)
    paces = (1e3, 1e5, 1e6, 6e7, 3e8, HOUR, 24 * HOUR, 240 * HOUR)
    every = [chart("t", start + pace * steps, [Line("", noise())], timed=True) for pace in paces]
    every += [
        chart("n", first + steps, [Line("", noise() * scale + level)], size=size)
        for first, scale, level in ((0, 1, 0), (10**5, 1e-5, 0), (10**8, 1, 3e9), (950, -1e20, 0))
        for size in ("row", "large")
    ]
    with emulating(browser, width, scheme):
        show(*every)

        assert illegible(browser, width) == []


def test_times_are_round_in_the_readers_zone_through_daylight_saving(browser, show):
    start = parse_time("2026-03-28T22:00:00Z")
    hours = chart("t", start + HOUR * np.arange(7), [Line("", noise(7))], timed=True)
    with emulating(browser, 800, zone="Europe/Berlin"):
        show(hours, time=start)

        labels = ["23:00", "Mar 29", "01:00", "03:00", "04:00", "05:00", "06:00"]
        assert axes(browser)[0] == labels
        assert texts(browser, "time, .zone") == ["2026-03-28 23:00:00", "Europe/Berlin"]


def test_names_stay_text_and_a_mark_with_a_link_has_a_name(browser, show):
    name = '"><u onclick=x>&amp;'
    mark = Span(1, 2, name, "critical", f"#{name}")
    show(
        chart(name, [0, 3], [Line(name, np.ones(2))]),
        timeline(name, (0, 3), {name: [mark]}, timed=False),
    )

    assert texts(browser, "u") == []
    named = browser.find_elements(By.CSS_SELECTOR, "line-chart, line-chart a")
    assert [element.accessible_name for element in named] == [name] * 3
