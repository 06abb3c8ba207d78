"""Which features changed, and in what way, once the onset is known."""

import numpy as np
from scipy.special import chdtri

from swcpd_stream.detection.batched import Array, largest, total
from swcpd_stream.detection.calibrated import constants as c
from swcpd_stream.detection.calibrated.effects import LEVEL, RELATION, SPREAD, Attribution
from swcpd_stream.detection.calibrated.onset import Candidates, beside
from swcpd_stream.detection.calibrated.robust import (
    Summary,
    correlation,
    deviations,
    first_differences,
    fisher,
    mann_whitney,
    moments,
    ranks,
    summarise,
)
from swcpd_stream.detection.calibrated.scoring import marginal_scores
from swcpd_stream.detection.calibrated.statistics import Contrast, contrast
from swcpd_stream.detection.calibrated.thresholds import by_updates
from swcpd_stream.detection.calibrated.windows import Sizes


def attribute(sizes: Sizes, candidates: Candidates, onsets: Array) -> Attribution:
    """Test every feature again, now with the window split at the onset."""
    after = np.arange(sizes.window) >= onsets[:, None]
    sides = np.where(
        np.stack([~after, after], axis=1)[:, None], candidates.values[:, :, None], np.nan
    )
    summary = summarise(sides)
    traits, baselines, scores = candidates.traits, candidates.baselines, candidates.scores
    marginals = contrast(summary.take(np.s_[:, :, 0]), summary.take(np.s_[:, :, 1]), traits)
    listing = by_updates(c.LISTING_TAIL / sizes.width)
    tested = sizes.half, marginals, baselines, candidates.span
    level, spread = marginal_scores(*tested, listing[baselines.n_updates], listing[-1:])
    full_level, _ = marginal_scores(*tested, candidates.limit, candidates.settled)
    moved, scaled = (pair[..., 1] - pair[..., 0] for pair in (marginals.level, marginals.spread))

    def borne_out(chosen: Array, values: Array, rose: Array) -> Array:
        result = np.zeros(chosen.shape)
        if len(values):
            result[chosen] = mann_whitney(values, after[np.nonzero(chosen)[0]], rose)
        return result

    trending = baselines.features.variance_ratio > c.TRENDING
    shifted, scattered = level >= 1, spread >= 1
    level_ranks = borne_out(shifted, candidates.values[shifted], moved[shifted] > 0)
    medians, later = summary.quantiles[..., sizes.half], after[np.nonzero(scattered)[0]]
    distances = deviations(
        candidates.values[scattered], later, medians[scattered], trending[scattered]
    )
    spread_ranks = borne_out(scattered, distances, scaled[scattered] > 0)
    scattered &= spread_ranks >= c.RANK_SCORE
    by_spread = scattered & (~shifted | (np.abs(scaled) > np.abs(moved)))
    attribution = Attribution.blank(level.shape)
    attribution.resolution[:] = marginals.resolution
    attribution.kind[:] = np.where(by_spread, SPREAD, LEVEL)
    attribution.evidence[:] = np.maximum(level * shifted, spread * by_spread)

    # Only a feature whose own test passed, and still holds, can carry an event.
    tails = baselines.features.log_spread * marginals.size / c.LOG_SPREAD_VARIANCE
    heavy = tails > c.HEAVY_TAILS + 2 / np.sqrt(baselines.n_updates + 1)  # By two standard errors.
    needed = np.where(
        heavy & ~trending, c.FULL_RANK_SHARE * np.sqrt(candidates.settled), c.RANK_SCORE
    )
    passed = np.maximum(np.maximum(scores.level, scores.spread), scores.roughness) >= 1
    attribution.decisive[:] = (level_ranks >= needed) & (
        (scores.level >= 1) | passed & (full_level >= 1)
    )
    attribution.decisive |= passed & (spread_ranks >= needed)
    _attribute_faint(attribution, scores.sliced >= 1, level, listing[-1])
    _attribute_steps(attribution, candidates, marginals, listing[-1])
    _attribute_roughness(attribution, candidates, sides, after, needed, listing[-1])
    _attribute_relations(sizes, attribution, candidates, sides)
    _add_moments(attribution, sides, summary, onsets)
    _attribute_jumps(sizes, attribution, candidates, onsets, listing[-1])
    return attribution


def _attribute_faint(attribution: Attribution, sliced: Array, level: Array, listing: float) -> None:
    """The sliced score speaks for many features together. If none stands out, name the clearest.

    level: (windows, features), where 1 is enough to be listed.
    """
    chance = chdtri(level.shape[1], c.LISTING_TAIL**2)
    shifted = sliced & (total(np.minimum(level, 1)) * listing > chance)
    attribution.decisive[shifted] = True
    windows = np.flatnonzero(shifted & (largest(attribution.evidence) == 0))
    attribution.evidence[windows, level[windows].argmax(axis=1)] = largest(level[windows])


