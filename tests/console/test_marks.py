"""The console's buttons, and who may press them."""

from dataclasses import replace

import msgspec
import pytest

from swcpd_stream.errors import StopError
from swcpd_stream.events import Mark, format_time
from swcpd_stream.monitor.marks import read_mark
from swcpd_stream.web.console.marks import Writer
from swcpd_stream.web.console.service import make_app
from tests.support.charts import charts
from tests.support.findings import HOUR, START, crowd, incident, status

OPEN = incident("pump[1]*")
PAGE = f"/incidents/{OPEN.incident}"
OWN = {"Sec-Fetch-Site": "same-origin"}
ADA = {"X-User": "Adà".encode().decode("latin-1")}


class Desk:
    """A console whose marks come straight back, as from their topic."""

    def __init__(self, console, is_loopback=True, user_header=None):
        self.written, self._console = [], console
        writer = Writer(self.write, is_loopback, user_header, "http://ops.example/swcpd")
        console.app = make_app(replace(console.site, writer=writer))
        console.add(
            OPEN,
            status(OPEN.device, incidents=[OPEN.incident]),
            status("pump1", labels={"site": "lyon"}),
        )

    def write(self, marks):
        given = {"given": format_time(START + len(self.written) * HOUR)}
        marks = [read_mark(msgspec.to_builtins(mark) | given) for mark in marks]
        self.written += marks
        self._console.store.add([], marks=marks)
        return marks

    def post(self, path, headers=OWN, **form):
        return self._console.app.test_client().post(path, data=form, headers=headers)


@pytest.mark.parametrize(
    ("is_loopback", "user_header", "headers", "by"),
    [
        (True, None, OWN, "console"),
        (True, None, OWN | ADA, "console"),
        (True, None, {"Origin": "http://localhost"}, "console"),
        (True, None, {"Origin": "http://ops.example"}, "console"),
        (True, None, {"Origin": "http://localhost:3000"}, None),
        (True, None, {"Origin": "null"}, None),
        (True, None, {"Sec-Fetch-Site": "same-site", "Origin": "http://localhost"}, None),
        (True, None, {}, None),
        (True, "X-User", OWN, None),
        (False, None, OWN | ADA, None),
        (False, "X-User", OWN, None),
        (False, "X-User", {"Sec-Fetch-Site": "cross-site"} | ADA, None),
        (False, "X-User", OWN | ADA, "Adà"),
    ],
)
def test_marks_come_only_from_its_own_pages_and_from_others_only_signed_in(
    console, is_loopback, user_header, headers, by
):
    desk = Desk(console, is_loopback, user_header)

    answer = desk.post(PAGE, headers, kind="normal", note="a wash")

    assert answer.status_code == (303 if by else 403)
    assert [mark.by for mark in desk.written] == ([by] if by else [])


def test_a_console_that_takes_no_marks_offers_no_buttons_and_says_why(console):
    Desk(console, is_loopback=False)

    assert "--user-header" in console.text(PAGE)
    assert 'method="post"' not in console.get(PAGE).text


def test_a_groups_mark_is_one_row_that_shows_its_progress_and_is_withdrawn_whole(console):
    desk, members = Desk(console), crowd(start=START + HOUR)
    console.add(*members)
    page = f"/groups/{members[0].incident}"

    desk.post(page, kind="fault", note="<b>the grid</b>")
    assert sorted(mark.incident for mark in desk.written) == sorted(m.incident for m in members)
    assert console.text(page).count("<b>the grid</b>") == 1
    assert "waits for the next reading" in console.text(page)

    console.add(*(status(mark.device, marks=[mark.id]) for mark in desk.written[:3]))
    assert "applied to 3 devices" in console.text(page)

    desk.post(page, withdraw=desk.written[0].id)
    assert {mark.id for mark in desk.written if mark.withdrawn} == {m.id for m in desk.written}
    assert "withdrawn" in console.text(page)


