"""What /metrics says, scraped as Prometheus would."""

import time

import pytest
from structlog.testing import capture_logs

from scripts import metrics_page
from swcpd_stream.detection.methods import warm_up
from swcpd_stream.detection.settings import DetectorSettings
from swcpd_stream.events import make_dead_letter, make_notice
from swcpd_stream.monitor import census
from swcpd_stream.monitor.interface import WORST_INCIDENTS
from swcpd_stream.observe.status import (
    BLAMED_FEATURES,
    BLAMES_KEPT_SECONDS,
    RECENT_CHANGES,
)
from swcpd_stream.readings.batch import REASONS
from tests.support.observing import (
    PARTITION,
    SOURCE,
    Watched,
    change_of,
    incident_of,
    overheating,
    steady,
)
from tests.support.programs import run
from tests.support.web import get, samples

ODD_NAME = 'a"b\\c\nd} 1 <é>'


@pytest.fixture
def worker():
    with Watched() as watched:
        yield watched


def test_the_manual_lists_the_metrics_of_today():
    assert metrics_page.PAGE.read_text() == metrics_page.page(), "python -m scripts.metrics_page"


def test_promtool_finds_no_fault_even_with_odd_names(worker):
    worker.commit(events=[change_of(ODD_NAME, ODD_NAME)])

    run("promtool", "check", "metrics", stdin=get(f"{worker.url}/metrics")[1])
    recent = samples(worker.url, "swcpd_recent_change_timestamp_seconds")
    assert list(recent) == [(ODD_NAME, ODD_NAME, "level")]


def test_counters_stand_at_zero_before_their_first_step(worker):
    assert samples(worker.url, "swcpd_dead_letters_total") == {(reason,): 0 for reason in REASONS}


def test_every_record_and_reading_is_counted_by_its_outcome(worker):
    readings = steady("pump", 10)

    worker.take([*readings, readings[-1], b"{not json"])

    assert samples(worker.url, "swcpd_records_total") == {("read",): 11, ("refused",): 1}
    counted = samples(worker.url, "swcpd_readings_total")
    assert {outcome: n for (outcome,), n in counted.items() if n} == {"used": 10, "duplicate": 1}


def test_a_commit_counts_what_it_published(worker):
    worker.commit(
        events=[change_of("a"), change_of("b")],
        notices=[make_notice("stuck", "temp moves again", ended=True)],
        dead_letters=[make_dead_letter("bad_time", "no time", b"{}", {})],
        snapshots=3,
        snapshot_bytes=900,
        latency=0.25,
    )
    worker.observer.commit_failed()
    worker.observer.records_lost(7)

    assert samples(worker.url, "swcpd_events_total")[("level",)] == 2
    assert samples(worker.url, "swcpd_notices_total")[("true", "stuck")] == 1
    assert samples(worker.url, "swcpd_dead_letters_total")[("bad_time",)] == 1
    assert samples(worker.url, "swcpd_commits_total") == {("done",): 1, ("failed",): 1}
    assert samples(worker.url, "swcpd_snapshots_total") == {(): 3}
    assert samples(worker.url, "swcpd_snapshot_bytes_total") == {(): 900}
    assert samples(worker.url, "swcpd_latency_seconds_sum") == {(): 0.25}
    assert samples(worker.url, "swcpd_records_lost_total") == {(): 7}


def test_an_incident_counts_once_when_it_opens_and_once_when_it_ends(worker):
    worker.commit(incidents=[incident_of("a", state) for state in ("open", "updated", "ended")])

    assert samples(worker.url, "swcpd_incidents_total") == {("critical",): 1, ("warning",): 0}
    assert samples(worker.url, "swcpd_incidents_ended_total")[("recovered",)] == 1


def test_all_open_incidents_are_counted_and_only_the_worst_are_named():
    mild = [overheating(f"d{number}", 5) for number in range(WORST_INCIDENTS)]
    fleet = zip(*mild, overheating(ODD_NAME, 300), strict=True)
    with Watched(console_url="https://example.com/plant/") as worker:
        output = worker.take([one for moment in fleet for one in moment] + steady("new", 1000)[-5:])

        assert sum(samples(worker.url, "swcpd_open_incidents").values()) == WORST_INCIDENTS + 1
        assert samples(worker.url, "swcpd_learning_devices") == {(): 1}
        named = samples(worker.url, "swcpd_open_incident_score")
        run("promtool", "check", "metrics", stdin=get(f"{worker.url}/metrics")[1])

    worst = next(one for one in output.incidents if one.device == ODD_NAME)
    link = f"https://example.com/plant/incidents/{worst.incident}"
    assert len(named) == WORST_INCIDENTS
    assert max(named, key=named.get) == (ODD_NAME, "temp", link, "critical")


