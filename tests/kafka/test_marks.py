"""`swcpd mark`, and its marks' way through a real broker to a worker."""

import json

import pytest
from click.testing import CliRunner

from swcpd_stream.cli import mark
from swcpd_stream.errors import FixSettingsError, StopError
from tests.support.fleet import FIRST_INCIDENTS, Fleet

OUTLOOK = """BEGIN:VCALENDAR
PRODID:Microsoft Exchange Server 2010
VERSION:2.0
BEGIN:VEVENT
UID:wash
DTSTAMP:20260101T000000Z
SUMMARY:Wäsche
DTSTART;TZID=W. Europe Standard Time:20260313T060000
DTEND;TZID=W. Europe Standard Time:20260313T080000
RRULE:FREQ=WEEKLY;COUNT=4
EXDATE;TZID=W. Europe Standard Time:20260320T060000
END:VEVENT
BEGIN:VEVENT
UID:wash
DTSTAMP:20260101T000000Z
RECURRENCE-ID;TZID=W. Europe Standard Time:20260327T060000
DTSTART;TZID=W. Europe Standard Time:20260327T060000
DTEND;TZID=W. Europe Standard Time:20260327T080000
STATUS:CANCELLED
END:VEVENT
BEGIN:VEVENT
UID:holiday
DTSTAMP:20260101T000000Z
SUMMARY:Labour Day
DTSTART;VALUE=DATE:20200501
RRULE:FREQ=YEARLY
END:VEVENT
END:VCALENDAR
"""
SPRING = ["--from=2026-03-01", "--until=2026-06-01", "--timezone=Europe/Berlin"]


def run(*arguments):
    result = CliRunner().invoke(mark.command, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.stderr
    return list(map(json.loads, result.stdout.splitlines())), result.stderr


def test_marks_outlive_broken_messages_and_a_kill_and_their_list_repeats_the_run(pipeline):
    pipeline.add_input(partitions=2)
    fleet = Fleet()
    with pytest.raises(StopError, match=f"{pipeline.output} does not exist"):
        run("normal", "pump-1", *pipeline.outputs)
    pipeline.send(fleet.records(FIRST_INCIDENTS))
    pipeline.run_to_end()
    pipeline.broker.produce(f"{pipeline.output}.marks", [(None, "{broken"), (None, None)])
    latest = {one["incident"]: one for one in pipeline.incidents()}
    incident = next(one for one in latest.values() if one["state"] != "ended")
    [given], _ = run("normal", "--incident", incident["incident"], *pipeline.outputs)
    assert given["device"] == incident["device"]
    [pause], said = run("pause", "pump-1*", "--for=1h", "--by=night shift", *pipeline.outputs)
    assert (pause["by"], said) == ("night shift", "")
    assert "matches no device" in run("relearn", "pmup-1", *pipeline.outputs)[1]

    worker = pipeline.start("--snapshot-every=1d")
    pipeline.send(fleet.records(40))
    pipeline.wait_until_committed(worker)
    worker.kill()
    assert len(worker.lines("mark_ignored")) == 2
    run("withdraw", pause["id"][:8], *pipeline.outputs)
    with pytest.raises(FixSettingsError, match="0 marks in force"):
        run("withdraw", pause["id"], *pipeline.outputs)
    pipeline.send(fleet.records(200))
    pipeline.run_to_end()
    endings = {one["incident"]: one for one in pipeline.incidents() if one["state"] == "ended"}
    assert endings[incident["incident"]]["outcome"] == "accepted"
    pipeline.assert_exact("--marks", pipeline.listed_marks())


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize("padding", ["", "  "])
def test_calendar_gives_each_occurrence_by_its_own_clock(tmp_path, encoding, padding):
    text = OUTLOOK.replace("\nEND:", padding + "\nEND:")
    (path := tmp_path / "plant.ics").write_text(text, encoding, newline="\r\n")
    marks, _ = run("pause", "*", "--calendar", path, *SPRING, "--dry-run")
    assert [(one["time"][:16], one["until"][:16], one["note"]) for one in marks] == [
        ("2026-03-13T05:00", "2026-03-13T07:00", "Wäsche"),
        ("2026-04-03T04:00", "2026-04-03T06:00", "Wäsche"),
        ("2026-04-30T22:00", "2026-05-01T22:00", "Labour Day"),
    ]


def test_calendar_that_is_given_again_adds_what_is_new_and_withdraws_what_has_gone(
    pipeline, tmp_path
):
    pipeline.broker.create_topic(pipeline.output)
    path, changes = tmp_path / "plant.ics", []
    for text in (OUTLOOK, OUTLOOK, OUTLOOK.replace("20200501", "20200502")):
        path.write_text(text)
        marks, _ = run("pause", "*", "--calendar", path, *SPRING, *pipeline.outputs)
        changes.append([(one["time"][:10], one.get("withdrawn", False)) for one in marks])
    assert changes[1:] == [[], [("2026-04-30", True), ("2026-05-01", False)]]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("device,ts\n", "cannot be read as iCalendar"),
        (OUTLOOK.replace("W. Europe Standard Time", "Mars"), "Mars"),
        (OUTLOOK.replace("FREQ=YEARLY", "FREQ=DAILY").replace("2020", "1900"), "let fewer recur"),
    ],
    ids=["table", "zone", "endless"],
)
def test_calendar_that_cannot_be_followed_is_refused(tmp_path, text, cause):
    (path := tmp_path / "plant.ics").write_text(text)
    with pytest.raises(StopError, match=cause):
        run("pause", "*", "--calendar", path, *SPRING, "--dry-run")