def test_a_pause_is_for_just_that_device_in_the_readers_zone_and_is_listed_ahead(console):
    desk, page = Desk(console), "/device?name=pump[1]*"
    times = {"time": "2099-04-03T00:00", "until": "2099-04-07T00:00", "zone": "Europe/Berlin"}

    desk.post(page, kind="pause", note="Easter", **times)

    assert "Easter From 2099-04-02 22:00:00 UTC until 2099-04-06 22:00" in console.text(page)
    assert "pause: Easter" in [mark["caption"] for mark in charts(console.get(page).text)[-1].marks]
    assert "Easter" not in console.text("/device?name=pump1")
    assert "lies ahead" in console.text("/marks").partition("All, newest first")[0]


@pytest.mark.parametrize(
    ("target", "matches"),
    [
        ({"device": "pump?"}, True),
        ({"device": "pmup*"}, False),
        ({"device": "pump"}, False),
        ({"labels": {"site": "oslo"}}, False),
        ({"labels": {"site": "ly*"}}, True),
        ({"incident": OPEN.incident}, True),
    ],
)
def test_a_mark_that_matches_no_device_says_so(console, target, matches):
    Desk(console).write([Mark(id="1", kind="normal", **target)])

    assert ("matches no device" not in console.text("/marks")) == matches


@pytest.mark.parametrize(
    ("page", "form", "words"),
    [
        (PAGE, {"kind": "normal", "note": " "}, "needs a note"),
        (PAGE, {"kind": "pause", "note": "x"}, "use normal or fault"),
        ("/incidents/other", {"kind": "fault", "note": "x"}, "Nothing was written"),
        ("/device?name=pump1", {"kind": "pause", "note": "x"}, "needs an end"),
        ("/device?name=pump1", {"kind": "pause", "note": "x", "until": "2001-01-01"}, "its start"),
        ("/device?name=pump1", {"kind": "pause", "note": "x", "until": "noon"}, "use a time"),
    ],
)
def test_a_bad_mark_gets_a_clear_error(console, page, form, words):
    desk = Desk(console)

    answer = desk.post(page, **form)

    assert (answer.status_code // 100, words in answer.text, desk.written) == (4, True, [])


def test_a_mark_that_kafka_did_not_take_is_not_shown_as_given(console, monkeypatch):
    def refuse(*_):
        raise StopError("no broker answers")

    monkeypatch.setattr(Desk, "write", refuse)

    answer = Desk(console).post(PAGE, kind="normal", note="a wash")

    assert (answer.status_code, "no broker answers" in answer.text) == (503, True)


def test_no_verdict_is_offered_on_an_incident_that_the_workers_have_forgotten(console):
    desk, old = Desk(console), incident(OPEN.device, START - 9 * HOUR, lasted=9)
    console.add(old)

    assert "This is normal" in console.text(PAGE)
    assert "This is normal" not in console.text(f"/incidents/{old.incident}")
    assert desk.post(f"/incidents/{old.incident}", kind="normal", note="x").status_code == 404


def test_a_verdict_is_also_for_the_same_fault_as_the_peers_found_it(console):
    desk, twin = Desk(console), incident(OPEN.device, START + HOUR)
    console.add(msgspec.structs.replace(twin, cohort="site=lyon"))

    desk.post(PAGE, kind="normal", note="a wash")

    assert [mark.incident for mark in desk.written] == [OPEN.incident, twin.incident]


def test_what_is_beyond_a_limit_cannot_be_called_normal_nor_can_its_group(console):
    desk, members = Desk(console), crowd(start=START + HOUR)
    for one in members:
        one.features[0] = msgspec.structs.replace(one.features[0], view="limit")
    console.add(*members)

    for page in (f"/{kind}/{members[0].incident}" for kind in ("groups", "incidents")):
        assert "This is a fault" in console.text(page)
        assert "This is normal" not in console.text(page)
        assert desk.post(page, kind="normal", note="x").status_code == 404


def test_a_pause_that_passed_without_a_reading_waits_for_none(console):
    times = {"time": "2001-01-01T00:00:00Z", "until": "2001-01-02T00:00:00Z"}

    Desk(console).write([Mark(id="1", kind="pause", device="pump1", **times)])

    assert "is over" in console.text("/marks")