def test_devices_are_counted_by_their_commonest_labels(monkeypatch):
    monkeypatch.setattr(census, "MOST_LABEL_SETS", 2)
    sites = ["lyon", "lyon", "lyon", ODD_NAME, ODD_NAME, "metz", "pau"]
    with Watched(label="state") as worker:
        worker.take([steady(f"d{n}", 1)[0] | {"state": site} for n, site in enumerate(sites)])
        counts = {
            key: count for key, count in samples(worker.url, "swcpd_devices").items() if count
        }
        run("promtool", "check", "metrics", stdin=get(f"{worker.url}/metrics")[1])

    assert counts == {("lyon", "warming_up"): 3, (ODD_NAME, "warming_up"): 2, ("", "warming_up"): 2}


def test_devices_count_as_silent_while_their_whole_partition_has_stopped(worker):
    def states():
        return {state: n for (state,), n in samples(worker.url, "swcpd_devices").items() if n}

    *readings, last = steady("pump", 1000)
    worker.take(readings)
    worker.monitor.idle(PARTITION, 3600, SOURCE)
    worker.now += 3600
    worker.observer.turn(worker.monitor)
    assert states() == {"silent": 1}

    worker.take([last])

    assert states() == {"watching": 1}


def test_memory_shows_against_its_limit_and_error_codes_are_counted():
    readings = steady("pump", 300)
    readings[250]["temp"] = -9999
    with Watched(max_memory="1GB") as worker:
        worker.take(readings)
        used, limit = (samples(worker.url, f"swcpd_state{n}_bytes")[()] for n in ("", "_limit"))

        assert 0 < used < limit < 1e9
        assert samples(worker.url, "swcpd_error_codes_total") == {(): 1}


def test_warm_up_shows_in_the_metrics(worker):
    needed = warm_up(DetectorSettings())

    worker.take(steady("old", needed + 64) + steady("new", needed + 64)[-3:])

    assert samples(worker.url, "swcpd_warm_up_readings") == {("*",): needed}
    devices = samples(worker.url, "swcpd_devices")
    assert (devices[("watching",)], devices[("warming_up",)]) == (1, 1)


def test_the_budget_of_the_fleet_is_a_gauge_and_one_log_line():
    with capture_logs() as lines, Watched(false_alarm_every="10d") as worker:
        readings = [reading for device in range(20) for reading in steady(f"d{device}", 300)]
        readings.sort(key=lambda reading: reading["ts"])
        worker.take(readings[:5000])
        worker.take(readings[5000:])
        gauge = samples(worker.url, "swcpd_expected_false_events_per_day")

    assert gauge == {(): pytest.approx(2)}
    (at_start,) = [line for line in lines if line["event"] == "false_alarm_budget"]
    assert at_start["allows"] == "100 false events a day for each 1,000 devices"
    (later,) = [line for line in lines if line["event"] == "false_events_expected"]
    assert (later["per_day"], later["devices"]) == (2, 20)


def test_a_storm_adds_no_series_beyond_the_caps(worker):
    worker.commit(events=[change_of(f"device-{n}", f"feature-{n}") for n in range(3000)])
    worker.commit(events=[change_of("last", "feature-5")])

    recent = samples(worker.url, "swcpd_recent_change_timestamp_seconds")
    assert len(recent) == RECENT_CHANGES
    assert ("last", "feature-5", "level") in recent
    blamed = samples(worker.url, "swcpd_blamed_feature_events")
    assert len(blamed) == BLAMED_FEATURES
    assert blamed[("feature-5",)] == 2


def test_old_blame_is_forgotten(worker):
    worker.commit(events=[change_of("pump", "old")])
    worker.now += BLAMES_KEPT_SECONDS + 1
    worker.commit(events=[change_of("pump", "new")])

    assert samples(worker.url, "swcpd_blamed_feature_events") == {("new",): 1}


def test_a_partition_shows_its_lag_devices_and_last_record(worker):
    before = time.time()
    worker.take(steady("pump", 3))
    worker.observer.partition_lag(PARTITION, 40)

    key = ("0", "sensors")
    assert samples(worker.url, "swcpd_partition_lag_records") == {key: 40}
    assert samples(worker.url, "swcpd_partition_devices") == {key: 1}
    heard = samples(worker.url, "swcpd_partition_last_record_timestamp_seconds")
    assert before <= heard[key] <= time.time()


def test_a_revoked_partition_leaves_no_series_to_alert_on(worker):
    worker.observer.partition_lag(PARTITION, 40)
    assert 'topic="sensors"' in get(f"{worker.url}/metrics")[1]

    worker.observer.partition_closed(PARTITION)
    worker.observer.partition_lag(PARTITION, 41)

    assert 'topic="sensors"' not in get(f"{worker.url}/metrics")[1]


def test_a_profile_that_matches_by_labels_has_a_warm_up_of_its_own():
    with Watched(profile=[{"match_labels": {"site": "lyon"}, "window": 16}]) as worker:
        assert samples(worker.url, "swcpd_warm_up_readings") == {
            ("*,site=lyon",): warm_up(DetectorSettings(window=16)),
            ("*",): warm_up(DetectorSettings()),
        }
