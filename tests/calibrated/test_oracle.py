"""The batched detector gives what its plain definition gives."""

from functools import cache

import numpy as np
import pytest

from benchmarks.accuracy.steady import SIGNALS
from swcpd_stream.detection.methods import make_pool
from swcpd_stream.detection.pool import NO_TIME
from swcpd_stream.detection.settings import DetectorSettings
from tests.support.calibrated import SECOND, counters_in, names_for
from tests.support.calibrated_oracle.device import run_oracle

MAKERS = [make for width, make in SIGNALS.values() if width < 100]
SEEDS = [*range(12), 23, 24, 43]  # The last have rarer things: a freeze into an outage, a relation.


def random_device(seed):
    """Values, times and settings: steady signals of any kind, to which things happen."""
    rng = np.random.default_rng(seed)
    window, width = int(rng.choice([16, 30, 32, 64])), int(rng.integers(1, 5))
    length = 24 * window
    steps = np.arange(length)

    def since():
        return np.maximum(steps - rng.integers(3 * window, length - window), 0)

    def during(readings):
        elapsed = since()
        return (elapsed > 0) & (elapsed <= readings)

    columns = []
    for _ in range(width):
        own = MAKERS[rng.integers(len(MAKERS))](rng, (1, length, 1)).ravel()
        noise, unit = rng.standard_normal(length), np.diff(own).std() or 1
        other = noise if not columns else np.nan_to_num(columns[-1] - np.nanmean(columns[-1]))
        for mishap in rng.choice(11, 3, replace=False):
            rest = during(3 * window)
            own = [
                own + rng.normal(0, 12) * unit * (since() > 0),
                own + 5 * unit * noise * (since() > 0),
                own + 3 * unit * np.minimum(since(), window) + 12 * unit * (steps > 22 * window),
                own + 4 * unit * other / (other.std() or 1) * np.where(since() > 0, -1, 1),
                own + 15 * unit * np.sin(steps / window),
                np.where(rest, own[rest.argmax()], own),
                np.where(rest, np.nan, own),
                np.where(rng.random(length) < rng.choice([0.03, 0.4]), np.nan, own),
                np.where(
                    steps % (window // 6 + 1), np.nan, own + 40 * unit * (steps > 19 * window)
                ),
                np.where(steps % 53 == 52, np.roll(own, 2), own),
                own[steps // window * window] if rng.random() < 0.3 else own,
            ][mishap]
        columns.append(own)

    periods = [np.ones(length), rng.uniform(1, 2, length) * np.where(since() > 0, 3, 1), None][
        seed % 3
    ]
    times = np.full(length, np.nan) if periods is None else np.rint(periods.cumsum() * SECOND)
    limits = [
        {},
        {},
        {"min_effect": 2},
        {"max_drift": {"f000": 3}, "feature_min_effect": {"f001": 2}},
    ]
    budget = int(rng.choice([300, 10**4, 10**6]))
    settings = DetectorSettings(window=window, false_alarm_every=budget, **limits[seed % 4])
    return np.column_stack(columns), times, settings


@cache
def both(seed):
    values, times, settings = random_device(seed)
    names = names_for(values.shape[1])
    pool, stamps = (
        make_pool(settings, len(names)),
        np.nan_to_num(times, nan=NO_TIME).astype(np.int64),
    )
    counters, counts = counters_in(values[None]), np.array([len(values)])
    found = pool.update(pool.add(names), counts, stamps, values, counters, with_scores=True)
    return found, run_oracle(values, times, counters, names, settings)


@pytest.mark.parametrize("seed", SEEDS)
def test_scores_changes_and_episodes_are_those_of_the_definition(seed):
    found, expected = both(seed)
    scores = np.concatenate([some.score for some in found.scores])
    # Correlations are in single precision, and the largest move is kept to half a percent.
    assert scores == pytest.approx(expected.scores, rel=0.02, abs=1e-3)
    told = [(one.feature, one.kind, one.ended, one.index) for _, one in found.episodes]
    assert sorted(told) == sorted(expected.episodes)

    # What one reading decides is published as one change.
    by_reading = {}
    for first, last, blames in expected.changes:
        by_reading.setdefault(last, []).append((first, blames))
    assert [change.detected_index for _, change in found.changes] == list(by_reading)
    for (_, change), decided in zip(found.changes, by_reading.values(), strict=True):
        assert change.change_index in [first for first, _ in decided]
        blames = {(one.name, one.kind): one for _, own in decided for one in own}
        assert {feature.name for feature in change.features} == {name for name, _ in blames}
        for feature in change.features:
            blame = blames[feature.name, feature.kind]
            sizes = feature.before.mean, feature.after.mean, feature.before.std, feature.after.std
            assert sizes == pytest.approx([*blame.means, *blame.stds], rel=1e-6, abs=1e-8)
            assert (feature.effect, feature.partner) == (
                pytest.approx(blame.effect, rel=1e-4),
                blame.partner,
            )
            if len(decided) == 1:
                share = blame.evidence / sum(one.evidence for one in blames.values())
                assert feature.contribution == pytest.approx(share, rel=0.02)


def test_the_devices_give_every_kind_of_finding():
    found = [both(seed)[0] for seed in SEEDS]
    features = [
        feature for own in found for _, change in own.changes for feature in change.features
    ]
    assert {feature.kind for feature in features} == {"level", "spread", "relation", "drift"}
    assert any(feature.rate_per for feature in features)
    assert len({(one.kind, one.ended) for own in found for _, one in own.episodes}) == 4
