import base64
import json

import pytest

from swcpd_stream import events, sentences
from swcpd_stream.detection.incidents import Culprit, IncidentUpdate, Trace
from swcpd_stream.detection.results import Change, FeatureChange, Moments
from tests.support.messy_fleet import SETTINGS, messy_fleet
from tests.support.monitoring import Feed, pump
from tests.support.schemas import validate


def feature(name="temp", kind="level", effect=8.0, after=(74.1, 0.5), **more):
    return FeatureChange(name, kind, 1.0, effect, Moments(70.0, 0.5), Moments(*after), **more)


def culprit(name="temp", view="range", value=68.2, low=55.1, high=57.0, **more):
    return Culprit(name, view, 1.0, value, low, high, **more)


def incident(*features, state="open", number=0):
    outcome, end = ("recovered", 90) if state == "ended" else (None, None)
    update = IncidentUpdate(
        state, outcome, number, "warning", 3.0, 60, None, 64, None, end, None, features
    )
    return events.make_incident("pump-07", update, {"file": "a.csv", "line": 66})


def test_real_output_is_valid_against_the_schemas():
    feed = Feed(**SETTINGS).send(messy_fleet(0))
    assert {event.method for event in feed.events} == {"calibrated", "paper"}
    for name, found in (("event", feed.events), ("notice", feed.notices)):
        assert len({one.id for one in found}) == len(found) > 0
        for one in found[:30]:
            validate(name, json.loads(events.encode(one)))
    validate("reading", pump()[0])


def test_event_id_never_changes_between_releases():
    change = Change(2000, 2027, None, 1_767_227_627_000_000, 41.2, 9.6, (feature(),))
    assert (
        events.make_event("pump-07", "calibrated", change, {}).id
        == "4534619b-09b4-5f49-bfc1-99ca9e6dedd3"
    )


@pytest.mark.parametrize(
    ("features", "summary"),
    [
        ([feature()], "temp rose from 70.0 to 74.1"),
        ([feature(after=(69.95, 0.5))], "temp fell from 70.000 to 69.950"),
        ([feature(kind="drift")], "temp drifted up from 70.0 to 74.1"),
        ([feature("kwh", rate_per="second")], "the rate of kwh rose from 70.0 to 74.1 a second"),
        (
            [feature(kind="spread", after=(70, 2))],
            "temp became noisier, its standard deviation going from 0.5 to 2.0",
        ),
        (
            [feature(kind="relation", effect=-1.9, partner="rpm"), feature("rpm")],
            "the correlation of temp with rpm fell by 1.90",
        ),
        (
            [feature(), feature("a"), feature("b")],
            "temp rose from 70.0 to 74.1, and a and b changed too",
        ),
    ],
)
def test_summary_is_one_plain_sentence(features, summary):
    assert sentences.summarise(tuple(features)) == summary


@pytest.mark.parametrize(("method", "named"), [("paper", False), ("calibrated", True)])
def test_summary_names_a_feature_with_a_tiny_share_only_if_a_test_found_it_changed(method, named):
    slight = FeatureChange("co2", "level", 0.001, 4.0, Moments(400, 1), Moments(404, 1))
    change = Change(2000, 2027, None, None, 41.2, 9.6, (feature(), slight))
    assert ("co2" in events.make_event("room", method, change, {}).summary) == named


def test_dead_letter_keeps_binary_values_and_cuts_huge_ones():
    letter = events.make_dead_letter("unreadable", "not JSON", b"\xff" * 10**6, {"offset": 1})
    validate("dead-letter", json.loads(events.encode(letter)))
    assert (letter.encoding, letter.truncated) == ("base64", True)
    assert base64.b64decode(letter.value) == b"\xff" * events.DEAD_LETTER_BYTES


@pytest.mark.parametrize(
    ("features", "state", "summary"),
    [
        (
            [culprit(view="relation", against=("current", "flow"))],
            "open",
            "temp is 68.2, expected 55.1 to 57.0 for its current and flow",
        ),
        (
            [culprit(view="schedule"), culprit("flow")],
            "ended",
            "back to normal after 30 readings: at worst, "
            "temp was 68.2, expected 55.1 to 57.0 at this time of day; flow was unusual too",
        ),
        (
            [culprit("kwh", value=0.11, low=0.0, high=0.021, rate_per="second")],
            "updated",
            "the rate of kwh is 0.110 a second, expected 0.000 to 0.021",
        ),
        ([culprit("alarm", value=1, low=0, high=0)], "open", "alarm is 1.0, expected 0.0"),
        (
            [culprit(view="drift"), *map(culprit, "abcd")],
            "open",
            "temp has crept to 68.2, expected 55.1 to 57.0 as in its first weeks; "
            "4 other features are unusual too",
        ),
    ],
)
def test_incident_says_what_was_expected_and_why(features, state, summary):
    assert incident(*features, state=state).summary == summary


def test_messages_of_one_incident_share_its_id_and_have_their_own():
    opened, ended = incident(culprit()), incident(culprit(), state="ended", number=1)
    assert opened.incident == ended.incident == "0b2e78dd-6832-5692-a297-d797bb9c06a0"
    assert opened.id != ended.id


def test_narrow_band_on_a_huge_value_survives_rounding():
    values = (3e9 + 0.11, None)
    drawn = Trace((1, 2), (None, None), values, values, values)
    huge = culprit(value=3e9 + 5.5, low=3e9 - 0.25, high=3e9 + 0.25, excerpt=drawn)
    message = json.loads(events.encode(incident(huge)))
    validate("incident", message)
    assert message["features"][0]["expected"] == {"low": 3e9 - 0.25, "high": 3e9 + 0.25}
    assert message["features"][0]["excerpt"]["value"] == [3e9 + 0.11, None]
