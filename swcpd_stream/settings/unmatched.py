"""Names in the settings that fit nothing in the readings, which is usually a slip of the pen."""

from collections.abc import Collection, Iterator
from datetime import timedelta

from swcpd_stream.readings.selection import select_features
from swcpd_stream.settings.model import Profile, Settings
from swcpd_stream.text import nearest


def unmatched(
    settings: Settings, fields: Collection[str], devices: Collection[str], *, timed: bool
) -> Iterator[str]:
    """A warning for each. `fields` and `devices` are all that were read."""
    if not fields:
        return
    used = {len(settings.profiles), *map(settings.profile_number, devices)}
    for number, profile in enumerate(settings.all_profiles):
        if number not in used:
            yield f"profile {number + 1} ({', '.join(profile.match)}) applies to no device"
            continue
        for key, pattern in _patterns(profile):
            if not select_features(fields, [pattern], ()):
                yield (
                    f"{key} names {pattern}, which no reading has; "
                    f"the nearest is {nearest(pattern, fields)}"
                )
        if not timed and profile.interval:
            yield "the readings have no times, so interval was not applied"
        if not timed and isinstance(profile.detector.false_alarm_every, timedelta):
            yield "the readings have no times, so give false_alarm_every in readings"


def _patterns(profile: Profile) -> Iterator[tuple[str, str]]:
    named = {
        "features": profile.features,
        "exclude": profile.exclude,
        "when": [condition.path for condition in profile.when],
        "min_effect": profile.detector.feature_min_effect,
        "max_drift": profile.detector.max_drift,
    }
    return ((key, pattern) for key, patterns in named.items() for pattern in patterns)
