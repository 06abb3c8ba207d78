"""What is found in fleets of many kinds. Each is a cohort, and all are judged in one run."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
import pytest

from swcpd_stream.events import Mark, encode
from swcpd_stream.monitor.summaries import Word
from swcpd_stream.peers.cohorts import Cohorts
from swcpd_stream.peers.overview import names_of, overviews
from tests.support.cohorts import STEP, summaries

DAY, DAYS = 96, 12
STEPS = np.arange(DAYS * DAY)
FLEETS = {}


class Told(NamedTuple):
    """An incident that is wanted: in which days it opens and ends. None: it stays open."""

    device: int
    opens: tuple[float, float]
    ends: tuple[float, float] | None
    outcome: str = "recovered"


def fleet(make):
    FLEETS[make.__name__] = make
    return make


def days(start, end=DAYS):
    return slice(round(start * DAY), round(end * DAY))


def promptly(device, start, end, within=0.1):
    return Told(device, (start, start + within), (end, end + within))


def wander(rng, memory, count=1):
    """(steps, count), with a deviation of 1."""
    kernel = memory ** np.arange(200) * np.sqrt(1 - memory**2)
    noise = rng.normal(size=(count, len(STEPS) + 199))
    return np.column_stack([np.convolve(one, kernel, "valid") for one in noise])


def units(rng, drive, count, sizes=0.01, noise=0.01):
    size = rng.uniform(1 - sizes, 1 + sizes, count)
    return drive * size * rng.normal(1, noise, (len(STEPS), count))


def inverters(rng, count=8, **unlikeness):
    sun = np.maximum(-np.cos(2 * np.pi * STEPS / DAY), 0)[:, None]
    return units(rng, sun * np.clip(800 + 80 * wander(rng, 0.85), 200, 1000), count, **unlikeness)


def servers(rng, count=10):
    load = (40 - 25 * np.cos(2 * np.pi * STEPS / DAY))[:, None] * (1 + 0.1 * wander(rng, 0.9))
    return units(rng, load, count, 0.05, 0.04)


def chillers(rng, first_day=0):
    is_on = (abs(STEPS % DAY - 50) < 22) & ((STEPS // DAY + first_day) % 7 < 5)
    load = is_on[:, None] * (100 + 8 * wander(rng, 0.95))
    return units(rng, load, 6, noise=0.02) + rng.normal(2, 0.1, (len(STEPS), 6))


@fleet
def what_all_do_together(rng):
    power = inverters(rng)
    power[days(3.45, 3.6)] = 0
    power[days(5)] *= 1.6
    return power, []


@fleet
def small_cohort_of_unequal_units(rng):
    return inverters(rng, 5, sizes=0) * [1, 1.005, 1.01, 0.985, 1.06], []


@fleet
def most_trip_at_once(rng):
    power = inverters(rng, 12)
    power[days(2.5, 4.5), :8] = 0
    return power, [promptly(n, 2.5, 4.5) for n in range(8)]


@fleet
def most_do_not_start_one_morning(rng):
    power = inverters(rng, 12)
    power[days(3, 5), :8] = 0
    return power, [Told(n, (3.25, 3.45), (5.25, 5.45)) for n in range(8)]


@fleet
def some_chillers_run_on_the_second_saturday(rng):
    power = chillers(rng, first_day=3)
    power = np.hstack([power, power[:, :3]])
    power[days(9.3, 9.7), :3] = 100
    return power, [promptly(n, 9.3, 9.7, within=2) for n in range(3)]


@fleet
def half_of_four_trip_at_once(rng):
    power = inverters(rng, 4)
    power[days(2.5, 4.5), :2] = 0
    return power, [promptly(n, 2.5, 4.5) for n in range(2)]


@fleet
def most_of_five_fail_one_by_one(rng):
    power = inverters(rng, 5)
    for n in range(3):
        power[days(2.5 + n, 8.5), n] = 0
    return power, [promptly(n, 2.5 + n, 8.5) for n in range(3)]


@fleet
def cohort_shrinks_under_an_open_incident(rng):
    power = inverters(rng, 4)
    power[days(2.5, 4.5), 0] *= 0.5
    power[days(4), 3] = np.nan
    return power, [Told(0, (2.5, 2.6), (4.9, 5.1), "lost")]


@fleet
def fault_on_top_of_a_lasting_one(rng):
    power = inverters(rng)
    power[days(2.5, 8), 0] *= 0.58
    power[days(6.4, 6.55), 0] = 0
    return power, [Told(0, (2.5, 2.6), (8.25, 8.5)), promptly(0, 6.4, 6.55)]


@fleet
def plant_stands_still_during_a_fault(rng):
    power = inverters(rng)
    power[days(2.5, 9.5), 0] *= 0.5
    power[days(3, 7)] = 0
    return power, [promptly(0, 2.5, 9.5)]


@fleet
def fault_that_could_not_show_for_a_week(rng):
    power = inverters(rng)
    power[days(2.5, 3), 0] *= 0.5
    power[days(3)] = 0
    return power, [Told(0, (2.5, 2.6), (9.5, 10))]


@fleet
def faults_that_show_only_at_times(rng):
    """One is derated, one is stuck at a middling value, and one gives too much by day."""
    power, ill = inverters(rng, 12), days(2.5, 7.5)
    power[ill, 0], power[ill, 1] = np.minimum(power[ill, 0], 450), 400
    power[ill, 2] *= 2
    return power, [promptly(n, 2.5, 7.5) for n in range(3)]


@fleet
def gateway_sends_an_error_code_for_all(rng):
    power = inverters(rng)
    power[days(2.5, 6.5), 0] *= 0.5
    power[days(8.5, 9.5), 1] *= 0.5
    power[days(4.4, 4.5)] = 9999
    return power, [promptly(0, 2.5, 6.5), promptly(1, 8.5, 9.5)]


@fleet
def huge_values(rng):
    power = inverters(rng)
    power[:3, 2], power[days(2.5, 5.5), 0], power[days(6.4, 6.5), 1] = 1e30, 1e308, -1e308
    power[days(8.5, 9.5), 2] = 0
    return power, [promptly(0, 2.5, 5.5), promptly(1, 6.4, 6.5), promptly(2, 8.5, 9.5)]


@fleet
def constants_and_flags(rng):
    flags = (wander(rng, 0.98, 8) > 1.5) * 1.0
    flags[:, 0], flags[days(3, 4), 1] = 0, 5
    return flags, []


@fleet
def slow_creep(rng):
    power = inverters(rng, 12)
    power[days(2), :2] *= np.linspace(1, 0.75, 10 * DAY)[:, None]
    return power, [Told(n, (3, 8), None) for n in range(2)]


@fleet
def half_creep_each_at_its_own_pace(rng):
    power = inverters(rng, 12)
    power[days(2), :6] *= 1 - np.linspace(0, 0.25, 10 * DAY)[:, None] * np.linspace(0.6, 1.1, 6)
    return power, [Told(n, (3, DAYS), None) for n in range(6)]


@fleet
def always_a_little_weak(rng):
    power = inverters(rng, 12)
    power[days(0, 8), 0] *= 0.93
    return power, [Told(0, (1, 2), (8, 10))]


@fleet
def units_of_very_different_sizes(rng):
    power = inverters(rng, 10, noise=0.02) * np.geomspace(1, 8, 10)
    power[days(4.5, 7.5), 8] = power[days(8.5, 11.5), 2] = 0
    return power, [promptly(8, 4.5, 7.5), promptly(2, 8.5, 11.5)]


@fleet
def new_devices(rng):
    load = servers(rng)
    load[days(0, 3.5), :2] = np.nan
    load[:, 0] *= 0.5
    return load, [Told(0, (3.5, 3.54), None)]


@fleet
def server_is_drained_and_another_is_noisy(rng):
    load = servers(rng)
    load[:, 1] *= rng.normal(1, 0.2, len(STEPS))
    load[days(3.5, 7.5)] *= [0, *[1.11] * 9]
    return load, [promptly(0, 3.5, 7.5)]


@fleet
def chillers_start_one_after_another(rng):
    power = chillers(rng)
    power[:, 1], power[:, 2] = np.roll(power[:, 1], 2), np.roll(power[:, 2], 3)
    power[days(8.2, 8.5), 0] = 2
    return power, [Told(0, (8.3, 8.4), (8.5, 8.6))]


@fleet
def chillers_are_first_seen_on_a_saturday(rng):
    power = chillers(rng, first_day=5)
    power[days(9.5, 10.5), 0] *= 0.6
    return power, [promptly(0, 9.5, 10.5)]


@fleet
def turbines_in_each_others_wakes(rng):
    wind = np.clip(60 + 15 * wander(rng, 0.97), 25, 100)
    power = wind * (1 + 0.07 * wander(rng, 0.3, 10))
    power[days(6, 6.03), 1] = power[days(8, 9), 0] = 0
    return power, [promptly(0, 8, 9, within=0.3)]


@fleet
def battery_cell_sags_by_millivolts(rng):
    charge = 3.3 + 0.15 * np.sin(2 * np.pi * STEPS / DAY)[:, None] + 0.02 * wander(rng, 0.9)
    volts = charge + rng.uniform(-0.003, 0.003, 16) + rng.normal(0, 0.0005, (len(STEPS), 16))
    volts[days(3, 6), 0] -= 0.04
    return volts, [promptly(0, 3, 6)]


@fleet
def four_freezers_go_their_own_ways(rng):
    degrees = -20 + 1.5 * wander(rng, 0.7, 4)
    degrees[days(2, 2.15), 1] += 30  # It defrosts.
    degrees[days(4, 8), 0] += 30
    return degrees, [Told(0, (4.4, 4.6), (8, 8.1))]


def judged(fleets, words=lambda step, stories: []):
    """By cohort and incident, in the order in which they opened: its messages, with their days."""
    values, cohorts = np.hstack(list(fleets.values())), Cohorts(STEP, 30 * DAY * STEP)
    members = [(name, str(n)) for name, own in fleets.items() for n in range(own.shape[1])]
    stories = defaultdict(lambda: defaultdict(list))
    for step, row in enumerate(values):
        parts = [(summaries(members, step, row), np.arange(len(row)))]
        for message in cohorts.judge(step, parts, words(step, stories)):
            stories[message.cohort][message.incident].append((step / DAY, message))
    encode(list(overviews(cohorts, names_of(cohorts), None)))
    return stories


@pytest.fixture(scope="module")
def made():
    return {name: make(np.random.default_rng(1)) for name, make in FLEETS.items()}


@pytest.fixture(scope="module")
def stories(made):
    return judged({name: values for name, (values, _) in made.items()})


@pytest.mark.parametrize("name", FLEETS)
def test_faults_are_told_from_start_to_end_and_nothing_else(name, made, stories):
    found = sorted((int(own[0][1].device), own[0][0], own[-1]) for own in stories[name].values())
    wanted = sorted(made[name][1])
    assert [device for device, *_ in found] == [one.device for one in wanted]
    for (_, opened, (ended, last)), one in zip(found, wanted, strict=True):
        assert one.opens[0] - 0.01 <= opened <= one.opens[1]
        assert last.outcome == (one.ends and one.outcome)
        assert not one.ends or one.ends[0] <= ended <= one.ends[1]


def messages(stories, name):
    return [message for _, message in next(iter(stories[name].values()))]


def test_sentence_counts_only_the_peers_that_give_its_band(stories):
    assert "its 4 peers give" in messages(stories, "most_trip_at_once")[0].summary


def test_few_that_most_have_drifted_from_are_told_of_as_a_split_and_a_pair_is_not(stories):
    power = inverters(np.random.default_rng(1), 12)
    power[days(2), :8] *= np.linspace(1, 0.7, 10 * DAY)[:, None]
    story = messages(judged({"site": power}), "site")
    assert story[-1].summary.endswith("3 others are with it, so it may be the 8 that have drifted")
    assert not any("drifted" in one.summary for one in messages(stories, "slow_creep"))


def test_dead_unit_among_unequal_ones_does_not_recover_in_a_step_with_a_wide_spread():
    power, wanted = units_of_very_different_sizes(np.random.default_rng(2))
    assert len(judged({"site": power})["site"]) == len(wanted)


def test_flags_that_are_on_together_by_chance_do_not_move_together():
    assert not judged({"site": constants_and_flags(np.random.default_rng(4))[0]})


def test_weak_unit_says_daily_what_it_has_lost_and_is_no_emergency(stories):
    story = messages(stories, "always_a_little_weak")
    assert 6 <= len(story) <= 10 and story[-1].severity == "warning"
    assert story[4].features[0].lost == pytest.approx(0.07, abs=0.012)
    assert "it has lost" in story[4].summary


def test_ending_names_the_worst_step(stories):
    *earlier, last = (one.features[0] for one in messages(stories, "always_a_little_weak"))
    assert last.expected.low - last.value >= max(one.expected.low - one.value for one in earlier)


def test_false_page_that_was_called_normal_after_its_end_comes_no_more():
    power = inverters(np.random.default_rng(1))
    for day in range(2, DAYS):
        power[days(day + 0.4, day + 0.5), 0] *= 0.6  # A chimney's shadow.
    power[days(10.55, 10.65), 0] = 0

    def words(step, stories):
        named = list(stories["roof"])[-1:] if step == 3 * DAY else []
        return [Word(None, step, "roof", "0", Mark(kind="normal", incident=one)) for one in named]

    found = judged({"roof": power}, words)["roof"].values()
    assert [round(own[0][0], 1) for own in found] == [2.4, 10.6]
