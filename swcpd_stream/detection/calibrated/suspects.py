"""Look closely at windows in which a test passed its threshold: when, and what, changed?"""

from dataclasses import dataclass

import numpy as np

from swcpd_stream.detection.calibrated import constants as c
from swcpd_stream.detection.calibrated import onset
from swcpd_stream.detection.calibrated.arrays import Array, Arrays, largest
from swcpd_stream.detection.calibrated.explanation import LEVEL, RELATION, SPREAD, Blame
from swcpd_stream.detection.calibrated.layout import Layout
from swcpd_stream.detection.calibrated.measures import Contrast, Traits, contrast, fisher
from swcpd_stream.detection.calibrated.ranks import ranks, spread_agrees
from swcpd_stream.detection.calibrated.scores import Scores, axis_scores
from swcpd_stream.detection.calibrated.summaries import Summary, moments, summarise
from swcpd_stream.detection.calibrated.thresholds import by_learnt_steps
from swcpd_stream.detection.calibrated.usual import Usual


@dataclass
class Suspects(Arrays):
    """The first axis counts windows."""

    values: Array  # (windows, features, window), with counters as their rises.
    traits: Traits
    scores: Scores
    usual: Usual
    usual_relations: Array
    span: Array
    limit: Array  # (windows, features): the thresholds of the scores of level and spread.
    settled: Array  # (windows, 1)


def find_onsets(layout: Layout, suspects: Suspects) -> tuple[Array, Array]:
    """The place of each window's first changed reading, and whether the change is a sharp one."""
    scores, resolution = suspects.scores, suspects.traits.resolution + c.SMALLEST_MOVE
    axis = np.maximum(scores.level, scores.spread)
    blamed = axis >= 1
    paired = ~blamed.any(axis=1) & (largest(scores.relation) >= 1)
    faint = ~blamed.any(axis=1) & ~paired
    blamed[faint] = axis[faint] >= c.FAINT_SHARE * largest(axis[faint])[:, None]
    owners, features = np.nonzero(blamed)
    series, grain = onset.standardise(suspects.values[blamed], resolution[blamed])
    costs = onset.split_costs(series, grain)
    onsets = onset.best_splits(costs, owners, len(axis))
    if paired.any():
        windows = np.flatnonzero(paired)
        pairs = scores.relation[windows].argmax(axis=1)
        first, second = (
            onset.standardise(suspects.values[windows, side], resolution[windows, side])[0]
            for side in (layout.first[pairs], layout.second[pairs])
        )
        mixed = np.concatenate([first + second, first - second])
        costs = onset.split_costs(mixed, np.zeros(len(mixed)))
        onsets[windows] = onset.best_splits(
            costs, np.tile(np.arange(len(windows)), 2), len(windows)
        )
    sharp = np.zeros(len(axis), bool)
    sharp[owners[onset.is_sharp(series, onsets[owners])]] = True
    return onsets, sharp


def assign_blame(layout: Layout, suspects: Suspects, onsets: Array) -> Blame:
    """Test every feature again, now with the window split at the onset."""
    after = np.arange(layout.window) >= onsets[:, None]
    sides = np.where(
        np.stack([~after, after], axis=1)[:, None], suspects.values[:, :, None], np.nan
    )
    summary, traits, usual = summarise(sides), suspects.traits, suspects.usual
    axes = contrast(summary, traits.resolution, traits.digit, traits.usable)
    listing = by_learnt_steps(c.LISTING_TAIL / layout.width)
    level, spread = axis_scores(axes, usual, suspects.span, listing[usual.learnt], listing[-1:])
    doubted = spread >= 1
    if doubted.any():
        spread[doubted] *= spread_agrees(
            suspects.values[doubted],
            after[np.nonzero(doubted)[0]],
            axes.level[doubted],
            usual.features.wander[doubted] > c.WANDERING,
            axes.spread[doubted][:, 1] > axes.spread[doubted][:, 0],
        )
    moved, scaled = (np.abs(pair[..., 1] - pair[..., 0]) for pair in (axes.level, axes.spread))
    by_spread = (spread >= 1) & ((level < 1) | (scaled > moved))
    blame = Blame.blank(level.shape)
    blame.kind[:] = np.where(by_spread, SPREAD, LEVEL)
    evidence = np.where(by_spread, np.maximum(spread, level), level)
    blame.evidence[:] = evidence * (evidence >= 1)

    # Only a feature whose own test passed, and still holds, can carry an event.
    scores = suspects.scores
    full_level, _ = axis_scores(axes, usual, suspects.span, suspects.limit, suspects.settled)
    passed = (scores.level >= 1) | (scores.spread >= 1) & ((spread >= 1) | (full_level >= 1))
    blame.decisive[:] = passed
    _blame_faint(blame, scores.sliced >= 1, level, listing[-1])
    _blame_relations(layout, blame, suspects, sides)
    _add_moments(blame, sides, summary, axes)
    return blame


def _blame_faint(blame: Blame, sliced: Array, level: Array, listing: float) -> None:
    """The sliced score speaks for all features. If none stands out, name the clearest."""
    blame.decisive[sliced] = True
    windows = np.flatnonzero(sliced & (largest(blame.evidence) == 0))
    features = level[windows].argmax(axis=1)
    clearest = level[windows, features]
    blame.evidence[windows, features] = clearest * (clearest * listing >= c.FAINT_RATIO)


def _blame_relations(layout: Layout, blame: Blame, suspects: Suspects, sides: Array) -> None:
    """A pair is blamed only where neither feature has changed by itself."""
    windows, pairs = np.nonzero(suspects.scores.relation >= 1)
    ends = np.stack([layout.first[pairs], layout.second[pairs]])
    blame.decisive[windows, ends] = True
    alone = (blame.evidence[windows, ends] == 0).all(axis=0)
    windows, pairs, ends = windows[alone], pairs[alone], ends[:, alone]
    if not len(windows):
        return
    samples = sides[windows, ends]
    before, after = fisher(onset.correlation(*ranks(samples))).T
    usual = np.maximum(
        suspects.usual_relations[windows, pairs], c.CORRELATION_VARIANCE / layout.half
    )
    evidence = (after - before) ** 2 / usual / by_learnt_steps(c.LISTING_TAIL / layout.pairs)[-1]
    cuts = summarise(samples)
    before, after = onset.correlation(
        *np.clip(samples, cuts.low[..., None], cuts.high[..., None])
    ).T
    for place in np.argsort(evidence, kind="stable")[np.sort(evidence) >= 1]:
        both = windows[place], ends[:, place]
        blame.evidence[both] += evidence[place]
        blame.kind[both], blame.partner[both] = RELATION, ends[::-1, place]
        blame.correlation[both] = after[place] - before[place]


def _add_moments(blame: Blame, sides: Array, summary: Summary, axes: Contrast) -> None:
    blamed = blame.evidence > 0
    blame.resolution[:] = axes.resolution
    blame.mean[blamed], blame.std[blamed] = moments(
        sides[blamed], summary.take(blamed), axes.resolution[blamed][:, None]
    )
