"""Look closely at windows in which a test passed its threshold: when, and what, changed?"""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from swcpd_stream.detection.calibrated import constants as c
from swcpd_stream.detection.calibrated import onset
from swcpd_stream.detection.calibrated.arrays import Array, Arrays, largest, total
from swcpd_stream.detection.calibrated.explanation import LEVEL, RELATION, SPREAD, Blame
from swcpd_stream.detection.calibrated.jumps import beside, find_jumps
from swcpd_stream.detection.calibrated.layout import Layout
from swcpd_stream.detection.calibrated.measures import Contrast, Traits, contrast, fisher
from swcpd_stream.detection.calibrated.ranks import agreement, moves, ranks, unrest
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
    span: Array
    limit: Array  # (windows, features): the thresholds of the scores of level and spread.
    settled: Array  # (windows, 1)


def find_onsets(layout: Layout, suspects: Suspects) -> tuple[Array, Array]:
    """The place of each window's first changed reading, and whether a level jumped there."""
    scores, resolution = suspects.scores, suspects.traits.resolution + c.SMALLEST_MOVE
    axis = np.maximum(scores.level, scores.spread)
    blamed = axis >= 1
    placed = np.asarray(blamed.any(axis=1))
    rough = (scores.roughness >= 1) & ~placed[:, None]
    placed |= rough.any(axis=1)
    paired = np.flatnonzero(~placed & (largest(scores.relation) >= 1))
    placed[paired] = True
    blamed[~placed] = axis[~placed] >= c.FAINT_SHARE * largest(axis[~placed])[:, None]

    own = np.nonzero(blamed)[0]
    parts = [(own, *onset.standardise(suspects.values[blamed], resolution[blamed]))]
    if rough.any():
        steps = moves(suspects.values[rough])
        parts.append((np.nonzero(rough)[0], *onset.standardise(steps, resolution[rough])))
    if len(paired):
        pairs = scores.relation[paired].argmax(axis=1)
        first, second = (
            onset.standardise(suspects.values[paired, side], resolution[paired, side])[0]
            for side in (layout.first[pairs], layout.second[pairs])
        )
        parts += [(paired, first + sign * second, np.zeros(len(paired))) for sign in (1, -1)]
    owners, series, grain = map(np.concatenate, zip(*parts, strict=True))
    onsets = onset.best_splits(onset.split_costs(series, grain), owners, len(axis))
    sharp = np.zeros(len(axis), bool)
    sharp[own[onset.is_sharp(series[: len(own)], onsets[own])]] = True
    _place_jumps(layout, suspects, onsets, sharp)
    return onsets, sharp


def _place_jumps(layout: Layout, suspects: Suspects, onsets: Array, sharp: Array) -> None:
    """A jump places the onset where no level passed its own test. Others lose their scores."""
    scores = suspects.scores
    windows, features = np.nonzero(scores.jump >= 1)
    if not len(windows):
        return
    places, lasting = find_jumps(layout, suspects.values[windows, features])
    lasting &= largest(scores.level)[windows] < 1
    first = np.full(len(onsets), layout.window)
    np.minimum.at(first, windows[lasting], places[lasting])
    scores.jump[windows, features] *= lasting & (places < first[windows] + c.FEWEST_READINGS)
    jumped = first < layout.window
    onsets[jumped], sharp[jumped] = first[jumped], True


