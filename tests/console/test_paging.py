"""Who is paged and when: the plan, and a real Alertmanager through to its receiver."""

import re
from contextlib import closing

import pytest
from msgspec.structs import replace

from swcpd_stream.events import Heartbeat, InputTopic, encode, parse_time
from swcpd_stream.web.console.database import wall_time
from swcpd_stream.web.console.paging import Policy
from swcpd_stream.web.console.pipeline import Gap
from tests.support.console import Console, receiver
from tests.support.findings import (
    DAY,
    HOUR,
    MINUTE,
    SECOND,
    START,
    change,
    crowd,
    incident,
    reading,
    status,
)
from tests.support.kafka import wait_for
from tests.support.programs import run

URL = "https://ops.example.com/swcpd"
AT_ONCE = Policy(URL, 0, {})
KUBE_PROMETHEUS = """
inhibit_rules:
  - source_matchers: [severity=critical]
    target_matchers: ['severity=~"warning|info"']
    equal: [namespace, alertname]
"""
POWER_CUT = """
inhibit_rules: [{source_matchers: [alertname=PowerCut], target_matchers: [severity=warning]}]
"""


class OnCall:
    """Follows the plan second by second, and notes each alert that is raised."""

    def __init__(self, console):
        self.console, self.firing, self.pages, self.endings = console, [], [], []

    def wait(self, seconds):
        for _ in range(seconds):
            self.console.now += SECOND
            with self.console.reading() as db:
                firing, gone = Policy(URL, 15 * SECOND, {}).plan(db, self.firing, self.console.now)
            self.endings += [one.annotations["summary"] for one in gone]
            new = [one for one in firing if one.key not in {old.key for old in self.firing}]
            self.pages += [one.labels.get("device", "fleet") for one in new]
            self.firing = firing
        return self.pages

    def severities(self):
        return [one.labels["severity"] for one in self.firing]


@pytest.fixture
def on_call(console):
    console.now = START + 5 * MINUTE
    console.add(incident("long ago", START - 3 * DAY, lasted=9))
    console.now += 30 * SECOND
    return OnCall(console)


def test_a_lone_incident_pages_after_the_wait(console, on_call):
    console.add(incident("a"))

    assert on_call.wait(14) == []
    assert on_call.wait(1) == ["a"]


def test_two_incidents_that_stay_two_both_page(console, on_call):
    console.add(incident("a"), incident("b"))

    assert on_call.wait(60) == []
    assert sorted(on_call.wait(60)) == ["a", "b"]


def test_a_group_that_forms_and_winds_down_one_by_one_pages_once(console, on_call):
    for message in crowd(12):
        console.add(message)
        on_call.wait(10)
    for message in crowd(12, lasted=30):
        assert len(on_call.firing) == 1
        console.add(message)
        on_call.wait(3)

    assert (on_call.pages, on_call.firing) == (["fleet"], [])


def test_a_member_that_has_paged_is_resolved_only_when_its_group_fires(console, on_call):
    first, *others = crowd()
    console.add(first)
    on_call.wait(20)
    console.add(*others)

    for _ in range(20):
        on_call.wait(1)
        assert len(on_call.firing) == 1
    assert on_call.pages == ["pump-0", "fleet"]


def test_a_group_is_as_severe_as_its_open_members(console, on_call):
    fields = {"features": ("voltage",), "severity": "critical"}
    console.add(*crowd(), incident("worst", **fields))
    on_call.wait(20)
    assert on_call.severities() == ["critical"]

    console.add(incident("worst", lasted=9, **fields))
    on_call.wait(1)

    assert on_call.severities() == ["warning"]


def test_a_member_that_turns_into_something_else_pages_on_its_own(console, on_call):
    console.add(*crowd())
    on_call.wait(20)

    console.add(incident("pump-0", update=1, features=("temp", "voltage")))
    console.add(reading(incident("pump-3", update=1, features=("voltage",)), 200))

    assert sorted(on_call.wait(130)) == ["fleet", "pump-0", "pump-3"]
    assert len(on_call.firing) == 3


def test_the_last_member_of_a_group_is_never_without_an_alert_as_it_worsens(console, on_call):
    last, *others = crowd(update=1)
    console.add(last, *others)
    on_call.wait(130)
    console.add(*crowd(lasted=9)[1:])

    console.add(reading(incident(last.device, update=2, features=("voltage",)), 200))

    assert on_call.wait(1) == ["fleet", last.device]
    assert on_call.endings == ["this group has no open incident left: 39 recovered"]


