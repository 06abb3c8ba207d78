"""Incidents by peers are the back-test's, through kills and rebalances.

`make chaos` runs the long form.
"""

import os
import random
import time

import numpy as np
import pytest

from tests.support.cohorts import DAY, hours, like_units, records, wind
from tests.support.workers import comparable, detected

IS_LONG = "CHAOS_SEED" in os.environ
SEED = int(os.environ.get("CHAOS_SEED", 0))
DAYS, KILLS = (12, 20) if IS_LONG else (4, 3)
FLAGS = ("--peers=site", "--snapshot-every=1s")


def two_sites(days, seed):
    """From the second day on, some unit of each site is weak for a while every day."""
    rng, fleet = np.random.default_rng(seed), {}
    for site in ("north", "south"):
        units = like_units(rng, wind(rng, days))
        for day in range(1, days):
            units[f"u{rng.integers(8)}"][hours(day, rng.uniform(4, 10), 4)] *= 0.4
        fleet |= {f"{site}-{name}": values for name, values in units.items()}
    return records(fleet, site=lambda device, tick: device[:5])


def by_peers(messages):
    return comparable([message for message in messages if message.get("cohort")])


def endings(messages):
    return [(one["device"], one["outcome"]) for one in messages if one["outcome"]]


def expected(pipeline, tmp_path):
    lines = detected(tmp_path / f"{pipeline.input}.jsonl", "--peers=site")
    return by_peers(line for line in lines if line["type"] == "incident")


def test_kills_and_rebalances_lose_and_repeat_nothing(pipeline, tmp_path):
    rng, sent = random.Random(SEED), two_sites(DAYS, SEED)
    pipeline.add_input(partitions=3)
    workers = [pipeline.start(*FLAGS, f"--worker-id=w{n}") for n in range(2)]
    for part in np.array_split(np.arange(len(sent)), KILLS):
        for worker in workers:
            worker.wait_until_ready()
        pipeline.send(sent[part[0] : part[-1] + 1])
        time.sleep(rng.uniform(0, 1.5))
        number = rng.randrange(2)
        rng.choice([workers[number].kill, workers[number].kill, workers[number].stop])()
        workers[number] = pipeline.start(*FLAGS, f"--worker-id=w{number}")
    wanted = expected(pipeline, tmp_path)
    assert sum(one["outcome"] == "recovered" for one in wanted) == 2 * (DAYS - 1)
    workers[0].wait_for(lambda: len(by_peers(pipeline.incidents())) >= len(wanted), "all incidents")
    pipeline.wait_until_committed(workers[0])
    assert by_peers(pipeline.incidents()) == wanted
    assert pipeline.notices() == []

    def cohorts():
        statuses = pipeline.broker.read(f"{pipeline.output}.status")
        return {one.key() for one in statuses if one.key().startswith(b"/cohort/")}

    workers[0].wait_for(lambda: len(cohorts()) == 2, "both cohorts' overviews")


def test_turning_peers_on_loses_nothing_and_empty_partitions_hold_up_no_run(pipeline, tmp_path):
    sent = [record for record in two_sites(4, seed=0) if record[0] < "north-u5"]
    pipeline.add_input(partitions=8)
    pipeline.send(sent[: 5 * DAY])
    pipeline.run_to_end()
    pipeline.send(sent[5 * DAY :])
    pipeline.run_to_end("--peers=site")
    found = by_peers(pipeline.incidents())
    late = [one for one in expected(pipeline, tmp_path) if one["start_index"] > 2 * DAY]
    assert late and endings(found) == endings(late)
    assert pipeline.notices() == []
    statuses = pipeline.broker.read_json(f"{pipeline.output}.status")
    assert "site=north" in {one["cohort"] for one in statuses if one["type"] == "status"}


def one_stays_weak():
    fleet = like_units(rng := np.random.default_rng(0), wind(rng, 7), count=5)
    fleet["u2"][2 * DAY : 6 * DAY] *= 0.5
    return records(fleet)


@pytest.mark.parametrize("with_peers_topic", [False, True])
def test_offset_reset_neither_loses_an_open_incident_nor_leaves_it_open(
    pipeline, tmp_path, with_peers_topic
):
    sent = one_stays_weak()
    pipeline.add_input()
    pipeline.send(sent[: 5 * 3 * DAY])
    pipeline.run_to_end("--peers=site")
    for topic in [pipeline.input, *[f"{pipeline.group}.{pipeline.input}.peers"] * with_peers_topic]:
        pipeline.set_offset(0, topic=topic)
    pipeline.run_to_end("--peers=site")
    assert by_peers(pipeline.incidents())[-1]["state"] != "ended"
    pipeline.send(sent[5 * 3 * DAY :])
    pipeline.run_to_end("--peers=site")
    found, wanted = by_peers(pipeline.incidents()), expected(pipeline, tmp_path)
    assert endings(wanted) == [("u2", "recovered")]
    assert {one["incident"]: one for one in found} == {wanted[-1]["incident"]: wanted[-1]}


@pytest.mark.parametrize("is_killed", [False, True])
def test_another_peer_step_ends_the_open_incident_and_finds_the_fault_again(pipeline, is_killed):
    sent = one_stays_weak()
    pipeline.add_input()
    pipeline.send(sent[: 5 * 3 * DAY])
    worker = pipeline.start("--peers=site", "--snapshot-every=1d")
    worker.wait_for(lambda: by_peers(pipeline.incidents()), "the incident")
    pipeline.wait_until_committed(worker)
    worker.kill() if is_killed else worker.stop()
    pipeline.send(sent[5 * 3 * DAY :])
    pipeline.run_to_end("--peers=site", "--peer-step=10m")
    found = by_peers(pipeline.incidents())
    assert endings(found) == [("u2", "lost"), ("u2", "recovered")]
    assert len({one["incident"] for one in found}) == 2
