"""The report, as Chromium shows it."""

import csv
import re

import numpy as np
import pytest
from selenium.webdriver import ActionChains
from selenium.webdriver.common.by import By
from selenium.webdriver.support.select import Select

from swcpd_stream.backtest import Backtest
from swcpd_stream.events import Sample
from swcpd_stream.readings.files import source
from swcpd_stream.readings.files.sorting import read_files
from swcpd_stream.sentences import describe_sample
from swcpd_stream.settings.load import settings_from
from swcpd_stream.web import report as reports
from swcpd_stream.web.report import MOST_DEVICES, Report
from tests.support.browser import console_errors, drawn, emulating, illegible, open_browser
from tests.support.charts import charts
from tests.support.commands import detect
from tests.support.files import START, pump_rows, table, write
from tests.support.kafka import wait_for

SCRIPT = "<script>document.title='broken'</script>"
IMAGE = "\"><img src=x onerror=document.title='broken'>"


@pytest.fixture(scope="module")
def browser():
    with open_browser() as browser:
        yield browser


def report(folder, header, rows, **flags):
    with (folder / "log.csv").open("w") as file:
        csv.writer(file).writerows([header, *rows])
    settings = settings_from(flags)
    backtest = Backtest(settings, trace=True, incidents=flags.get("incidents", False))
    with Report(folder / "report.html", backtest.settings) as drawn:
        for _, output in backtest.run(read_files([str(folder / "log.csv")], settings.payload)):
            drawn.add(output)
        drawn.write(["log.csv"], backtest.outcomes["used"], [], backtest.census().learning)
    return folder / "report.html"