@pytest.mark.parametrize("size", [12, 40])
def test_a_cause_that_gets_worse_for_all_pages_once_more_as_one_group(console, on_call, size):
    console.add(*crowd(size))
    on_call.wait(20)

    for message in crowd(size, update=1):
        console.add(reading(message, 200))
        on_call.wait(1)
        assert on_call.firing

    assert (on_call.wait(130), len(on_call.firing)) == (["fleet", "fleet"], 1)
    assert on_call.endings == ["voltage is still out, in a larger group"]
    assert [group["devices"] for group in console.list("groups")] == [size]


def test_a_further_fault_of_one_feature_pages_and_neither_ends_the_others_alert(console, on_call):
    console.add(incident("a"))
    on_call.wait(20)
    console.add(incident("a", START + DAY, score=3.5))
    assert on_call.wait(20) == ["a", "a"]

    console.add(incident("a", lasted=9))

    assert (on_call.wait(20), len(on_call.firing)) == (["a", "a"], 1)


def test_a_devices_labels_go_into_its_alert_and_override_none_of_ours(console):
    labels = {"site": "lyon", "severity": "low", "team": "b", "__name__": "x", "2 é": "y", "no": ""}
    console.add(replace(incident("a"), labels=labels))

    with console.reading() as db:
        [alert], _ = Policy(URL, 0, {"team": "a"}).plan(db, [], console.now)

    assert alert.labels == {
        **{"alertname": "SwcpdIncident", "device": "a", "feature": "temp", "severity": "warning"},
        **{"site": "lyon", "team": "a", "device_severity": "low", "device_team": "b"},
        **{"_name__": "x", "_2__": "y"},
    }


@pytest.mark.parametrize("first_to_end", [0, 1])
def test_a_fault_that_the_device_and_its_peers_both_find_is_one_page(
    console, on_call, first_to_end
):
    def both(**fields):
        by_peers = replace(incident("a", START + MINUTE, **fields), cohort="@all")
        return [incident("a", severity="critical", **fields), by_peers]

    for message in both():
        console.add(message)
        on_call.wait(20)
    ends = both(lasted=9)
    console.add(ends.pop(first_to_end))
    assert (on_call.wait(20), on_call.severities()) == (["a"], ["critical"])

    console.add(*ends)

    assert (on_call.wait(1), on_call.firing) == (["a"], [])


def test_what_its_peers_find_of_a_groups_member_is_no_further_page(console, on_call):
    console.add(*crowd())
    on_call.wait(20)
    console.add(replace(incident("pump-1", START + HOUR, features=("voltage",)), cohort="@all"))
    on_call.wait(20)
    console.add(*crowd(lasted=9))

    assert (on_call.wait(20), len(on_call.firing)) == (["fleet"], 1)


def test_an_offset_reset_neither_resolves_a_fault_that_goes_on_nor_pages_again(console, on_call):
    console.add(incident("a"))
    on_call.wait(20)

    console.add(incident("a", lasted=9, outcome="lost"), status("a", START - DAY))
    on_call.wait(60)
    assert len(on_call.firing) == 1
    console.add(incident("a"))

    assert (on_call.wait(20), console.devices("state=open")) == (["a"], ["a"])


def test_an_alert_waits_for_a_worker_however_long_it_reads_its_way_back(console, on_call):
    console.add(incident("a"))
    on_call.wait(20)
    console.add(incident("a", lasted=9, outcome="lost"), status("a", START - DAY))
    raised, later = on_call.firing, console.now + 5 * HOUR

    with console.reading() as db:
        assert AT_ONCE.plan(db, raised, later, [Gap("sensors", 3, START, "w", 10**9)])[0] == raised
        assert AT_ONCE.plan(db, raised, later, [])[0] == []


def test_a_silent_device_pages_unless_it_usually_is(console, on_call):
    console.add(
        status("dead", state="silent"), status("sleeps", state="silent", usually_silent=True)
    )
    assert on_call.wait(50) == ["dead"]

    console.add(status("dead", START + HOUR))
    on_call.wait(1)

    assert (on_call.firing, on_call.endings) == ([], ["readings are back"])


def test_many_that_fall_silent_are_one_page_which_hides_no_later_death(console, on_call):
    for n in range(20):
        console.add(status(f"d{n}", state="silent", labels={"site": "ulm", "serial": str(n)}))
        on_call.wait(3)
    [alert] = on_call.firing
    assert alert.labels.keys() == {"alertname", "severity", "group", "site"}

    console.add(*(status(f"d{n}", START + HOUR) for n in range(19)))
    console.now += HOUR
    console.add(status("later", state="silent", labels={"site": "ulm"}))

    assert on_call.wait(50) == ["fleet", "later"]


