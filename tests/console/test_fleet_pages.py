"""Every device, its readings now, labels and cohorts, without a browser."""

import html
import json
import re
from types import SimpleNamespace

import numpy as np
import pytest
from msgspec.structs import asdict, replace

from swcpd_stream.web.console.database import wall_time
from swcpd_stream.web.console.pipeline import Gap
from tests.support.charts import charts
from tests.support.findings import (
    DAY,
    HOUR,
    MINUTE,
    START,
    change,
    cohort,
    crowd,
    dead_letter,
    incident,
    notice,
    status,
)

LYON, BERLIN = {"site": "lyon", "line": "1"}, {"site": "berlin", "line": "1"}
HOT = replace(incident("Pump-9", severity="critical"), labels=LYON)


@pytest.fixture
def fleet(console):
    console.add(
        HOT,
        status("Pump-9", START + HOUR, value=126.0, incidents=[HOT.incident], labels=LYON),
        status("fan", labels=LYON),
        status("pump", state="learning", learnt=0.4, labels=BERLIN),
        status("pump-1", state="silent", labels=BERLIN),
        replace(notice("pump-1", "silent"), labels=BERLIN),
    )
    return console


@pytest.mark.parametrize(
    ("query", "devices"),
    [
        ("", "Pump-9 pump-1 fan pump"),
        ("device=PUMP", "pump Pump-9 pump-1"),
        ("state=watching", "Pump-9 fan"),
        ("findings=any", "Pump-9 pump-1"),
        ("findings=critical", "Pump-9"),
        ("findings=none&label=site=lyon", "fan"),
        ("label=site=berlin&label=line=1", "pump-1 pump"),
        ("label=site=ly", ""),
    ],
)
def test_devices_are_filtered_and_the_worst_come_first(fleet, query, devices):
    answer = fleet.get(f"/api/devices?{query}").json

    assert [one["device"] for one in answer["devices"]] == devices.split()
    assert answer["total"] == len(devices.split())
    assert f"{answer['total']} device" in fleet.text(f"/devices?{query}")


def test_a_healthy_device_is_told_from_a_misspelt_one(fleet):
    assert "fan watching" in fleet.text("/device?name=fan")
    assert "40% of the readings" in fleet.text("/device?name=pump")
    assert fleet.get("/device?name=fna").status_code == 404


def test_an_open_incident_has_the_newest_reading_and_says_when_there_is_none_newer(fleet):
    page = f"/incidents/{HOT.incident}"
    fleet.add(status("Pump-9", START + HOUR, value=126.0, incidents=[HOT.incident]))
    for path in ("/", page, "/device?name=Pump-9"):
        assert "reading of temp: 126.0, expected 55.1 to 57.0, at 2026-01-27 03:10" in fleet.text(
            path
        )
        chart = charts(fleet.get(path).text)[0]
        assert (chart.x[-1], chart.values[-1]) == ((START + HOUR) / 1000, 126)

    fleet.add(status("Pump-9", START + HOUR, state="silent", incidents=[HOT.incident]))
    assert "has gone silent" in fleet.text(page)
    fleet.progress.gaps = (Gap("sensors", 3, START, None, None),)
    assert "No worker has judged it since" in fleet.text(page)
    assert "fan no worker" in fleet.text("/device?name=fan")


def test_an_alert_that_pages_nobody_says_so(fleet):
    muted = {HOT.incident: "inhibited", "pump-1": "silenced"}
    fleet.site.pagers.append(SimpleNamespace(muted=muted, trouble=None))

    assert "Pump-9 inhibited" in fleet.text("/")
    assert "inhibited" in fleet.text(f"/incidents/{HOT.incident}")
    assert "silenced" in fleet.text("/device?name=pump-1")


def test_a_week_is_drawn_against_its_band_with_the_findings_that_blame_each_feature(console):
    times = range(START - 9 * DAY, START + DAY, 30 * MINUTE)
    both = {"features": ("temp", "rpm")}
    console.add(*(status("a", at, value=99.3 if at == START else 56.2, **both) for at in times))
    console.add(incident("a", lasted=20), incident("a", START - 8 * DAY, lasted=5))
    console.add(change("a", START - DAY, feature="rpm"))

    temp, rpm, _ = charts(console.get("/device?name=a").text)

    assert 6.5 < np.ptp(temp.x) * 1000 / DAY <= 7
    assert (temp.most.max(), {*temp.low}, {*temp.high}) == (99.8, {55.1}, {57})
    assert [[mark["tone"] for mark in one.marks] for one in (temp, rpm)] == [
        ["warning"],
        ["change"],
    ]
    assert console.get(rpm.marks[0]["href"][1:]).status_code == 200


