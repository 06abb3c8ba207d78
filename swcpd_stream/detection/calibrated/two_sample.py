"""Which features differ between two samples, of any sizes.

There is no history to learn baselines from, so chance is judged from the samples themselves:
by ranks, and with the readings counted as fewer where each resembles the one before.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtri

from swcpd_stream.detection.batched import Array, last_valid, total
from swcpd_stream.detection.calibrated import constants as c
from swcpd_stream.detection.calibrated.effects import (
    LEVEL,
    RELATION,
    SPREAD,
    Attribution,
    describe,
    per_feature,
)
from swcpd_stream.detection.calibrated.robust import correlation, fisher, moments, ranks, summarise
from swcpd_stream.detection.calibrated.signals import drop_falls
from swcpd_stream.detection.calibrated.thresholds import f_quantile
from swcpd_stream.detection.counters import COUNTER, RISES, is_reset, weigh
from swcpd_stream.detection.results import FeatureChange
from swcpd_stream.detection.settings import DetectorSettings


def compare(
    before: Array, after: Array, names: Sequence[str], settings: DetectorSettings
) -> tuple[FeatureChange, ...]:
    """The features that differ between samples (readings, features), most to blame first."""
    if min(len(before), len(after)) < c.FEWEST_READINGS or not names:
        return ()
    with np.errstate(over="ignore", under="ignore"):
        sides, counter = _signals(before, after)
        attribution = _attribute(sides)
        attribution.drop_small(
            settings.min_effect, per_feature(settings.feature_min_effect, names)[None]
        )
        return describe(attribution, [names], settings.top, counter[None], np.zeros(1))[0]


def _signals(before: Array, after: Array) -> tuple[list[Array], Array]:
    """Both samples as (features, readings), with counters as their rises; and which those are."""
    sides = [
        np.clip(side.T, -c.LARGEST_VALUE, c.LARGEST_VALUE, order="C") for side in (before, after)
    ]
    rises, balance = [], np.zeros(len(sides[0]))
    for side in sides:
        source = last_valid(side.T).T[:, :-1]
        earlier = np.take_along_axis(side, source, axis=1)
        differences = (side[:, 1:] - earlier) / (np.arange(1, side.shape[1]) - source)
        moves = differences > 0, differences < 0, is_reset(earlier, side[:, 1:])
        ups, downs, resets = map(total, moves)
        balance += weigh(ups, downs, resets, total(np.nan_to_num(side[:, 1:] - earlier)) >= 0)
        drop_falls(differences)
        rises.append(np.pad(differences, [(0, 0), (1, 0)], constant_values=np.nan))
    counter = np.digitize(balance, RISES) >= COUNTER
    return [np.where(counter[:, None], *pair) for pair in zip(rises, sides, strict=True)], counter


def _attribute(sides: list[Array]) -> Attribution:
    width = len(sides[0])
    attribution = Attribution.blank((1, width))
    resolution = _resolution(np.hstack(sides))
    summaries = [summarise(side) for side in sides]
    for place, (side, summary) in enumerate(zip(sides, summaries, strict=True)):
        attribution.mean[0, :, place], attribution.std[0, :, place] = moments(
            side, summary, resolution
        )
    attribution.resolution[0] = resolution
    enough = np.minimum(summaries[0].count, summaries[1].count) >= c.FEWEST_READINGS
    tail = c.LISTING_TAIL / width
    moved, scaled = (
        np.abs(pair[0, :, 1] - pair[0, :, 0]) for pair in (attribution.mean, attribution.std)
    )
    rounding = c.ROUNDING * np.abs(attribution.mean[0, :, 0])
    clipped = [
        np.clip(side, summary.low[:, None], summary.high[:, None])
        for side, summary in zip(sides, summaries, strict=True)
    ]
    alike = _clip_alike(sides)
    level = _differ(_pooled_ranks(sides), tail) | _differ(alike, tail / 100)
    level |= _leaves_steady_side(alike, resolution)
    level &= moved > rounding
    offsets = [
        np.abs(side - attribution.mean[0, :, place, None]) for place, side in enumerate(sides)
    ]
    # Readings on a grid tie, so the least difference of two means would part their offsets.
    offsets = [np.rint(offset / resolution[:, None]) for offset in offsets]
    spread = _differ(_pooled_ranks(offsets), tail) & (scaled > rounding)
    # On skewed or coarse readings, chance in the means sways those ranks. It cannot sway the mean
    # distance from the median.
    medians = [summary.quantiles[:, summary.quantiles.shape[1] // 2, None] for summary in summaries]
    distances = [np.abs(side - median) for side, median in zip(sides, medians, strict=True)]
    spread &= _differ(_clip_alike(distances), tail)
    by_spread = spread & (~level | (scaled > moved))
    attribution.kind[0] = np.where(by_spread, SPREAD, LEVEL)
    unit = np.maximum(attribution.std[0, :, 0], resolution)
    size = np.minimum(np.hypot(moved, scaled) / unit, c.LARGEST_SCORE)
    attribution.evidence[0] = size**2 * (level | spread) * enough
    _attribute_relations(attribution, sides, clipped)
    return attribution


def _resolution(values: Array) -> Array:
    gaps = np.diff(np.sort(values, axis=1), axis=1)
    smallest = np.where(gaps > 0, gaps, np.inf).min(axis=1)
    return np.asarray(np.maximum(np.where(np.isinf(smallest), 0, smallest), c.SMALLEST_MOVE))


def _clip_alike(sides: list[Array]) -> list[Array]:
    """Without outliers. Cut apart, one sample might lose a digit that the other keeps."""
    before, after = map(summarise, sides)
    low, high = np.minimum(before.low, after.low), np.maximum(before.high, after.high)
    return [np.clip(side, low[:, None], high[:, None]) for side in sides]


def _pooled_ranks(sides: list[Array]) -> list[Array]:
    return np.split(ranks(np.hstack(sides)), [sides[0].shape[1]], axis=1)


def _centred(values: Array) -> tuple[Array, Array, Array]:
    """The count, the mean, and the offsets from it with 0 for what is missing."""
    count = np.maximum(total(~np.isnan(values)), 1).astype(np.float64)
    mean = total(np.nan_to_num(values)) / count
    return count, mean, np.nan_to_num(values - mean[:, None])


def _memory(values: Array) -> Array:
    """How many readings are worth one independent one: the sum of the autocorrelations."""
    count, _, offsets = _centred(values)
    length = offsets.shape[1]
    offsets = offsets / np.maximum(np.abs(offsets).max(axis=1, keepdims=True), c.SMALLEST_MOVE)
    products = np.fft.irfft(np.abs(np.fft.rfft(offsets, 2 * length)) ** 2)[:, :length]
    lagged = products[:, 1:] / np.maximum(products[:, :1], c.SMALLEST_MOVE)
    leading = np.logical_and.accumulate(lagged > 1 / np.sqrt(count)[:, None], axis=1)
    return np.asarray(1 + 2 * total(lagged * leading))


def _differ(sides: list[Array], tail: float) -> Array:
    """Whether the means differ, by a t test on the readings' independent worth."""
    counts, means, offsets = map(list, zip(*map(_centred, sides), strict=True))
    memory = np.maximum(*map(_memory, sides))
    variances = [
        np.vecdot(o, o) / np.maximum(n - 1, 1) for o, n in zip(offsets, counts, strict=True)
    ]
    pooled = (variances[0] * counts[0] + variances[1] * counts[1]) / (counts[0] + counts[1])
    errors = [np.maximum(v, pooled) * memory / n for v, n in zip(variances, counts, strict=True)]
    freedom = np.maximum((counts[0] + counts[1]) / np.where(memory > 2, 2 * memory, memory) - 2, 1)
    bound = f_quantile(tail, 1, freedom) * (errors[0] + errors[1])
    return np.asarray((means[1] - means[0]) ** 2 > bound)