def stepping(rows, features):
    values = np.random.default_rng(0).normal(70, 0.5, (rows, features))
    values[rows * 2 // 3 :, -1] += 4
    return values.round(2)


def all_of(browser, selector):
    return browser.find_elements(By.CSS_SELECTOR, selector)


def text_of(browser):
    return browser.find_element(By.TAG_NAME, "main").text


def middle(element):
    return element.rect["x"] + element.rect["width"] / 2


def test_a_change_is_marked_where_it_began_and_explained(tmp_path, browser):
    rows = [*pump_rows(600, change=450), "broken"]
    file = write(tmp_path, table(rows))
    status, (event,), _ = detect(file, "--no-incidents", "--report", tmp_path / "r.html")
    browser.get((tmp_path / "r.html").as_uri())
    assert (status, console_errors(browser)) == (0, [])
    assert event["summary"] in text_of(browser)
    assert describe_sample(Sample(**event["features"][0]["after"])) in text_of(browser)
    assert "line 602 was skipped" in text_of(browser)
    area = drawn(browser, *all_of(browser, "[aria-label=temp]"))
    (mark,) = all_of(area, ".mark.change")
    assert (middle(mark) - area.rect["x"]) / area.rect["width"] == pytest.approx(0.75, abs=0.01)
    (scores,) = charts(browser.page_source, "score and threshold")
    threshold, score = (np.array(line["values"], float) for line in scores.lines)
    assert (score > threshold).any() and (score < threshold).any()
    assert browser.execute_script("return performance.getEntriesByType('resource')") == []


@pytest.fixture(scope="module")
def fleet(tmp_path_factory):
    """Three pumps, in which one feature each is too high for a while: the later, the more."""
    values = np.random.default_rng(0).normal(70, 0.5, (1500, 3, 3))
    for pump, (start, size) in enumerate([(1000, 20), (1100, 40), (1200, 80)]):
        values[start : start + 100, pump, pump] += size
    rows = [
        [("pump-10", "pump-9", SCRIPT)[pump], START + 60 * at, *values[at, pump].round(2)]
        for at in range(1500)
        for pump in range(3)
    ]
    header = ["device", "ts", "flow", "temp", IMAGE]
    return report(tmp_path_factory.mktemp("fleet"), header, rows, incidents=True).as_uri()


def shown(browser, heading, part):
    rows = all_of(browser, f"#{heading} + .findings .finding:not([hidden]) summary {part}")
    return [row.text for row in rows]


@pytest.mark.parametrize(("width", "scheme"), [(1280, "light"), (360, "dark")])
def test_every_finding_has_a_close_up_that_can_be_read(browser, fleet, width, scheme):
    with emulating(browser, width, scheme):
        browser.get(fleet)
        for closed in all_of(browser, ".finding:not([open]) summary"):
            closed.send_keys("\n")

        findings = all_of(browser, ".finding[open]")
        assert len(findings) == len(all_of(browser, ".finding")) >= 6
        assert (illegible(browser, width), console_errors(browser)) == ([], [])
        assert all(all_of(one, "canvas") and all_of(one, ".mark") for one in findings)
        assert all_of(browser, "main :is(script, img)") == []


def test_an_incident_is_listed_once_and_drawn_against_its_band(browser, fleet):
    browser.get(fleet)

    assert sorted(shown(browser, "incidents", "b")) == [SCRIPT, "pump-10", "pump-9"]
    (worst,) = all_of(browser, ".finding[open]")
    close_up, *_ = charts(worst.get_attribute("innerHTML"))
    assert set(np.diff(close_up.x)) == {60_000}  # Every reading.
    assert (close_up.values > close_up.high + 15).sum() == 100
    assert "Recovered at" in worst.text


def test_an_incident_that_is_still_open_is_drawn_to_the_end_of_the_recording(tmp_path, browser):
    values = np.random.default_rng(0).normal(70, 0.5, (1200, 1)).round(2)
    values[1000:] += 100
    browser.get(report(tmp_path, ["x"], values, incidents=True).as_uri())

    (incident,) = all_of(browser, ".finding[open]")
    assert "Still open" in incident.text
    assert charts(browser.page_source, "x against what was expected")[0].x[-1] == 1199


def test_findings_are_ranked_by_score_and_can_be_sorted_and_filtered(browser, fleet):
    browser.get(fleet)
    for heading in ("incidents", "changes"):
        scores = [float(re.sub("score|,", "", text)) for text in shown(browser, heading, ".number")]
        assert scores == sorted(scores, reverse=True) != sorted(scores)

    order = Select(browser.find_element(By.NAME, "order"))
    order.select_by_visible_text("Oldest first")
    assert shown(browser, "incidents", "b") == ["pump-10", "pump-9", SCRIPT]
    order.select_by_visible_text("By device")
    assert shown(browser, "incidents", "b") == [SCRIPT, "pump-9", "pump-10"]

    browser.find_element(By.NAME, "words").send_keys("PUMP-9 temp")
    assert {*shown(browser, "incidents", "b"), *shown(browser, "changes", "b")} == {"pump-9"}
    assert all_of(browser, "[role=status]")[0].text == "1 of 3 match."

    browser.get("about:blank")
    browser.back()
    wait_for(lambda: len(shown(browser, "incidents", "b")) == 3, "the whole list")
    assert browser.find_element(By.NAME, "words").get_attribute("value") == ""


def test_a_mark_on_the_whole_recording_leads_to_its_close_up(browser, fleet):
    browser.get(fleet)
    (link,) = all_of(drawn(browser, all_of(browser, ".device line-chart")[0]), "a.critical")
    tab = -int(link.rect["height"]) // 2 - 3

    ActionChains(browser).move_to_element_with_offset(link, 0, tab).click().perform()

    (opened,) = wait_for(lambda: all_of(browser, ".finding:target[open] .what"), "the close-up")
    assert opened.text == link.accessible_name


@pytest.mark.parametrize(("rows", "flags"), [(50, {}), (600, {"method": "paper"})])
def test_a_file_that_was_never_judged_does_not_look_healthy(tmp_path, browser, rows, flags):
    browser.get(report(tmp_path, ["x"], stepping(rows, 1), **flags).as_uri())

    assert "Nothing was judged" in text_of(browser)
    assert "no change" not in text_of(browser).lower()
    assert all_of(browser, ".good") == []


def test_devices_that_were_not_judged_or_were_still_learning_are_counted(tmp_path):
    rows = [["long", *row] for row in stepping(3000, 1)[:200]] + [["short", 70]] * 20
    html = report(tmp_path, ["device", "x"], rows, incidents=True).read_text()

    assert "1 of 2 devices was not judged" in html
    assert re.findall(r'class="badge (?:good|warn)">([^<]*)', html) == ["no change", "not judged"]
    assert "still learning" in html
    assert "No incident was found" not in html


def test_on_a_wide_file_every_blamed_feature_is_drawn(tmp_path):
    values = np.random.default_rng(0).normal(70, 0.5, (3000, 40))
    for turn in range(9):
        values[300 * (turn + 1) :, 31 + turn] += 10
    html = report(tmp_path, [f"f{n}" for n in range(40)], values.round(2)).read_text()

    drawn = re.findall(r'aria-label="(f\d+)"', html)
    assert {f"f{n}" for n in range(31, 40)} <= set(drawn)


def test_features_that_changed_are_counted_beyond_those_listed(tmp_path):
    values = np.random.default_rng(0).normal(70, 0.5, (600, 30))
    values[400:, :20] += 10
    html = report(tmp_path, [f"f{n}" for n in range(30)], values.round(2)).read_text()

    assert "and 19 other features changed too" in html
    assert "and 15 more features" in html


def test_a_device_that_restarted_is_drawn_with_each_stretch_in_its_place(tmp_path):
    values = np.r_[stepping(3000, 1)[:600] - 50, stepping(600, 1)]
    rows = [[START + at + 10**7 * (at >= 600), *row] for at, row in enumerate(values)]
    html = report(tmp_path, ["ts", "x"], rows).read_text()

    assert charts(html, "x around the change")[0].values.min() > 65
    assert "1,200 readings, drawn by their number" in html
    assert re.findall(r'data-index="(\d+)"', html) == ["1000"]


def test_a_counter_is_drawn_by_its_rate(tmp_path):
    pulses = np.random.default_rng(0).poisson(np.where(np.arange(900) < 600, 100, 300)).cumsum()
    html = report(tmp_path, ["pulses"], pulses[:, None]).read_text()

    rates = charts(html, "pulses around the change")[0].values[1:]
    assert 50 <= rates.min() <= 100 and 300 <= rates.max() <= 400


def test_a_list_that_is_cut_off_keeps_the_highest_scores_and_says_so(tmp_path, monkeypatch):
    rows = np.repeat([0, 5, 10, 110, 115], 300)[:, None] + stepping(3000, 1)[:1500]
    monkeypatch.setattr(reports, "MOST_LISTED", 1)
    html = report(tmp_path, ["x"], rows).read_text()

    assert "The 1 with the highest scores of 4 are listed" in html
    assert re.findall(r'data-index="(\d+)"', html) == ["900"]


def test_the_histograms_hold_the_readings_before_and_after(tmp_path):
    html = report(tmp_path, ["x"], stepping(600, 1)).read_text()

    before, after = (line["values"] for line in charts(html, "x before and after")[0].lines)
    assert np.flatnonzero(before).max() < np.flatnonzero(after).min()


def test_names_stay_text(tmp_path, browser):
    rows = [[SCRIPT, START + i, *values] for i, values in enumerate(stepping(600, 2))]
    for row in rows[200:]:
        row[2] = ""
    browser.get(report(tmp_path, ["device", "ts", "<u>gone", IMAGE], rows).as_uri())
    assert all_of(browser, "main :is(script, img, u)") == []
    assert all_of(browser, ".device h3")[0].text.startswith(SCRIPT)
    assert IMAGE in all_of(browser, ".finding .what")[0].text
    assert "<u>gone" in all_of(browser, "#notices ~ .list")[0].text


def test_the_papers_rule_shows_its_cumulative_sum_and_bound(tmp_path, browser):
    browser.get(report(tmp_path, ["a", "b"], stepping(600, 2), method="paper").as_uri())
    assert len(charts(browser.page_source, "cumulative sum and bound")[0].lines) == 2


def test_a_device_is_drawn_by_the_profile_that_its_labels_choose(tmp_path):
    rows = [[*row, "lyon"] for row in stepping(600, 2)]
    profile = [{"match_labels": {"site": "lyon"}, "method": "paper"}]

    page = report(tmp_path, ["a", "b", "site"], rows, profile=profile).read_text()

    assert len(charts(page, "cumulative sum and bound")) == 1


def test_a_feature_with_a_trifling_share_is_not_drawn_as_blamed(tmp_path):
    rows = [[0, 0]] * 400 + [[1, 10]] * 200
    html = report(tmp_path, ["a", "b"], rows, method="paper").read_text()
    assert "<td>a</td>" in html
    assert [one.title for one in charts(html) if one.lines[0]["style"] == "blamed"] == ["b"]


def test_a_relation_is_drawn_as_one_feature_against_the_other(tmp_path):
    a, noise = np.random.default_rng(0).normal(size=(2, 1200))
    b = np.where(np.arange(1200) < 800, a, -a) + 0.2 * noise
    html = report(tmp_path, ["a", "b"], np.c_[a, b].round(3), window=128).read_text()
    cloud = next(one for one in charts(html) if one.lines[0]["shape"] == "dots")
    before, after = (np.nanmean(cloud.x * np.array(one["values"], float)) for one in cloud.lines)
    assert before > 0.5 and after < -0.5


def test_the_page_does_not_depend_on_how_the_file_was_cut(tmp_path, monkeypatch):
    whole = report(tmp_path, ["a", "b"], stepping(3000, 2) * 4 // 1).read_text()
    monkeypatch.setattr(source, "BLOCK_BYTES", 1000)
    assert report(tmp_path, ["a", "b"], stepping(3000, 2) * 4 // 1).read_text() == whole


def test_a_large_fleet_says_what_was_left_undrawn(tmp_path):
    values = stepping(300, 12)
    rows = [[f"d{device}", *row] for row in values for device in range(40)]
    html = report(tmp_path, ["device", *(f"f{n}" for n in range(12))], rows).read_text()
    assert html.count('class="card device"') == MOST_DEVICES
    assert f"{MOST_DEVICES} of 40 devices are drawn" in html
    assert "6 of 12 features are drawn" in html
    assert html.count('aria-label="f11"') == MOST_DEVICES


@pytest.mark.parametrize("values", [[5], [5] * 300, [1e308, -1e308] * 150, [1e-320, 0] * 150])
def test_extreme_signals_are_drawn_with_real_coordinates(tmp_path, values):
    html = report(tmp_path, ["x"], [[value] for value in values]).read_text()
    (one,) = charts(html, "x")
    assert np.isfinite([*one.values, *one.extent]).all()
    assert one.limits[0] < one.values.min() <= one.values.max() < one.limits[1]


def test_a_recording_too_long_for_the_page_keeps_its_peaks(tmp_path, monkeypatch):
    values = stepping(3000, 1)
    values[777], values[778] = 73.21, 66.79
    (whole,) = charts(report(tmp_path, ["x"], values).read_text(), "x")
    monkeypatch.setattr(reports, "OVERVIEW_POINTS", 1000)
    (ranges,) = charts(report(tmp_path, ["x"], values).read_text(), "x")

    assert whole.values.tolist() == values[:, 0].tolist()
    at = ranges.x.searchsorted(778) - 1
    assert (len(ranges.x), ranges.least[at], ranges.most[at]) == (250, 66.79, 73.21)
