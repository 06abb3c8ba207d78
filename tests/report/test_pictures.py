"""Each close-up holds the value of its sentence, outside the band that it draws."""

import json
from contextlib import closing
from datetime import UTC, datetime

import numpy as np
import pytest

from swcpd_stream.backtest import Backtest
from swcpd_stream.events import decode
from swcpd_stream.readings.files.sorting import read_files
from swcpd_stream.settings.load import settings_from
from swcpd_stream.simulator import WEEKS_LENGTH, Plant
from swcpd_stream.web.courses import MEASURES
from swcpd_stream.web.report import Report
from tests.support.charts import charts
from tests.support.commands import detect, write_table
from tests.support.console import Console
from tests.support.programs import ROOT


def close_ups(file, folder):
    """Each incident's latest message, with its first chart in the report and in the console."""
    backtest, latest = Backtest(settings_from({}), trace=True, statuses=True), {}
    console, page = Console(folder / "console.db"), folder / "report.html"
    with closing(console.store), Report(page, backtest.settings) as report:
        for _, output in backtest.run(read_files([str(file)], backtest.settings.payload)):
            report.add(output)
            console.add(*output.incidents, *output.statuses)
            latest |= {one.incident: one for one in output.incidents}
        report.write([str(file)], 0, [])
        rows = {row[:36]: row for row in page.read_text().split('<details class="finding" id="')}
        for identity, message in latest.items():
            for html in (rows[identity], console.get(f"/incidents/{identity}").text):
                yield message, charts(html)[0]


def disagreement(message, chart):
    blamed = message.features[0]
    if not chart.title.startswith(blamed.name) or not chart.worst:
        return "its value is not marked"
    (x, value), band, (span, *_) = chart.worst, blamed.expected, chart.marks
    at, slack = (
        np.flatnonzero(chart.x == x)[0],
        abs(blamed.value) / 1e5 + np.ptp(chart.limits) / 1e3,
    )
    if value != blamed.value or not chart.limits[0] < value < chart.limits[1]:
        return "its value is off the chart"
    if not np.allclose([chart.low[at], chart.high[at]], [band.low, band.high], 0, slack):
        return "another band is drawn there"
    if band.low <= value <= band.high:
        return "its value is inside the band"
    near = slice(None) if blamed.view == "drift" else slice(max(at - 3, 0), at + 4)
    # A relation's value is the median of four readings, and a drift's that of a day.
    if not np.nanmin(chart.least[near]) - slack <= value <= np.nanmax(chart.most[near]) + slack:
        return "the readings do not reach its value"
    if chart.x[0] > span["start"] and blamed.view not in MEASURES:  # Those date it back.
        return "its start is not drawn"
    return None


def plant(folder):
    ticks = zip(range(WEEKS_LENGTH), Plant().weeks(datetime(2026, 1, 1, tzinfo=UTC)), strict=False)
    lines = (json.dumps(reading) for _, tick in ticks for reading in tick.readings)
    (folder / "plant.jsonl").write_text("\n".join(lines))
    return folder / "plant.jsonl"


def long_fault(folder):
    """It outlasts any excerpt, and peaks briefly in its middle."""
    values = np.random.default_rng(0).normal(70, 0.5, 9000).round(2)
    values[3000:8000] += 10
    values[5500:5508] += 20
    (folder / "long.csv").write_text(
        "ts,temp\n" + "".join(f"{1_767_225_600 + at},{value}\n" for at, value in enumerate(values))
    )
    return folder / "long.csv"


def flat_line(folder):
    """Its sentence is about the moves between readings, and not about readings."""
    values = np.random.default_rng(0).normal(70, 0.5, 4000).round(2)
    values[3500:] = 70 + (values[3500:] - 70).round(1) / 20
    rows = zip(1_767_225_600 + 60 * np.arange(4000), values, strict=True)
    return write_table(folder / "flat.csv", "ts,temp", rows)


def example(folder):
    return ROOT / "examples/compressor.csv"


@pytest.mark.parametrize("make", [example, plant, long_fault, flat_line])
def test_a_picture_agrees_with_its_sentence(tmp_path, make):
    found = list(close_ups(make(tmp_path), tmp_path))

    assert found
    for message, chart in found:
        assert disagreement(message, chart) is None, message.summary
        assert not np.isnan(chart.values).any(), message.summary


def test_the_report_draws_a_cohort_with_its_weak_unit_picked_out(tmp_path):
    steps = np.arange(4 * 96)
    sun = 500 + 400 * np.sin(steps / 96 * 2 * np.pi)
    power = sun[:, None] * np.r_[0.58, np.ones(7)] + np.random.default_rng(0).normal(0, 4, (384, 8))
    rows = [(f"unit-{n}", 1_767_225_600 + 900 * at, power[at, n]) for at in steps for n in range(8)]
    file = write_table(tmp_path / "plant.csv", "device,ts,power", rows)

    _, found, _ = detect(file, "--peers", "@all", "--report", tmp_path / "r.html")

    page = (tmp_path / "r.html").read_text()
    (cohort,) = charts(page, "power of @all")
    assert len(cohort.lines) == 8
    assert [line["name"] for line in cohort.lines if line["style"] != "peer"] == ["unit-0"]
    assert page.partition('class="stacks ranking"')[2].split("<b>")[1].startswith("unit-0")
    *_, message = (decode(json.dumps(one).encode()) for one in found if one.get("cohort"))
    assert disagreement(message, charts(page.partition(f'id="{message.incident}"')[2])[0]) is None


def test_the_report_holds_each_reading_of_a_long_incident_against_the_band_of_its_hour(tmp_path):
    steps = np.arange(144 * 30)
    values = (
        50 + 20 * np.sin(steps / 144 * 2 * np.pi) + np.random.default_rng(0).normal(0, 0.3, 4320)
    )
    values[144 * 22 :] = 50
    rows = zip(1_767_225_600 + 600 * steps, values.round(2) + steps % 3 / 10, strict=True)

    *_, (_, chart), _ = close_ups(write_table(tmp_path / "days.csv", "ts,load", rows), tmp_path)

    is_above = (chart.values > chart.high)[-144 * 4 :]
    assert np.count_nonzero(np.diff(is_above)) == 8  # In each of the last four nights.