def test_a_rebuilt_console_does_not_call_the_last_of_a_silent_crowd_back(console, on_call):
    crowded = [status(f"d{n}", state="silent") for n in range(9)]
    console.add(*crowded)
    on_call.wait(50)

    on_call.console = Console(console.path.with_name("rebuilt.db"), console.now)
    with closing(on_call.console.store):
        on_call.console.add(crowded[-1])
        assert on_call.wait(50) == ["fleet", "d8"]

    assert on_call.endings[0].endswith("unless under another alert")


def test_a_partition_without_a_worker_pages_at_once_and_outlasts_a_restart(console):
    gaps = [Gap("sensors", 2, START, None, 0), Gap("sensors", 3, START, "slow", 10**6)]
    with console.reading() as db:
        [alert], _ = AT_ONCE.plan(db, [], START, gaps)
        assert AT_ONCE.plan(db, [alert], START, None) == ([alert], [])
        assert AT_ONCE.plan(db, [alert], START, gaps[1:])[0] == []

    assert (alert.labels["alertname"], alert.labels["severity"]) == ("SwcpdNoWorker", "critical")
    assert alert.annotations["summary"] == "no worker watches partition 2 of sensors"


def test_only_a_rise_in_severity_pages_again(console, on_call):
    console.add(incident("a"))
    on_call.wait(20)
    console.add(incident("a", update=1, features=("rpm", "temp")))
    assert on_call.wait(20) == ["a"]

    console.add(incident("a", update=2, features=("rpm", "temp"), severity="critical"))

    assert on_call.wait(1) == ["a", "a"]
    [alert] = on_call.firing
    assert (alert.labels["severity"], alert.labels["feature"]) == ("critical", "rpm")


def test_a_worker_that_catches_up_pages_only_for_what_stays_open(console, on_call):
    console.add(incident("ends", START - 2 * DAY), incident("stays", START - DAY))
    console.add(*crowd(start=START - DAY))
    for n in range(6):
        on_call.wait(10)
        console.add(change("other", START - DAY + n * HOUR))
    console.add(incident("ends", START - 2 * DAY, lasted=99), *crowd(start=START - DAY, lasted=9))

    assert on_call.wait(20) == ["stays"]


def test_an_incident_pages_only_once_it_is_known_to_be_in_no_group(console):
    console.store.add((encode(message), None) for message in crowd())

    with console.reading() as db:
        assert AT_ONCE.plan(db, [], console.now + SECOND) == ([], [])


def test_a_page_reaches_the_receiver_and_is_resolved_at_the_end(console, alertmanager):
    name, pager = '<b>Öfen</b> "7"/a', console.pager(alertmanager.url, AT_ONCE)
    message = incident(name)
    console.add(message)
    pager.turn()

    [page] = wait_for(lambda: alertmanager.pages("firing"), "the page")
    labels = {"device": name, "feature": "temp", "severity": "warning"}
    assert page["labels"] == {"alertname": "SwcpdIncident", **labels}
    assert page["annotations"]["summary"] == message.summary
    assert page["generatorURL"] == f"{URL}/incidents/{message.incident}"
    assert page["startsAt"] == "2026-01-27T02:10:00Z"

    console.add(incident(name, update=1, severity="critical"))
    pager.turn()
    assert [one["labels"]["severity"] for one in alertmanager.firing()] == ["critical"]
    wait_for(lambda: len(alertmanager.pages("firing")) == 2, "the second page")

    console.add(ended := incident(name, update=1, severity="critical", lasted=9))
    pager.turn()
    wait_for(lambda: len(alertmanager.pages("resolved")) == 2, "the ends")
    notes = [one["annotations"] for one in alertmanager.pages("resolved")]
    assert {one["ending"]: one["summary"] for one in notes} == {
        "still open, under another alert": "temp is still out; its severity changed",
        "recovered": ended.summary,
    }
    assert alertmanager.firing() == []


def test_a_rebuilt_console_resolves_what_ended_and_pages_nobody_again(console, alertmanager):
    pumps = crowd()
    console.add(incident("ends"), incident("stays", START - DAY), *pumps[1::3])
    console.pager(alertmanager.url, AT_ONCE).turn()
    before = {one["fingerprint"] for one in alertmanager.firing()}
    assert len(before) == 3

    rebuilt = Console(console.path.with_name("rebuilt.db"))
    pager = rebuilt.pager(alertmanager.url, Policy(URL, DAY, {}))
    with closing(rebuilt.store):
        rebuilt.add(incident("history", START - 2 * DAY), incident("ends"))
        rebuilt.progress.is_informed = False
        pager.turn()
        rebuilt.progress.is_informed = True
        assert {one["fingerprint"] for one in alertmanager.firing()} == before

        rebuilt.add(incident("history", START - 2 * DAY, lasted=9), incident("ends", lasted=9))
        rebuilt.add(incident("stays", START - DAY, update=1, features=("rpm",)), *pumps)
        assert rebuilt.list("groups")[0]["group"] != console.list("groups")[0]["group"]
        pager.turn()
        assert alertmanager.names() == ["fleet", "stays"]
        assert {one["fingerprint"] for one in alertmanager.firing()} < before
        assert rebuilt.get(f"/groups/{console.list('groups')[0]['group']}").status_code == 200

        rebuilt.add(*crowd(lasted=9))
        pager.turn()
        assert alertmanager.names() == ["stays"]