def assign_blame(layout: Layout, suspects: Suspects, onsets: Array) -> Blame:
    """Test every feature again, now with the window split at the onset."""
    after = np.arange(layout.window) >= onsets[:, None]
    sides = np.where(
        np.stack([~after, after], axis=1)[:, None], suspects.values[:, :, None], np.nan
    )
    summary = summarise(sides)
    traits, usual, scores = suspects.traits, suspects.usual, suspects.scores
    axes = contrast(summary, traits.resolution, traits.quiet_shift, traits.usable)
    listing = by_learnt_steps(c.LISTING_TAIL / layout.width)
    tested = layout.half, axes, usual, suspects.span
    level, spread = axis_scores(*tested, listing[usual.learnt], listing[-1:])
    full_level, _ = axis_scores(*tested, suspects.limit, suspects.settled)
    moved, scaled = (pair[..., 1] - pair[..., 0] for pair in (axes.level, axes.spread))

    def borne_out(chosen: Array, values: Array, rose: Array) -> Array:
        result = np.zeros(chosen.shape)
        if len(values):
            result[chosen] = agreement(values, after[np.nonzero(chosen)[0]], rose)
        return result

    wandering = usual.features.wander > c.WANDERING
    shifted, scattered = level >= 1, spread >= 1
    level_ranks = borne_out(shifted, suspects.values[shifted], moved[shifted] > 0)
    medians, later = summary.quantiles[..., layout.half], after[np.nonzero(scattered)[0]]
    sizes = unrest(suspects.values[scattered], later, medians[scattered], wandering[scattered])
    spread_ranks = borne_out(scattered, sizes, scaled[scattered] > 0)
    shifted &= level_ranks >= c.LISTING_RANK_SCORE
    scattered &= spread_ranks >= c.RANK_SCORE
    by_spread = scattered & (~shifted | (np.abs(scaled) > np.abs(moved)))
    blame = Blame.blank(level.shape)
    blame.resolution[:] = axes.resolution
    blame.kind[:] = np.where(by_spread, SPREAD, LEVEL)
    blame.evidence[:] = np.maximum(level * shifted, spread * by_spread)

    # Only a feature whose own test passed, and still holds, can carry an event.
    tails = usual.features.log_spread * axes.size / c.LOG_SPREAD_VARIANCE
    heavy = tails > c.HEAVY_TAILS + 2 / np.sqrt(usual.learnt + 1)  # Two standard errors' doubt.
    needed = np.where(
        heavy & ~wandering, c.FULL_RANK_SHARE * np.sqrt(suspects.settled), c.RANK_SCORE
    )
    passed = np.maximum(np.maximum(scores.level, scores.spread), scores.roughness) >= 1
    blame.decisive[:] = (level_ranks >= needed) & ((scores.level >= 1) | passed & (full_level >= 1))
    blame.decisive |= passed & (spread_ranks >= needed)
    _blame_faint(blame, scores.sliced >= 1, level * listing[-1], spread * listing[-1], listing[-1])
    _blame_roughness(blame, suspects, sides, after, needed, listing[-1])
    _blame_relations(layout, blame, suspects, sides)
    _add_moments(blame, sides, summary, axes)
    _blame_jumps(layout, blame, suspects, onsets, listing[-1])
    return blame


def _blame_faint(blame: Blame, sliced: Array, level: Array, spread: Array, listing: float) -> None:
    """The sliced score speaks for many features together. If none stands out, name the clearest.

    level, spread: (windows, features), in usual sizes.
    """
    width = level.shape[1]
    chance = chdtri(width, c.LISTING_TAIL**2)
    shifted = total(np.minimum(level, listing)) > chance
    scattered = total(np.minimum(spread, listing)) > chance
    blame.decisive[sliced & (shifted | scattered)] = True
    windows = np.flatnonzero(sliced & (shifted | scattered) & (largest(blame.evidence) == 0))
    ratios = np.where(shifted[windows, None], level[windows], spread[windows])
    clearest = windows, ratios.argmax(axis=1)
    blame.evidence[clearest] = largest(ratios) / listing
    blame.kind[clearest] = np.where(shifted[windows], LEVEL, SPREAD)


