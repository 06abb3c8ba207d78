"""The console's JSON, CSV and pages, without a browser."""

import csv
import io
import json
import re
from datetime import datetime
from html import unescape
from urllib.parse import quote, urljoin

import openpyxl
import pytest
from msgspec.structs import replace
from werkzeug.test import Client

from swcpd_stream.events import encode
from swcpd_stream.web.console.pipeline import Gap
from swcpd_stream.web.console.service import under_prefix
from tests.support.charts import charts
from tests.support.findings import (
    DAY,
    HOUR,
    MINUTE,
    START,
    change,
    crowd,
    dead_letter,
    incident,
    notice,
    status,
)

ODD = ["<script>alert(1)</script>", "=cmd()", "a/b", "..", "100%_", "Öfen & 'co' #1?", "a\x00\nb"]


@pytest.fixture
def fleet(console):
    console.add(
        incident("Pump-North", START, score=9),
        incident("press", START + HOUR, severity="critical", score=4, features=("rpm", "Flow")),
        incident("pump-south", START + DAY, score=5),
        incident("ÖFEN", START - DAY, severity="critical", score=6, lasted=30),
    )
    return console


@pytest.mark.parametrize(
    ("query", "devices"),
    [
        ("", "ÖFEN press Pump-North pump-south"),
        ("state=open", "press Pump-North pump-south"),
        ("state=ended", "ÖFEN"),
        ("device=MP-", "Pump-North pump-south"),
        ("device=öf", "ÖFEN"),
        ("device=%25", ""),
        ("feature=flo", "press"),
        ("severity=critical&state=open", "press"),
        ("sort=newest", "pump-south press Pump-North ÖFEN"),
        ("sort=oldest&limit=2&offset=1", "Pump-North press"),
        ("sort=device", "press Pump-North pump-south ÖFEN"),
        ("since=2026-01-27T02:10Z&until=2026-01-27T03:10Z", "Pump-North"),
        ("since=2026-01-27T04:00&until=2026-01-28&zone=Europe/Berlin", "press"),
        ("since=2026-01-27T04:00+01:00&until=2026-01-28", "press"),
    ],
)
def test_incidents_are_filtered_and_sorted(fleet, query, devices):
    assert fleet.devices(query) == devices.split()


@pytest.mark.parametrize("query", ["limit=0", "limit=2", "offset=3", "offset=" + "9" * 25])
def test_the_total_is_of_the_whole_list(fleet, query):
    assert fleet.get(f"/api/incidents?{query}").json["total"] == 4


def test_an_incident_is_given_as_it_was_published(console):
    message = incident("a")
    console.add(message)

    published = json.loads(encode(message))
    assert console.list("incidents") == [published]
    assert console.get(f"/api/incidents/{message.incident}").json == published


def test_changes_come_worst_first(console):
    console.add(change("a", score=2), change("b", score=8), change("c", score=4))

    assert [one["device"] for one in console.list("changes", "limit=2")] == ["b", "c"]


@pytest.mark.parametrize(
    "query", ["state=opne", "limit=-1", "offset=x", "since=noon", "since=2026-01-01&zone=Mars"]
)
def test_a_bad_argument_is_named(console, query):
    name = query.rpartition("&")[2].partition("=")[0]
    answer = console.get(f"/api/incidents?{query}")

    assert answer.status_code == 400
    assert answer.json["error"].startswith(f"{name} is")


def test_what_is_not_there_is_404_and_nothing_can_be_written(console):
    for path in ("/nothing", "/incidents/x", "/groups/x", "/api/incidents/x", "/api/groups/x"):
        assert console.get(path).status_code == 404
    assert console.app.test_client().post("/api/incidents").status_code == 405


