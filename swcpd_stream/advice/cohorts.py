"""What a sample shows of a fleet: fields that describe devices, and devices that move together."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from swcpd_stream.advice.sample import KEY, Column, Fields, Sample, columns_of
from swcpd_stream.advice.series import HUGE, Groups, Numbers, codes, share, steps
from swcpd_stream.advice.signals import Signal
from swcpd_stream.detection.peers.reference import FEWEST
from swcpd_stream.readings.payload_settings import PayloadSettings
from swcpd_stream.settings.parsers import LABEL_FIELDS, BadValueError, label_name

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


@dataclass(frozen=True)
class Cohorts:
    by: str  # A label's name, or ALL.
    count: int
    features: tuple[str, ...]  # In which some cohort's devices move together.
    fit: float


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


def find_cohorts(
    signals: Mapping[str, Signal], devices: Sequence[str], labels: Labels
) -> Cohorts | None:
    """The grouping under which most devices move together. `devices`: as `signals` number them."""
    grids = {name: grid for name, one in signals.items() if (grid := _on_grid(one)) is not None}
    best = _judge(ALL, np.zeros(len(devices), np.intp), grids)
    enough = CLEARLY_BETTER * best.fit
    for field, own in labels.items():
        cohorts = np.where([name in own for name in devices], codes(map(own.get, devices)), -1)
        if (one := _judge(label_name(field), cohorts, grids)).fit > enough:
            best, enough = one, one.fit
    return best if best.features else None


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


def _judge(by: str, cohorts: Groups, grids: Mapping[str, tuple[Groups, Numbers]]) -> Cohorts:
    fits: Counter[str] = Counter()
    useful = set()
    for name, (devices, means) in grids.items():
        for cohort, size, spread in _spreads(cohorts[devices], means):
            if spread < TOGETHER:
                fits[name] += size * np.log(TOGETHER / max(spread, TOGETHER / 100))
                useful.add(cohort)
    return Cohorts(by, len(useful), tuple(fits), fits.total())


def _spreads(cohorts: Groups, means: Numbers) -> Iterator[tuple[int, int, float]]:
    """For each cohort: its size, and how far its devices stray from it, less their own offsets."""
    for cohort in np.unique(cohorts[cohorts >= 0]).tolist():
        own = means[cohorts == cohort]
        own = own[:, np.isfinite(own).sum(axis=0) >= FEWEST]
        own = own[np.isfinite(own).any(axis=1)]
        if own.shape[1] >= FEWEST_STEPS:
            own = own - np.nanmedian(own - np.nanmedian(own, axis=0), axis=1, keepdims=True)
            reference = np.nanmedian(own, axis=0)
            if span := np.ptp(np.quantile(reference, [0.05, 0.95])):
                yield cohort, len(own), np.nanquantile(np.abs(own - reference), 0.75) / span