def _leaves_steady_side(sides: list[Array], resolution: Array) -> Array:
    """Whether one sample is steady, and the other's mean lies beyond its noise.

    A sample that changes partway looks like a slow process, and a t test then proves nothing.
    """
    counts, means, offsets = zip(*map(_centred, sides), strict=True)
    found = np.zeros(len(resolution), bool)
    for side, own, count in zip(sides, offsets, counts, strict=True):
        noise = np.maximum(np.sqrt(np.vecdot(own, own) / count), resolution)
        is_steady = np.minimum(*counts) / _memory(side) >= c.STEADY_WORTH
        found |= is_steady & (np.abs(means[1] - means[0]) > noise)
    return found


def _attribute_relations(
    attribution: Attribution, sides: list[Array], clipped: list[Array]
) -> None:
    """Among the features that have not changed by themselves."""
    steady = np.flatnonzero(attribution.evidence[0] == 0)
    if len(steady) < 2:
        return
    transforms, variance = [], np.zeros((len(steady), len(steady)))
    for side in sides:
        ranked = ranks(side[steady])
        offsets, memory = _centred(ranked)[2], _memory(ranked)
        present = (~np.isnan(ranked)).astype(np.float64)
        squares = offsets**2 @ present.T
        transforms.append(
            fisher(offsets @ offsets.T / np.maximum(np.sqrt(squares * squares.T), 1e-9))
        )
        active = summarise(side[steady]).active
        worth = present @ present.T * np.minimum.outer(active, active)
        worth /= np.minimum.outer(memory, memory)
        variance += c.CORRELATION_VARIANCE / 2 / np.maximum(worth - 3, 1e-9)
    np.fill_diagonal(variance, np.inf)
    change = (transforms[1] - transforms[0]) ** 2
    pairs = len(steady) * (len(steady) - 1) / 2
    change *= change / variance > ndtri(c.LISTING_TAIL / pairs / 2) ** 2
    partners = steady[change.argmax(axis=1)]
    attribution.evidence[0, steady], attribution.partner[0, steady] = total(change), partners
    attribution.kind[0, steady] = RELATION
    before, after = (correlation(side[steady], side[partners]) for side in clipped)
    attribution.correlation[0, steady] = after - before