def test_it_knows_which_alerts_nobody_is_told_of(console, stopped_alertmanager):
    url = stopped_alertmanager.url
    pager = console.pager(url, AT_ONCE, lambda: console.now)
    mild, hushed = incident("mild"), incident("hushed", START - DAY, severity="critical")
    console.add(mild, hushed)

    def has_learnt():
        console.now += 5 * SECOND
        pager.turn()
        return pager.muted == {hushed.incident: "silenced", mild.incident: "inhibited"}

    with stopped_alertmanager.running(POWER_CUT) as alertmanager:
        run("amtool", f"--alertmanager.url={url}", "silence", "add", "device=hushed", "-c.")
        run("amtool", f"--alertmanager.url={url}", "alert", "add", "PowerCut")
        wait_for(has_learnt, "the states")
        pager.turn()
        assert "minor" not in [one["labels"].get("severity") for one in alertmanager.firing()]


def test_one_devices_critical_alert_mutes_no_others_warning(console, stopped_alertmanager):
    url = stopped_alertmanager.url
    pager = console.pager(url, AT_ONCE)

    def turn(pager):
        pager.turn()
        return sorted(one["labels"]["severity"] for one in alertmanager.firing())

    with stopped_alertmanager.running(KUBE_PROMETHEUS) as alertmanager:
        console.add(incident("worst", START - DAY, severity="critical"))
        turn(pager)
        console.add(incident("mild"))
        wait_for(lambda: turn(pager) == ["critical", "minor"], "the warning's escape")
        wait_for(
            lambda: "mild" in [one["labels"]["device"] for one in alertmanager.pages("firing")],
            "the warning's page",
        )
        assert pager.muted == {}

        restarted = console.pager(url, AT_ONCE)
        assert turn(restarted) == ["critical", "minor"]
        console.add(incident("mild", lasted=9))
        assert turn(restarted) == ["critical"]


def test_a_further_warning_on_a_feature_escapes_the_inhibition_too(console, stopped_alertmanager):
    pager = console.pager(stopped_alertmanager.url, AT_ONCE)

    def turn():
        pager.turn()
        return sorted(one["labels"]["severity"] for one in alertmanager.firing())

    with stopped_alertmanager.running(KUBE_PROMETHEUS) as alertmanager:
        console.add(incident("worst", START - DAY, severity="critical"), incident("mild"))
        wait_for(lambda: turn() == ["critical", "minor"], "the first escape")
        console.add(incident("mild", START + HOUR))
        wait_for(lambda: turn() == ["critical", "minor", "minor"], "the second escape", 8)


def test_a_restart_takes_over_the_alerts_on_silence_and_workers(console, alertmanager):
    beat = Heartbeat(worker="a", time="", inputs=[InputTopic("sensors", 1, [])])
    console.add(beat, status("alone", state="silent", labels={"site": "ulm"}))
    console.add(*(status(f"d-{n}", state="silent", labels={"site": "kiel"}) for n in range(9)))
    console.progress.gaps = console.store.coverage(console.now + HOUR)[1]
    console.pager(alertmanager.url, AT_ONCE).turn()
    assert len(alertmanager.firing()) == 3

    console.add(status("alone", START + 1), *(status(f"d-{n}", START + 1) for n in range(9)))
    console.progress.gaps = ()
    console.pager(alertmanager.url, AT_ONCE).turn()

    assert alertmanager.firing() == []


def test_the_alerts_of_another_console_are_left_alone(console, alertmanager):
    other = Console(console.path.with_name("other.db"))
    with closing(other.store):
        other.add(incident("a", START - DAY), incident("b"))
        other.pager(alertmanager.url, Policy(URL, 0, {"site": "ulm"})).turn()
    console.add(incident("b", lasted=9))

    console.pager(alertmanager.url, Policy(URL, 0, {"site": "kiel"})).turn()

    assert alertmanager.names() == ["a", "b"]


