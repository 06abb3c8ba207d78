"""An incident's numbers are true, and its picture agrees with them."""

import itertools

import numpy as np
import pytest

from swcpd_stream.detection.incidents import Asked
from swcpd_stream.sentences import summarise_incident
from tests.support.machines import Machine, feed, incidents, updates_of


@pytest.mark.parametrize("peak", [0, 1, 5, 30])
@pytest.mark.parametrize("sign", [1, -1])
def test_the_worst_value_is_the_real_extreme(peak, sign):
    machine = Machine(days=12)
    recording = machine.too_hot(machine.span(10, 0, 3), by=2.5 * sign)
    recording.features["temp"][2880 + peak] = 70 + 3.9 * sign
    values = recording.features["temp"][2880:]

    (incident,) = incidents(recording)

    assert incident.features[0].value == pytest.approx(sign * (sign * values).max())


def test_all_features_that_are_out_are_counted_and_trivial_ones_are_not_named():
    machine = Machine(days=10)
    fault = machine.span(8, 0, 3)

    def incident(sizes):
        features = {f"s{n:02}": machine.noise() + size * fault for n, size in enumerate(sizes)}
        return incidents(machine.record(**features))[0]

    many, lopsided = incident([30] * 25 + [0] * 5), incident([400, 200, 12])

    assert (len(many.features), many.unlisted) == (10, 15)
    assert summarise_incident(many).endswith("; 24 other features were unusual too")
    assert ([one.name for one in lopsided.features], lopsided.unlisted) == (["s00", "s01"], 1)


@pytest.mark.parametrize("hours", [1, 20, 300])
def test_the_excerpt_holds_the_extremes_of_every_stretch_from_before_the_start(hours):
    machine = Machine()
    recording = machine.too_hot(machine.span(10, 0, hours))
    temp = recording.features["temp"]
    temp[2880 + 7 * hours] += 30

    for position, update in updates_of(recording):
        excerpt = update.features[0].excerpt
        index = np.array(excerpt.index)
        stretches = list(itertools.pairwise([*(index - 1), position + 1]))
        assert 6 < len(index) <= 26
        assert index[0] < update.start_index - 32
        assert excerpt.time == tuple(recording.times[index])
        assert excerpt.max[6:] == pytest.approx([temp[a:b].max() for a, b in stretches[6:]])
        assert excerpt.min[6:] == pytest.approx([temp[a:b].min() for a, b in stretches[6:]])
        assert max(excerpt.max[:6]) < 72
        assert excerpt.high == pytest.approx([71.1] * len(index), abs=0.4)


@pytest.mark.parametrize(
    "fault", ["left_on", "does_not_start", "hot_for_its_load", "weak_for_the_wind", "wears"]
)
def test_the_excerpt_has_the_sentences_value_outside_the_band_of_its_time(fault):
    told = updates_of(getattr(Machine(days=42 if fault == "wears" else 26), fault)())

    assert told
    for culprit in (culprit for _, update in told for culprit in update.features[:3]):
        drawn = culprit.excerpt
        at = drawn.value.index(culprit.value)
        assert (drawn.low[at], drawn.high[at]) == (culprit.low, culprit.high)
        assert drawn.min[at] <= culprit.value <= drawn.max[at]
        assert not culprit.low <= culprit.value <= culprit.high


def test_a_healthy_shift_in_the_excerpt_lies_in_its_own_band():
    recording = Machine().left_on()

    excerpt = incidents(recording)[0].features[0].excerpt

    before = [at for at, index in enumerate(excerpt.index) if index < 22 * 288 + 17 * 12]
    assert all(excerpt.max[at] < excerpt.high[at] + 1 for at in before)
    assert all(excerpt.low[at] > 25 for at in before)
    assert min(excerpt.high) < 8


@pytest.mark.parametrize(
    ("outcome", "words"),
    [("lost", "lost track after 4 h, with no"), ("paused", "paused after 4 h, with no")],
)
def test_an_ended_incident_says_how_it_ended(outcome, words):
    machine = Machine(days=10)
    recording = machine.too_hot(machine.span(9, 20, 100))
    pool = recording.pool()
    rows = pool.add(recording.names)
    feed(pool, rows, recording)

    ((_, ended),) = pool.lose(rows, outcome)

    assert summarise_incident(ended).startswith(f"{words} recovery seen: at worst, temp was 7")


def test_bands_and_scores_are_given_for_any_reading():
    machine = Machine(days=24 + 0.5 + 2 / 288)
    recording = machine.left_on()
    pool, last = recording.pool(), len(recording.values) - 1
    rows = pool.add(recording.names)
    asked = Asked(np.array([10, 21 * 288 + 12, 21 * 288 + 144, 23 * 288, last]), 2)

    pool.update(
        rows, np.array([last + 1]), recording.times, recording.values, rows * 0, None, asked
    )

    _, low, high, score = (line[:, 0] for line in asked.bands)
    assert np.isnan([low[0], high[0], score[0]]).all()
    assert (low[1:] + high[1:]) / 2 == pytest.approx([2, 32, 2, 32], abs=1.5)
    assert (score[1:] >= 1).tolist() == [False, False, True, False]
    assert np.array(pool.now(rows))[:, 0].tolist() == asked.lines[:, -1].tolist()
    assert pool.learnt(np.append(rows, pool.add(recording.names))).tolist() == [1, 0]
