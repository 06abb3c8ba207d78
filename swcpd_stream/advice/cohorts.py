"""What a sample shows of a fleet: fields that describe devices, and devices that move together."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from swcpd_stream.advice.infer import Inferred
from swcpd_stream.advice.sample import KEY, Column, Fields, Sample, columns_of
from swcpd_stream.advice.series import HUGE, Groups, Numbers, codes, share, steps
from swcpd_stream.advice.signals import Signal
from swcpd_stream.detection.peers.reference import FEWEST
from swcpd_stream.readings.payload_settings import PayloadSettings
from swcpd_stream.settings.parsers import LABEL_FIELDS, BadValueError, label_name
from swcpd_stream.text import listed

ALL = "@all"
MOST_PROPOSED = 4
FEWEST_ROWS = 5  # Of a device, to tell that a field keeps its value.
FEWEST_STEPS, MOST_STEPS = 24, 96
TOGETHER = 0.1  # A device's usual distance from its cohort, as a share of the cohort's range.
CLEARLY_BETTER = 1.2  # Small cohorts look a little tighter by chance.

_PLACES_AND_KINDS = frozenset(
    {"site", "plant", "factory", "building", "hall", "floor", "line", "area", "zone", "region"}
    | {"location", "farm", "customer", "tenant", "team", "type", "kind", "class", "model"}
)
# These hold still in a sample, but not for long.
_PASSING = frozenset(
    {"state", "status", "mode", "quality", "alarm", "error", "level", "unit", "units", "message"}
    | {"batch", "lot", "order", "recipe", "operator", "shift", "version", "firmware", "fw", "date"}
)

Labels = dict[str, dict[str, str]]  # By field and device.


def find_labels(sample: Sample, fields: Fields, payload: PayloadSettings) -> Labels:
    """Fields that keep one value for each device, and are shared by devices or named as usual."""
    roles = fields.roles
    taken = {*roles.device, *roles.times, *roles.naming[-1:], KEY}
    columns = [one for one in columns_of(fields).values() if one.path not in taken]
    columns = sorted(filter(_may_be_label, columns), key=lambda one: (not _is_usual(one), one.path))
    if not columns:
        return {}
    readings = sample.decode(replace(payload, label_fields=tuple(c.path for c in columns))).readings
    found: dict[str, tuple[str, dict[str, str]]] = {}
    for column in columns:
        pairs = zip(readings.devices, readings.labels.get(column.path, ()), strict=False)
        own = dict(held := {pair for pair in pairs if pair[1]})
        shared = 1 < len(set(own.values())) <= len(own) / 2 <= len(column.values) / FEWEST_ROWS / 2
        if own and len(own) == len(held) and (shared or _is_usual(column)):
            found.setdefault(label_name(column.path), (column.path, own))
    return dict(list(found.values())[:MOST_PROPOSED])


def _is_usual(column: Column) -> bool:
    return not _PLACES_AND_KINDS.isdisjoint(
        [w for w in column.words if w not in ("id", "name")][-1:]
    )


def _may_be_label(column: Column) -> bool:
    try:
        LABEL_FIELDS.parse([column.path])
    except BadValueError:
        return False
    if not column.is_text:  # A whole number is rather a setpoint, unless its name says otherwise.
        return _is_usual(column) and column.is_label
    return _PASSING.isdisjoint(column.words) and not column.is_measure


def propose_peers(
    inferred: Inferred, signals: Mapping[str, Signal], devices: Sequence[str], labels: Labels
) -> None:
    """The grouping under which most devices move together. `devices`: as `signals` number them."""
    grids = {name: grid for name, one in signals.items() if (grid := _on_grid(one)) is not None}
    by, best = ALL, _fits(np.zeros(len(devices), np.intp), grids)
    enough = CLEARLY_BETTER * best.total()
    for field, own in labels.items():
        cohorts = np.where([name in own for name in devices], codes(map(own.get, devices)), -1)
        if (fits := _fits(cohorts, grids)).total() > enough:
            by, best, enough = label_name(field), fits, fits.total()
    if best:
        inferred.propose(
            f"The devices{'' if by == ALL else f' of one {by}'} move together in "
            f"{listed(list(best), 8)}, so each can be held against the others.",
            peers=[by],
        )


def _on_grid(signal: Signal) -> tuple[Groups, Numbers] | None:
    """Its devices, and their means in each step: (devices, steps). Counters all rise alike."""
    moves, period = steps(signal.values, signal.devices), signal.period()
    if not period or np.isnan(signal.seconds).any() or share(moves < 0) < 0.01:
        return None
    first, last = np.quantile(signal.seconds, [0.01, 0.99])
    count = min(int((last - first) / period), MOST_STEPS)
    if count < FEWEST_STEPS:
        return None
    devices, rows = np.unique(signal.devices, return_inverse=True)
    bins = np.arange(len(devices) + 1), np.linspace(first, last, count + 1)
    totals = np.histogram2d(rows, signal.seconds, bins, weights=signal.values.clip(-HUGE, HUGE))[0]
    counts = np.histogram2d(rows, signal.seconds, bins)[0]
    return devices, totals / np.where(counts, counts, np.nan)


def _fits(cohorts: Groups, grids: Mapping[str, tuple[Groups, Numbers]]) -> Counter[str]:
    """How tightly, for each feature in which some cohort's devices move together."""
    fits: Counter[str] = Counter()
    for name, (devices, means) in grids.items():
        for cohort in {*cohorts[devices].tolist()} - {-1}:
            own = means[cohorts[devices] == cohort]
            if (spread := _spread(own)) < TOGETHER:
                fits[name] += len(own) * np.log(TOGETHER / max(spread, TOGETHER / 100))
    return fits


def _spread(means: Numbers) -> float:
    """How far a cohort's devices stray from it, less their own offsets."""
    means = means[:, np.isfinite(means).sum(axis=0) >= FEWEST]
    if means.shape[1] < FEWEST_STEPS:
        return np.inf
    means = means[np.isfinite(means).any(axis=1)]
    means = means - np.nanmedian(means - np.nanmedian(means, axis=0), axis=1, keepdims=True)
    reference = np.nanmedian(means, axis=0)
    span = np.ptp(np.quantile(reference, [0.05, 0.95]))
    return float(np.nanquantile(np.abs(means - reference), 0.75) / span) if span else np.inf
