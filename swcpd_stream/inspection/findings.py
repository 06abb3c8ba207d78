"""Inspect a sample: settings first, then what the sample gives under them."""

from collections import Counter, defaultdict
from dataclasses import dataclass
from datetime import timedelta

from swcpd_stream.errors import StopError
from swcpd_stream.inspection.measures import Signal, signals_of, tag_spread
from swcpd_stream.inspection.payload import Found, work_out
from swcpd_stream.inspection.samples import Decoded, Fields, Sample
from swcpd_stream.readings.batch import Refusal
from swcpd_stream.readings.selection import select_features, why_left_out
from swcpd_stream.settings.model import Settings

_MOST_TAGS = 50


@dataclass(frozen=True)
class Findings:
    sample: Sample
    fields: Fields
    found: Found
    decoded: Decoded
    devices: list[str]
    features: tuple[str, ...]
    left_out: dict[str, str]  # The reason, by name.
    spotted: list[str]  # Those left out for their values, which takes a setting.
    period: float | None  # Seconds between a device's readings.
    wanderers: dict[str, list[int]]  # Devices that appear on several partitions.


def refusals_of(decoded: Decoded) -> list[Refusal]:
    return [refusal for batch in decoded.batches for refusal in batch.refusals]


def inspect(sample: Sample, settings: Settings) -> Findings:
    found, fields = work_out(sample, settings.payload)
    decoded = sample.decode(found.payload)
    devices = sorted({device for batch in decoded.batches for device in batch.devices})
    signals = signals_of(decoded.batches) if devices else {}
    if not signals:
        raise StopError(f"{sample.name} gives no readings: {_main_cause(decoded)}")
    features, left_out, spotted = _choose_features(signals, settings)
    watched = sorted((signals[name] for name in features), key=lambda s: -len(s.values))
    period = watched[0].period() if watched else None
    if period and watched[0].partial and "join_tolerance" not in settings.deciding:
        _widen_tolerance(found, watched, period)
    left_out |= _without_numbers(fields, signals)
    wanderers = _wanderers(sample, decoded)
    return Findings(
        sample, fields, found, decoded, devices, features, left_out, spotted, period, wanderers
    )


def _main_cause(decoded: Decoded) -> str:
    messages = Counter(refusal.message for refusal in refusals_of(decoded))
    cause = messages.most_common(1)[0][0] if messages else "it holds no numbers"
    return "; ".join([cause, *decoded.remarks])


def _choose_features(
    signals: dict[str, Signal], settings: Settings
) -> tuple[tuple[str, ...], dict[str, str], list[str]]:
    profile = settings.default
    names = [name for name in signals if name not in settings.payload.text_fields]
    selected = select_features(names, profile.features, profile.exclude)
    chosen, left_out = set(selected), {}
    for name in (name for name in names if name not in chosen):
        by_name = None if profile.features else why_left_out(name)
        left_out[name] = by_name or "by the settings features and exclude"
    spotted = {name: why for name in selected if (why := signals[name].why_no_sensor())}
    if profile.features or len(spotted) == len(selected):
        spotted = {}
    features = tuple(name for name in selected if name not in spotted)
    return features, left_out | spotted, list(spotted)


def _without_numbers(fields: Fields, signals: dict[str, Signal]) -> dict[str, str]:
    """The fields that are neither a number nor the device, the time or a name."""
    roles, reasons = fields.roles, {}
    unread = "an index column" if roles.format == "csv" else "no measurement in this format"
    used = {*roles.device, roles.time, roles.date, roles.age, *roles.naming, *signals, "@key"}
    for path, values in fields.columns.items():
        if path in used:
            continue
        numbers = list(map(fields.number, values))
        if any(number is not None and number == number for number in numbers):
            if path not in fields.measured:
                reasons[path] = why_left_out(path) or unread
        else:
            reasons[path] = "text" if None in numbers else "always missing"
    return reasons


def _widen_tolerance(found: Found, watched: list[Signal], period: float) -> None:
    reference = watched[0]
    alike = [s for s in watched[1:_MOST_TAGS] if 2 * len(s.values) > len(reference.values)]
    spread = tag_spread(reference, alike)
    if found.payload.join_tolerance.total_seconds() < spread < period / 2:
        tolerance = timedelta(milliseconds=round(1000 * min(2 * spread, period / 2)))
        found.set(
            f"The tags of one reading lie up to {spread:.3g} s apart.", join_tolerance=tolerance
        )


def _wanderers(sample: Sample, decoded: Decoded) -> dict[str, list[int]]:
    if sample.partitions is None:
        return {}
    [readings] = decoded.batches
    seen = defaultdict(set)
    for device, partition in zip(
        readings.devices, sample.partitions[readings.records], strict=True
    ):
        seen[device].add(int(partition))
    return {device: sorted(found) for device, found in sorted(seen.items()) if len(found) > 1}
