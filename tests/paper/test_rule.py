"""The paper's rule: the oracle, batch boundaries, gaps and the paper's own streams."""

import json
from dataclasses import asdict, replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import settings as examples
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from swcpd_stream.detection.paper import PaperPool, warm_up
from swcpd_stream.detection.paper.rule import fit_moments, with_intervals
from swcpd_stream.detection.settings import DetectorSettings
from tests.support.paper_oracle import run_oracle
from tests.support.paper_streams import SEGMENT, synthetic_stream

SMALL = DetectorSettings(method="paper", window=16, projections=150, lookback=10)
WIDE = DetectorSettings(method="paper", window=50)


def names_of(width):
    return tuple(f"f{column:02}" for column in range(width))


def noise(length, width, seed=0):
    return np.random.default_rng(seed).standard_normal((length, width))


def feed(pool, row, values, first=0):
    times = np.arange(first, first + len(values))
    return pool.update(np.array([row]), np.array([len(values)]), times, values, with_scores=True)


def run(values, settings):
    """Changes, scores and thresholds of one device."""
    pool = PaperPool(settings, values.shape[1])
    findings = feed(pool, pool.add(names_of(values.shape[1]))[0], values)
    scores = np.hstack([[part.score, part.threshold] for part in findings.scores])
    return [change for _, change in findings.changes], *scores


def alarms(values, settings):
    return [change.detected_index for change in run(values, settings)[0]]


@pytest.mark.parametrize(("order", "lookback"), [(1, 1), (2, None), (2.5, 7), (4, 40)])
def test_scores_thresholds_and_alarms_are_the_oracles(order, lookback):
    settings = replace(SMALL, order=order, lookback=lookback, tail=0.2)
    values = noise(300, 3)
    values[100:150] = values[100]  # Steps without a fit.
    values[200:, 1] += 4
    expected = run_oracle(values, names_of(3), settings)

    changes, scores, thresholds = run(values, settings)

    np.testing.assert_allclose(scores, [step.score for step in expected], atol=1e-12)
    np.testing.assert_allclose(thresholds, [step.threshold for step in expected], rtol=1e-7)
    assert [c.detected_index for c in changes] == [step.index for step in expected if step.alarm]
    assert len(changes) >= 2


@examples(max_examples=25, deadline=None, derandomize=True)
@given(seed=st.integers(0, 2**32), width=st.integers(2, 9), order=st.sampled_from([1.5, 2, 4]))
def test_batches_neighbours_and_restarts_change_no_bit(seed, width, order):
    rng, settings = np.random.default_rng(seed), replace(SMALL, order=order, tail=0.3)
    fleet = rng.standard_normal((4, 90, width)) + 1e6
    fleet[:, 60:, 0] += 5
    fleet[rng.random(fleet.shape) < 0.1] = np.nan
    fleet[1, : rng.integers(50), 1] = np.nan
    pool = PaperPool(settings, width)
    rows, done = pool.add(names_of(width), 4), np.zeros(4, int)
    found = [[] for _ in fleet]
    while (done < 90).any():
        counts = np.minimum(rng.choice([0, 1, 1, 3, 30], 4), 90 - done)
        devices = rng.permutation(np.flatnonzero(counts))
        owners = np.repeat(devices, counts[devices])
        times = np.array([done[d] + step for d in devices for step in range(counts[d])], int)
        findings = pool.update(rows[devices], counts[devices], times, fleet[owners, times])
        for position, change in findings.changes:
            found[owners[position]].append(change)
        done += counts
        saved, pool = pool.table.stored(rows), PaperPool(settings, width)
        pool.table.load(pool.add(names_of(width), 4), saved)

    for device, values in enumerate(fleet):
        alone = PaperPool(settings, width)
        row = alone.add(names_of(width))
        assert found[device] == [change for _, change in feed(alone, row[0], values).changes]
        assert np.array_equal(alone.table.pack(row), pool.table.pack(rows[[device]]))
    assert any(found)


def test_a_stream_longer_than_a_block_scores_as_it_does_in_pieces():
    settings, values = replace(SMALL, projections=5000), noise(1000, 3)
    pool = PaperPool(settings, 3)
    row = pool.add(names_of(3))[0]
    pieces = [feed(pool, row, piece).scores[0].threshold for piece in np.split(values, 10)]
    np.testing.assert_array_equal(np.concatenate(pieces), run(values, settings)[2])