def test_two_fleets_with_the_same_names_and_ids_each_page_and_resolve_their_own(
    console, alertmanager
):
    def restart(one, cluster):
        one.store.meet(cluster)
        one.pager(alertmanager.url, AT_ONCE).turn()
        return sorted(alert["labels"]["swcpd_output"] for alert in alertmanager.firing())

    other = Console(console.path.with_name("other.db"))
    with closing(other.store):
        for one in (other, console):
            one.add(incident("a"), status("dead", state="silent"))
        restart(other, "ulm")
    assert restart(console, "kiel") == ["changes@kiel"] * 2 + ["changes@ulm"] * 2

    console.add(incident("a", lasted=9), status("dead", START + HOUR))

    assert restart(console, "kiel, moved") == ["changes@ulm"] * 2


def test_an_alert_outlasts_a_weekend_without_a_console_and_one_that_forgot_it_ends_it(
    console, alertmanager
):
    console.store.meet("kiel")
    console.add(incident("a"))
    console.pager(alertmanager.url, AT_ONCE).turn()
    [page] = wait_for(lambda: alertmanager.pages("firing"), "the page")
    assert parse_time(alertmanager.firing()[0]["endsAt"]) > wall_time() + 4 * DAY

    rebuilt = Console(console.path.with_name("rebuilt.db"))
    with closing(rebuilt.store):
        rebuilt.store.meet("kiel")
        rebuilt.pager(alertmanager.url, AT_ONCE).turn()

    [end] = wait_for(lambda: alertmanager.pages("resolved"), "the end")
    assert (end["labels"], end["annotations"]["ending"]) == (page["labels"], "lost")


def test_another_alert_label_leaves_no_alert_behind(console, alertmanager):
    console.store.meet("kiel")
    console.add(incident("a"))

    for team in ("north", "south"):
        console.pager(alertmanager.url, Policy(URL, 0, {"team": team})).turn()

    assert [one["labels"]["team"] for one in alertmanager.firing()] == ["south"]


def test_an_alert_of_the_last_release_pages_nobody_again_and_is_resolved(console, alertmanager):
    console.add(incident("a"))
    console.pager(alertmanager.url, AT_ONCE).turn()
    [before] = alertmanager.firing()
    assert "swcpd_output" not in before["labels"]

    console.store.meet("kiel")
    pager = console.pager(alertmanager.url, AT_ONCE)
    pager.turn()
    assert [one["labels"] for one in alertmanager.firing()] == [before["labels"]]

    console.add(incident("a", lasted=9))
    pager.turn()
    assert alertmanager.firing() == []


@pytest.mark.parametrize("ahead", [-2 * HOUR, 10 * MINUTE])
def test_clocks_that_disagree_neither_lose_a_page_nor_its_end(console, alertmanager, ahead):
    pager = console.pager(alertmanager.url, AT_ONCE, lambda: wall_time() + ahead)
    starts = {"future": wall_time() + 400 * DAY, "unset": 0}
    console.add(*(incident(name, start) for name, start in starts.items()))
    pager.turn()
    assert alertmanager.names() == ["future", "unset"]

    console.add(*(incident(name, start, lasted=9) for name, start in starts.items()))
    pager.turn()

    assert (pager.trouble, alertmanager.names()) == (None, [])


def test_an_alertmanager_that_is_down_is_shown_retried_and_refilled(console, stopped_alertmanager):
    url = stopped_alertmanager.url.replace("//", "//ops:hunter2@")
    pager = console.pager(url, AT_ONCE, lambda: console.now)
    console.site.pagers.append(pager)
    console.add(incident("a"))
    pager.turn()

    shown = "".join(console.get(path).text for path in ("/", "/healthz", "/metrics"))
    assert f"Pages do not reach the Alertmanager at {stopped_alertmanager.url}" in shown
    assert re.search(r"swcpd_console_alertmanager_up{.*} 0", shown)
    assert "hunter2" not in shown
    for _ in ("started", "restarted, with no memory"):
        with stopped_alertmanager.running() as alertmanager:
            pager.turn()
            assert (pager.trouble, alertmanager.names()) == (None, ["a"])
        console.now += 30 * SECOND


def test_a_login_is_sent_and_a_redirect_is_not_taken_for_delivery(console):
    def answer(request):
        return (200, {}) if request.command == "GET" else (302, {"Location": "/login"})

    with receiver(answer) as (url, requests):
        pager = console.pager(url.replace("//", "//ops:a%40b@"), AT_ONCE)
        pager.turn()

    assert requests[-1].headers["Authorization"] == "Basic b3BzOmFAYg=="
    assert pager.trouble == "it answered 302 Found"
