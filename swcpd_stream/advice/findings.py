"""What a sample gives under the inferred settings: devices, features and their rate."""

import glob
from collections import Counter
from datetime import timedelta

import numpy as np

from swcpd_stream.advice.cohorts import find_labels, propose_peers
from swcpd_stream.advice.infer import Inferred, infer_payload
from swcpd_stream.advice.sample import Decoded, Fields, Sample
from swcpd_stream.advice.signals import Signal, signals_of
from swcpd_stream.errors import StopError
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
        self.sample, self._settings = sample, settings
        self.inferred, self.fields = inferred, fields = infer_payload(sample, settings.payload)
        self.decoded = decoded = sample.decode(inferred.payload)
        self.devices = list(dict.fromkeys(decoded.readings.devices))
        self.split_devices = {name: own for name, own in decoded.partitions.items() if len(own) > 1}
        if not (signals := signals_of(decoded.readings)):
            raise StopError(f"{sample.name} gives no readings: {_main_cause(decoded)}")

        given, labels = settings.payload.label_fields, find_labels(sample, fields, inferred.payload)
        self.labels = {field: own for field, own in labels.items() if field in given or not given}
        if self.labels and not given:
            reason = "Labels go into every message and alert about a device."
            inferred.propose(reason, label=list(self.labels))
        signals = {name: one for name, one in signals.items() if name not in self.labels} or signals
        self.left_out = _without_numbers(fields, {*signals, *self.labels, *given})
        self.features = self._choose_features(signals)

        signals = {name: signals[name] for name in self.features}
        watched = sorted(signals.values(), key=lambda one: -len(one.values))
        self.period = watched[0].period() if watched else None  # Between a device's readings.
        if self.period and watched[0].partial and "join_tolerance" not in settings.deciding:
            _widen_tolerance(inferred, watched, self.period)
        if "peers" not in settings.deciding:
            propose_peers(inferred, signals, self.devices, self.labels)

    def _choose_features(self, signals: dict[str, Signal]) -> list[str]:
        profile = self._settings.default
        names = [name for name in signals if name not in self._settings.payload.text_fields]
        selected = select_features(names, profile.features, profile.exclude)
        for name in sorted({*names} - {*selected}):
            by_name = None if profile.features else why_left_out(name)
            self.left_out[name] = by_name or "by the settings features and exclude"
        no_sensors = {name: why for name in selected if (why := signals[name].why_no_sensor())}
        if profile.features or len(no_sensors) in (0, len(selected)):
            return list(selected)
        self.left_out |= no_sensors
        patterns = (glob.escape(name) for name in no_sensors if name)
        self.inferred.propose(
            "Not all numbers are a sensor's.", exclude=[*profile.exclude, *patterns]
        )
        return [name for name in selected if name not in no_sensors]


def _main_cause(decoded: Decoded) -> str:
    messages = Counter(refusal.message for refusal in decoded.readings.refusals)
    cause = messages.most_common(1)[0][0] if messages else "it holds no numbers"
    return "; ".join([cause, *decoded.warnings])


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