def _attribute_steps(
    attribution: Attribution, candidates: Candidates, sides: Contrast, listing: float
) -> None:
    """A step is flat on both sides. Anything else may be an earlier trend that has come back."""
    score = candidates.scores.step
    flat = np.abs(np.diff(sides.level)[..., 0]) > c.STEP_SPREADS * sides.spread.max(axis=-1)
    stepped = (score >= 1) & flat & sides.usable
    evidence = np.maximum(attribution.evidence, score * candidates.limit / listing)
    attribution.evidence[stepped] = evidence[stepped]
    attribution.kind[stepped], attribution.decisive[stepped] = LEVEL, True


def _attribute_roughness(
    attribution: Attribution,
    candidates: Candidates,
    sides: Array,
    after: Array,
    needed: Array,
    listing: float,
) -> None:
    """Noise that changed on top of a slow trend is reported as the spread about that trend."""
    score, window = candidates.scores.roughness, after.shape[1]
    rough = (score >= 1) & ~(attribution.decisive & (attribution.evidence > 0))
    if not rough.any():
        return
    differences = first_differences(sides[rough].reshape(-1, window)).reshape(-1, 2, window)
    summary = summarise(differences)
    noise = moments(differences, summary, attribution.resolution[rough][:, None])[1] / np.sqrt(2)
    distances = np.abs(differences - summary.quantiles[..., window // 2, None])
    later, rose = after[np.nonzero(rough)[0]], noise[:, 1] > noise[:, 0]
    holds = mann_whitney(np.fmax(distances[:, 0], distances[:, 1]), later, rose) >= needed[rough]
    rough[rough] = holds
    attribution.evidence[rough] = (score * candidates.settled / listing)[rough]
    attribution.kind[rough], attribution.decisive[rough] = SPREAD, True
    attribution.std[rough] = noise[holds]


def _attribute_jumps(
    sizes: Sizes, attribution: Attribution, candidates: Candidates, onsets: Array, listing: float
) -> None:
    """A jump is described by the readings beside it, since the trend moves the others."""
    jumped = candidates.scores.jump >= 1
    if not jumped.any():
        return
    near = beside(sizes, candidates.values[jumped], onsets[np.nonzero(jumped)[0]])
    attribution.mean[jumped], attribution.std[jumped] = near.level, near.spread
    attribution.evidence[jumped] = (candidates.scores.jump * candidates.limit / listing)[jumped]
    attribution.kind[jumped], attribution.decisive[jumped] = LEVEL, True


def _attribute_relations(
    sizes: Sizes, attribution: Attribution, candidates: Candidates, sides: Array
) -> None:
    """A pair is blamed only where neither feature has changed by itself."""
    windows, pairs = np.nonzero(candidates.scores.relation >= 1)
    ends = np.stack([sizes.first[pairs], sizes.second[pairs]])
    attribution.decisive[windows, ends] |= attribution.evidence[windows, ends] == 0
    alone = (attribution.evidence[windows, ends] == 0).all(axis=0)
    windows, pairs, ends = windows[alone], pairs[alone], ends[:, alone]
    if not len(windows):
        return
    samples = sides[windows, ends]
    before, after = fisher(correlation(*ranks(samples))).T
    baselines = np.maximum(
        candidates.baselines.relations[windows, pairs], c.CORRELATION_VARIANCE / sizes.half
    )
    evidence = (after - before) ** 2 / baselines / by_updates(c.LISTING_TAIL / sizes.pairs)[-1]
    # Features that wander seem related by chance, so their moves must agree.
    slow = np.flatnonzero(
        (candidates.baselines.features.variance_ratio[windows, ends] > c.TRENDING).any(axis=0)
    )
    if len(slow):
        chosen = samples[:, slow]
        differences = first_differences(chosen.reshape(-1, sizes.window)).reshape(chosen.shape)
        change = np.diff(fisher(correlation(*ranks(differences))))[:, 0]
        error = np.sqrt(c.CORRELATION_VARIANCE / sizes.half)
        evidence[slow] *= change * np.sign(after - before)[slow] >= c.RANK_SCORE * error
    by_pair = samples.swapaxes(0, 1)
    cuts = summarise(by_pair)
    clipped = np.clip(by_pair, cuts.low[..., None], cuts.high[..., None])
    before, after = correlation(clipped[:, 0], clipped[:, 1]).T
    for place in np.argsort(evidence, kind="stable")[np.sort(evidence) >= 1]:
        both = windows[place], ends[:, place]
        attribution.evidence[both] += evidence[place]
        attribution.kind[both], attribution.partner[both] = RELATION, ends[::-1, place]
        attribution.correlation[both] = after[place] - before[place]


def _add_moments(attribution: Attribution, sides: Array, summary: Summary, onsets: Array) -> None:
    blamed = attribution.evidence > 0
    own = summary.take(blamed)
    # What strays less than the change itself is no gross error, unless it is that change under way.
    offsets = np.arange(sides.shape[-1]) - onsets[np.nonzero(blamed)[0], None]
    harmless = np.abs(np.diff(own.level)) * (np.abs(offsets) > c.FEWEST_READINGS)
    attribution.mean[blamed], std = moments(
        sides[blamed], own, attribution.resolution[blamed][:, None], harmless[:, None]
    )
    known = attribution.std[blamed]
    attribution.std[blamed] = np.where(known.any(axis=1, keepdims=True), known, std)
