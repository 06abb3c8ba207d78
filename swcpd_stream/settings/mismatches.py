"""Settings that are valid one by one, but do not fit each other or the readings."""

import shlex
from collections.abc import Collection, Iterator
from datetime import timedelta

from swcpd_stream.errors import FixSettingsError
from swcpd_stream.readings.selection import select_features
from swcpd_stream.settings.model import KafkaSettings, Profile, Settings
from swcpd_stream.settings.parsers import TOPIC, BadValueError
from swcpd_stream.text import nearest


def check_topic_names(kafka: KafkaSettings) -> None:
    """Whether a worker can use its topics together. Kafka's refusals do not name the setting."""
    outputs = {
        "output_topic": kafka.output_topic,
        "notices_topic": kafka.notices,
        "dead_letters_topic": kafka.dead_letters,
        "incidents_topic": kafka.incidents,
        "status_topic": kafka.status,
        "marks_topic": kafka.marks,
    }
    states = [kafka.state(topic) for topic in kafka.input_topic]
    if len(set(states)) < len(states):
        raise FixSettingsError(
            "each input topic needs its own state_topic; put {input} in the name"
        )
    for key, topic in [*outputs.items(), *(("state_topic", state) for state in states)]:
        try:
            TOPIC.parse(topic)  # It may be made of other settings.
        except BadValueError as error:
            raise FixSettingsError(f"{key} would be {topic!r}; set it, and {error}") from None
        if topic in kafka.input_topic:
            raise FixSettingsError(f"{key} is {topic!r}, which the worker reads; use another")
        if key == "state_topic" and topic in outputs.values():
            raise FixSettingsError(f"state_topic is {topic!r}; use a topic for state alone")


def rekey_command(kafka: KafkaSettings, topic: str) -> str:
    """The remedy for a topic that is not keyed by device."""
    words = ["swcpd", "rekey", "--bootstrap-servers", kafka.bootstrap_servers]
    words += ["--input-topic", topic, "--output-topic", f"{topic}.keyed"]
    return shlex.join([*words, "--group", f"{topic}.rekey"])


def unmatched(
    settings: Settings, fields: Collection[str], devices: Collection[str], *, timed: bool
) -> Iterator[str]:
    """A warning for each name that fits none of the fields and devices that were read."""
    if not fields:
        return
    used = {len(settings.profiles), *map(settings.profile_number, devices)}
    for number, profile in enumerate(settings.all_profiles):
        if number not in used and not profile.match_labels:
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
        "angle": profile.angle,
        "counters": profile.counters,
        "gauges": profile.gauges,
        "error_codes": [pattern for pattern, _ in profile.error_codes],
        "mute": [pattern for _, pattern in profile.mute],
        **(profile.incidents.patterns if profile.incidents else {}),
        "when": [condition.path for condition in profile.when],
        "min_effect": profile.detector.feature_min_effect,
        "max_drift": profile.detector.max_drift,
    }
    return ((key, pattern) for key, patterns in named.items() for pattern in patterns)