@examples(max_examples=60, deadline=None, derandomize=True)
@given(
    values=arrays(np.float64, (40, 3), elements=st.floats(allow_infinity=False)),
    order=st.sampled_from([1, 2, 16]),
)
def test_any_values_give_finite_changes(values, order):
    pool = PaperPool(replace(SMALL, window=8, order=order, tail=0.5), 3)
    for _, change in feed(pool, pool.add(names_of(3))[0], values).changes:
        json.dumps(asdict(change), allow_nan=False)
        assert sum(feature.contribution for feature in change.features) == pytest.approx(1)


def test_the_first_threshold_comes_at_the_end_of_warm_up():
    pool = PaperPool(SMALL, 3)
    rows, values = pool.add(names_of(3)), noise(warm_up(SMALL), 3)
    assert np.isnan(feed(pool, rows[0], values[:-1]).scores[0].threshold).all()
    assert not pool.is_warm(rows)[0]
    assert np.isfinite(feed(pool, rows[0], values[-1:]).scores[0].threshold).all()
    assert pool.is_warm(rows)[0]


def test_a_flat_start_does_not_silence_the_detector():
    values = noise(900, 20)
    values[:300], values[600:, 3] = 0, values[600:, 3] + 8
    assert any(600 <= index < 625 for index in alarms(values, WIDE))


def test_a_single_feature_gives_no_fit_and_no_alarm():
    values = noise(300, 1)
    values[150:] += 10
    changes, _, thresholds = run(values, WIDE)
    assert not changes
    assert np.isnan(thresholds).all()


def test_gaps_raise_no_alarm_and_hide_no_change():
    values = noise(1500, 20) + 100
    values[np.random.default_rng(1).random(values.shape) < 0.1] = np.nan
    values[300:600, 2] = values[900:, 4] = np.nan
    values[1200:, 7] += 5
    (change,) = run(values, WIDE)[0]
    assert 1200 <= change.detected_index < 1225
    assert change.features[0].name == "f07"


def test_a_feature_that_never_came_is_as_good_as_absent():
    values = noise(200, 4)
    values[:, 3] = np.nan
    np.testing.assert_array_equal(run(values, SMALL)[1:], run(values[:, :3], SMALL)[1:])


def test_a_new_feature_joins_quietly_and_is_then_watched():
    values = noise(900, 21) * ([1] * 20 + [3])
    values[700:, 20] += 30
    narrow, wide = PaperPool(WIDE, 20), PaperPool(WIDE, 21)
    row = narrow.add(names_of(20))[0]
    feed(narrow, row, values[:300, :20])
    ((_, change),) = feed(wide, wide.adopt(names_of(21), narrow, row), values[300:]).changes
    assert 700 <= change.detected_index < 725
    assert change.features[0].name == "f20"


def test_intervals_cover_the_true_law_95_times_in_100():
    slices = np.random.default_rng(0).gamma(2.0, 1 / 3.0, (1, 2000, 500))
    fits = [with_intervals(*fit, 500) for fit in fit_moments(slices)[1][0].T]
    shapes = np.mean([fit.shape_interval[0] < 2 < fit.shape_interval[1] for fit in fits])
    rates = np.mean([fit.rate_interval[0] < 3 < fit.rate_interval[1] for fit in fits])
    assert 0.93 < shapes < 0.97
    assert 0.93 < rates < 0.97


@pytest.mark.parametrize("gaussian", [0, 30])
@pytest.mark.parametrize("seed", [0, 1])
def test_each_change_of_the_papers_synthetic_streams_raises_one_alarm(gaussian, seed):
    values, moves = synthetic_stream(np.random.default_rng(seed), gaussian)
    changes = run(values, replace(WIDE, projections=5000))[0]
    assert [change.detected_index // SEGMENT for change in changes] == [1, 2]
    for change, move in zip(changes, moves, strict=True):
        assert change.detected_index % SEGMENT < 25
        assert move[int(change.features[0].name[1:])] != 0