def test_the_csv_has_every_match_and_no_formula(console):
    console.add(*(incident(name, START + n * DAY, features=(name,)) for n, name in enumerate(ODD)))
    console.add(*crowd(120, START - DAY))

    def rows(query):
        text = console.get(f"/history.csv?{query}").data.decode("utf-8-sig")
        return list(csv.DictReader(io.StringIO(text, newline="")))

    odd = rows("sort=oldest&since=2026-01-27")
    assert [row["device"] for row in odd] == [name.replace("=", "'=") for name in ODD]
    assert not [cell for row in odd for cell in row.values() if cell.startswith("=")]
    assert odd[0]["start_time"] == "2026-01-27T02:10:00.000Z"
    assert len(rows("device=pump")) == 120


@pytest.mark.parametrize("separator", ",;\t")
def test_the_csv_has_no_formula_whatever_separator_reads_it(console, separator):
    names = ["hall;=2+2", "a\t@SUM(1)", "b\n-1+1", 'c;"+1', " =1", "d,=1"]
    console.add(*(incident(name, START + n * DAY) for n, name in enumerate(names)))

    text = io.StringIO(console.get("/history.csv").text, newline="")

    cells = [cell.lstrip() for row in csv.reader(text, delimiter=separator) for cell in row]
    assert not [cell for cell in cells if cell.startswith(("=", "+", "-", "@"))]


def test_a_workbook_keeps_names_as_text_and_holds_just_what_was_listed(console):
    names = ["007", "123456789012345678", "=2+2", "{=2+2}", "https://example.com", "hall;=2+2"]
    console.add(*(incident(name, START + n * DAY) for n, name in enumerate(names)))
    console.add(incident("filtered", severity="critical"))
    page = console.get("/history?severity=warning&sort=oldest").text
    console.add(incident("later"))

    link = unescape(re.search(r'href="\.(/history.xlsx[^"]*)', page)[1])
    heading, *rows = openpyxl.load_workbook(io.BytesIO(console.get(link).data)).active.rows

    assert [(row[2].value, row[2].data_type) for row in rows] == [(name, "s") for name in names]
    first = {name.value: cell.value for name, cell in zip(heading, rows[0], strict=True)}
    assert (first["score"], first["start_time"]) == (3, datetime(2026, 1, 27, 2, 10))


def test_a_group_is_drawn_and_described_by_its_own_feature(console):
    members = crowd()
    worst = incident("pump-0", features=("voltage", "temp"), score=9)
    console.add(replace(worst, features=worst.features[::-1], summary="temp is 68.2"), *members[1:])

    page = console.get(f"/groups/{members[1].incident}").text

    assert [one.title for one in charts(page)] == ["voltage against what was expected"]
    assert '<p class="muted">voltage is 68.2' in page


def test_a_list_that_is_cut_off_says_so(console):
    console.add(*(incident(f"d{n}", START + n * DAY) for n in range(60)))

    assert "These are 25 of 60" in console.get("/").text
    assert "1 to 50 of 60" in console.get("/history").text
    assert "51 to 60 of 60" in console.get("/devices?offset=50").text


def test_a_group_that_has_ended_is_one_row_and_leaves_no_empty_table(console):
    console.add(*crowd(lasted=9))

    page = console.get("/").text

    assert (page.count("<table"), page.count("<tr>")) == (1, 2)


def test_a_silence_that_ends_in_expiry_is_not_said_to_have_been_short(console):
    console.add(notice("a", "silent"), notice("a", "restarted"))

    assert ">ended</td>" in console.get("/device?name=a").text


def test_an_incident_shows_its_own_changes_and_earlier_incidents(console):
    message = incident("a", lasted=60)
    console.add(message, incident("a", START - DAY, lasted=9), incident("a", START + DAY))
    console.add(change("a", START - MINUTE, feature="within"), change("a", START + DAY))
    console.add(change("b"), change("A"), incident("A", START - DAY))

    page = console.get(f"/incidents/{message.incident}").text

    changes, earlier = re.findall(r"<tbody>.*?</tbody>", page, re.DOTALL)
    assert (changes.count("<tr>"), earlier.count("<tr>")) == (1, 1)
    assert "within rose" in changes
    assert "2026-01-26" in earlier


