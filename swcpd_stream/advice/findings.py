"""What a sample gives under the inferred settings: devices, features and their rate."""

from collections import Counter
from dataclasses import replace
from datetime import timedelta
from typing import cast

import numpy as np

from swcpd_stream.advice.cohorts import find_cohorts, find_labels
from swcpd_stream.advice.infer import Inferred, infer_payload
from swcpd_stream.advice.sample import Decoded, Fields, Sample
from swcpd_stream.advice.signals import Signal, signals_of
from swcpd_stream.errors import FixSettingsError, StopError
from swcpd_stream.readings.batch import Readings
from swcpd_stream.readings.payload_settings import FormatName, PayloadSettings
from swcpd_stream.readings.selection import select_features, why_left_out
from swcpd_stream.settings.model import Settings

_MOST_TAGS = 50


def _tag_spread(reference: Signal, others: list[Signal]) -> float:
    """How many seconds a tag usually lies at most from the nearest reading of the reference."""
    distances = [0.0]
    for device in np.unique(reference.devices)[:20]:
        own = np.sort(reference.seconds[reference.devices == device])
        for other in others:
            times = other.seconds[other.devices == device]
            times = times[(times > own[0]) & (times < own[-1])]
            after = np.searchsorted(own, times)
            if len(times):
                nearest = np.minimum(own[after] - times, times - own[after - 1])
                distances.append(float(np.quantile(nearest, 0.95)))
    return max(distances)


class Findings:
    def __init__(self, sample: Sample, settings: Settings) -> None:
        self.sample = sample
        self.inferred, self.fields = inferred, fields = infer_payload(sample, settings.payload)
        self.decoded = decoded = sample.decode(inferred.payload)
        self.devices = list(dict.fromkeys(decoded.readings.devices))
        if not (signals := signals_of(decoded.readings)):
            raise StopError(f"{sample.name} gives no readings: {_main_cause(decoded)}")
        given, labels = settings.payload.label_fields, find_labels(sample, fields, inferred.payload)
        self.labels = {field: own for field, own in labels.items() if field in given or not given}
        signals = {name: one for name, one in signals.items() if name not in self.labels} or signals
        # `no_sensors` are left out for their values, which takes a setting.
        self.features, self.left_out, self.no_sensors = _choose_features(signals, settings)
        self.left_out |= _without_numbers(fields, {*signals, *self.labels, *given})
        signals = {name: signals[name] for name in self.features}
        watched = sorted(signals.values(), key=lambda one: -len(one.values))
        self.period = watched[0].period() if watched else None  # Between a device's readings.
        if self.period and watched[0].partial and "join_tolerance" not in settings.deciding:
            _widen_tolerance(inferred, watched, self.period)
        self.only_format = _only_format(sample, inferred.payload, list(fields.formats), decoded)
        self.cohorts = find_cohorts(signals, self.devices, self.labels)
        self.split_devices = {name: own for name, own in decoded.partitions.items() if len(own) > 1}


def _only_format(
    sample: Sample, payload: PayloadSettings, formats: list[str], decoded: Decoded
) -> str | None:
    """A value for `format` that changes no reading, though one format may come inside another."""
    if len(formats) != 1 or formats == ["rekeyed"]:  # That copies some records as they are.
        return None
    if formats[0] in ("csv", payload.format):
        return formats[0]
    try:
        strict = sample.decode(replace(payload, format=cast(FormatName, formats[0])))
    except FixSettingsError:  # As for JSON behind a registry's frame, without the registry.
        return None
    return formats[0] if _outline(strict.readings) == _outline(decoded.readings) else None


def _outline(readings: Readings) -> tuple[int, set[str]]:
    return len(readings), {name for block in readings.blocks for name in block.names}


def _main_cause(decoded: Decoded) -> str:
    messages = Counter(refusal.message for refusal in decoded.readings.refusals)
    cause = messages.most_common(1)[0][0] if messages else "it holds no numbers"
    return "; ".join([cause, *decoded.warnings])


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
    no_sensors = {name: why for name in selected if (why := signals[name].why_no_sensor())}
    if profile.features or len(no_sensors) == len(selected):
        no_sensors = {}
    features = tuple(name for name in selected if name not in no_sensors)
    return features, left_out | no_sensors, list(no_sensors)


def _without_numbers(fields: Fields, taken: set[str]) -> dict[str, str]:
    """The fields that are neither a number nor the device, the time or a name."""
    roles, reasons = fields.roles, {}
    unread = "an index column" if roles.format == "csv" else "no measurement in this format"
    used = {*roles.device, *roles.times, roles.age, *roles.naming, *taken, "@key"}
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


def _widen_tolerance(inferred: Inferred, watched: list[Signal], period: float) -> None:
    reference = watched[0]
    alike = [s for s in watched[1:_MOST_TAGS] if 2 * len(s.values) > len(reference.values)]
    spread = _tag_spread(reference, alike)
    if inferred.payload.join_tolerance.total_seconds() < spread < period / 2:
        tolerance = timedelta(milliseconds=round(1000 * min(2 * spread, period / 2)))
        inferred.set(
            f"The tags of one reading lie up to {spread:.3g} s apart.", join_tolerance=tolerance
        )