def test_a_label_filters_every_list_and_is_kept_from_one_to_the_next(fleet):
    racks = [replace(one, labels=BERLIN) for one in crowd(name="rack")]
    fleet.add(*racks, cohort("site=lyon"), cohort("site=berlin"))

    for path, of_lyon, of_berlin in [
        ("/", "Pump-9", "one cause"),
        ("/history", "Pump-9", "rack-1"),
        ("/groups", "0 groups", "1 group"),
        ("/cohorts", "site=lyon", "site=berlin"),
    ]:
        lyon, berlin = (fleet.text(f"{path}?label=site={site}") for site in ("lyon", "berlin"))
        assert of_lyon in lyon and of_lyon not in berlin
        assert of_berlin in berlin and of_berlin not in lyon
    assert 'href="./devices?label=site%3Dlyon"' in fleet.get("/history?label=site=lyon").text
    assert fleet.get("/history.csv?label=site=lyon").text.count("\n") == 2
    assert fleet.get("/api/incidents?label=lyon").status_code == 400


def test_what_ended_last_comes_first(console):
    console.add(incident("long", START - DAY, lasted=2000), incident("short", lasted=9))

    page = console.text("/")

    assert page.index("long") < page.index("short")


def test_one_fault_that_the_peers_found_too_is_one_problem(console):
    by_peers = incident("a", START + MINUTE, severity="critical")
    console.add(incident("a"), replace(by_peers, cohort="site=lyon"))

    assert "1 open problem" in console.text("/")
    assert by_peers.incident in console.get("/").text


def test_a_noisy_gateway_does_not_bury_the_other_senders(console):
    console.add(dead_letter("bad_time", key=b"gateway"))
    console.add(*(dead_letter(offset=n, key=b"gateway-3") for n in range(70)))

    assert "gateway-3 unreadable 70" in console.text("/refused")
    assert "gateway bad_time 1" in console.text("/refused")
    assert console.get("/refused?sender=gateway").text.count('class="card letter"') == 1
    (letter,) = console.list("refused", "reason=bad_time")
    assert (letter["key"], letter["time"]) == ("gateway", "2026-01-27T02:10:00.000Z")
    assert console.get("/api/refused?device=way-3").json["total"] == 70


def test_a_cohort_is_drawn_with_the_odd_one_picked_out_and_says_what_is_left_alone(console):
    console.add(cohort(weak=HOT.incident), cohort("site=oslo", size=3))

    (power,) = charts(console.get("/cohort?name=site=lyon&device=inverter-5").text)

    picked = [line["name"] for line in power.lines if line["style"] != "peer"]
    assert (len(power.lines), picked) == (8, ["inverter-0", "inverter-5"])
    page = console.text("/cohort?name=site=lyon")
    assert "the devices do not move together in it: fan" in page
    assert "inverter-0 apart 3 power 90%" in page
    assert "site=oslo 3 devices Left alone: it is too small" in console.text("/cohorts")


def test_a_status_draws_no_recovery_that_was_only_the_time_before_the_fault(console):
    first = status("Pump-9", START + 10 * MINUTE, value=68.0, incidents=[HOT.incident])
    console.add(HOT, replace(first, features=[replace(first.features[0], min=55.0, max=75.0)]))

    line = described(console, HOT)["lines"][0]

    assert (line["least"][-1], line["most"][-1]) == (68, 75)


def test_a_limit_is_drawn_and_so_is_the_band_of_a_lone_point(console):
    [feature] = HOT.features
    lone = {name: values[-3:-2] for name, values in asdict(feature.excerpt).items()}
    blamed = replace(feature, view="limit", excerpt=replace(feature.excerpt, **lone))
    console.add(replace(HOT, features=[blamed]))

    chart = described(console, HOT)

    assert (chart["timed"], len(chart["high"])) == (True, 2)
    assert (chart["lines"][1]["name"], chart["lines"][1]["values"]) == ("limit", [57, 57])


def test_a_group_shows_its_labels_and_does_not_seem_over_when_it_was_lost(console):
    console.add(*(replace(one, labels=BERLIN) for one in crowd()))
    assert "40 devices, one cause 1 berlin" in console.text("/")

    console.add(*crowd(lasted=9)[1:], *crowd(lasted=9, outcome="lost")[:1])

    assert "lost after" in console.text("/groups")


def test_as_of_gives_its_age_once_it_falls_behind(console):
    console.progress.watched_to = wall_time() - 10 * MINUTE

    assert "(10 min ago)" in console.text("/devices")


def described(console, message):
    page = console.get(f"/incidents/{message.incident}").text
    return json.loads(html.unescape(re.search(r'data-chart="(.*?)"', page)[1]))