def test_an_end_without_an_excerpt_is_drawn_from_the_messages_before(console):
    lost = incident("a", lasted=9, outcome="lost")
    features = [replace(lost.features[0], excerpt=None)]
    console.add(incident("a"), replace(lost, features=features, source=None))

    page = console.get(f"/incidents/{lost.incident}").text

    assert "temp against what was expected" in page
    assert "not known to have recovered" in page


def test_refused_records_lead_to_their_sender(console):
    console.add(dead_letter("bad_time", b'{"ts": "noon"}', offset=41), dead_letter(value=b"\xff"))

    page = re.sub("<.*?>", "", console.get("/refused?reason=bad_time").text)

    for text in ("topic sensors", "partition 3", "offset 41", "key gateway-3", '{"ts": "noon"}'):
        assert text in unescape(page)
    assert "offset 0" not in page


def test_all_is_called_well_only_while_the_console_can_know(console):
    progress = console.site.progress
    assert "No worker has told of a device" in console.get("/").text
    console.add(status("pump", state="learning"))
    assert "No open incidents" not in console.text("/")
    assert "1 device is still learning" in console.text("/")
    console.add(status("pump"))
    assert "No open incidents" in console.get("/").text
    assert console.get("/healthz").json["status"] == "ok"

    for change_of_state, said in [
        ({"gaps": (Gap("sensors", 3, START, None, None),)}, "has no worker"),
        ({"gaps": (Gap("sensors", 3, START, "a", 12_000),)}, "12,000 records wait"),
        ({"gaps": (), "held_up": ("changes",)}, "An open transaction holds up changes"),
        (
            {"held_up": (), "missing": ("changes.incidents",)},
            "Kafka has no topic changes.incidents",
        ),
        ({"as_of": START}, "catching up"),
        ({"trouble": "cannot reach Kafka"}, "has lost Kafka"),
    ]:
        vars(progress).update(change_of_state)
        page = console.get("/").text
        assert said in page
        assert "No open incidents" not in page
        assert console.get("/healthz").json["status"] == "degraded"
    assert console.get("/healthz").json["kafka"] == "cannot reach Kafka"
    assert console.get("/readyz").status_code == 503
    assert "swcpd_console_up_to_date 0.0" in console.get("/metrics").text


@pytest.mark.parametrize("is_taken_off", [True, False])
def test_every_link_works_under_a_prefix_whatever_the_names(console, is_taken_off):
    for n, name in enumerate(ODD):
        start = START + n * DAY
        console.add(incident(name, start, features=(name,)), change(name, start, feature=name))
        console.add(notice(name, feature=name), dead_letter(name, name.encode(), key=name.encode()))
    untimed, odd = incident("untimed", timed=False), incident("odd")
    excerpt = replace(odd.features[0].excerpt, value=[])
    console.add(untimed, replace(odd, features=[replace(odd.features[0], excerpt=excerpt)]))
    console.add(*crowd(10, feature=ODD[0]), incident("untimed", 0, timed=False, lasted=5))
    client = Client(console.app if is_taken_off else under_prefix(console.app, "/ops/swcpd"))

    seen, waiting = {}, ["/ops/swcpd/"]
    while waiting:
        if (path := waiting.pop()) not in seen:
            assert path.startswith("/ops/swcpd/")
            answer = client.get(path.removeprefix("/ops/swcpd") if is_taken_off else path)
            assert answer.status_code == 200, path
            seen[path] = page = answer.text if answer.mimetype == "text/html" else ""
            assert ODD[0] not in page
            links = re.findall(r'(?:href|action)="(?!#|data:|\$)([^"]*)"', page)
            waiting += [urljoin(path, unescape(link)) for link in links]

    for name in ODD:
        assert "3 findings" in seen[f"/ops/swcpd/device?name={quote(name, safe='')}"]


def test_the_bare_prefix_leads_to_the_first_page(console):
    answer = Client(under_prefix(console.app, "/ops/swcpd")).get("/ops/swcpd")

    assert urljoin("/ops/swcpd", answer.location) == "/ops/swcpd/"