def _blame_roughness(
    blame: Blame, suspects: Suspects, sides: Array, after: Array, needed: Array, listing: float
) -> None:
    """Noise that changed on top of a slow course is reported as the spread about that course."""
    rough = (suspects.scores.roughness >= 1) & ~(blame.decisive & (blame.evidence > 0))
    if not rough.any():
        return
    steps = moves(sides[rough].reshape(-1, after.shape[1])).reshape(-1, 2, after.shape[1])
    summary = summarise(steps)
    noise = moments(steps, summary, blame.resolution[rough][:, None])[1] / np.sqrt(2)
    sizes = np.abs(steps - summary.quantiles[..., after.shape[1] // 2, None])
    later = after[np.nonzero(rough)[0]]
    holds = (
        agreement(np.fmax(sizes[:, 0], sizes[:, 1]), later, noise[:, 1] > noise[:, 0])
        >= needed[rough]
    )
    rough[rough] = holds
    blame.evidence[rough] = (suspects.scores.roughness * suspects.settled / listing)[rough]
    blame.kind[rough], blame.decisive[rough] = SPREAD, True
    blame.std[rough] = noise[holds]


def _blame_jumps(
    layout: Layout, blame: Blame, suspects: Suspects, onsets: Array, listing: float
) -> None:
    """A jump is described by the readings beside it, since the course moves the others."""
    jumped = suspects.scores.jump >= 1
    if not jumped.any():
        return
    near = beside(layout, suspects.values[jumped], onsets[np.nonzero(jumped)[0]])
    blame.mean[jumped], blame.std[jumped] = near.level, near.spread
    blame.evidence[jumped] = (suspects.scores.jump * suspects.limit / listing)[jumped]
    blame.kind[jumped], blame.decisive[jumped] = LEVEL, True


def _blame_relations(layout: Layout, blame: Blame, suspects: Suspects, sides: Array) -> None:
    """A pair is blamed only where neither feature has changed by itself."""
    windows, pairs = np.nonzero(suspects.scores.relation >= 1)
    ends = np.stack([layout.first[pairs], layout.second[pairs]])
    blame.decisive[windows, ends] |= blame.evidence[windows, ends] == 0
    alone = (blame.evidence[windows, ends] == 0).all(axis=0)
    windows, pairs, ends = windows[alone], pairs[alone], ends[:, alone]
    if not len(windows):
        return
    samples = sides[windows, ends]
    before, after = fisher(onset.correlation(*ranks(samples))).T
    usual = np.maximum(
        suspects.usual.relations[windows, pairs], c.CORRELATION_VARIANCE / layout.half
    )
    evidence = (after - before) ** 2 / usual / by_learnt_steps(c.LISTING_TAIL / layout.pairs)[-1]
    # Features that wander seem related by chance, so their moves must agree.
    slow = np.flatnonzero((suspects.usual.features.wander[windows, ends] > c.WANDERING).any(axis=0))
    if len(slow):
        chosen = samples[:, slow]
        steps = moves(chosen.reshape(-1, layout.window)).reshape(chosen.shape)
        change = np.diff(fisher(onset.correlation(*ranks(steps))))[:, 0]
        error = np.sqrt(c.CORRELATION_VARIANCE / layout.half)
        evidence[slow] *= change * np.sign(after - before)[slow] >= c.RANK_SCORE * error
    by_pair = samples.swapaxes(0, 1)
    cuts = summarise(by_pair)
    clipped = np.clip(by_pair, cuts.low[..., None], cuts.high[..., None])
    before, after = onset.correlation(clipped[:, 0], clipped[:, 1]).T
    for place in np.argsort(evidence, kind="stable")[np.sort(evidence) >= 1]:
        both = windows[place], ends[:, place]
        blame.evidence[both] += evidence[place]
        blame.kind[both], blame.partner[both] = RELATION, ends[::-1, place]
        blame.correlation[both] = after[place] - before[place]


def _add_moments(blame: Blame, sides: Array, summary: Summary, axes: Contrast) -> None:
    blamed = blame.evidence > 0
    blame.mean[blamed], std = moments(
        sides[blamed], summary.take(blamed), axes.resolution[blamed][:, None]
    )
    known = blame.std[blamed]
    blame.std[blamed] = np.where(known.any(axis=1, keepdims=True), known, std)
