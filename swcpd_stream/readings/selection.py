"""Which of a reading's numbers are features."""

import re
from collections.abc import Iterable, Sequence
from fnmatch import translate
from functools import lru_cache

from swcpd_stream.readings.fields import SONIC_TEMPERATURE, find_device, find_time, words

_THINGS = (
    "device|dev|sensor|machine|asset|node|client|gateway|gw|station|unit|chip|user|session|"
    "message|msg|record|event|batch|site|tenant|trace|request|packet|frame"
)
_NUMBER = "no|nr|num|number"
_MESSAGES = "message|msg|frame|uplink|boot"
_STAMPERS = (
    "event|device|server|gateway|gw|source|system|sys|local|utc|unix|gps|kafka|broker|ingest|"
    "ingestion|receive|received|recv|rx|tx|send|sent|publish|published|create|created|creation|"
    "update|updated|arrival|enqueued|log|last"
)
_UNIT = "(?: (?:s|sec|secs|seconds|ms|millis|us|ns|utc))?"

# Each pattern is searched in a name's words, joined by spaces, with " . " between the steps of its
# path. Most hold the last word, which says what a number is: `id_fan_speed` is a speed.
_RULES = {
    "an identifier": (
        rf"\b(?:(?:{_THINGS})?id|uid|uuid|guid|(?:dev|app|join)?eui|dev ?addr|imei|imsi|iccid)$"
        rf"|\b(?:serial|mac)(?: ?(?:{_NUMBER}|address))?$|(?:^|\. )sn$"
        rf"|\b(?:device|machine|station|unit|batch|lot|order|part) (?:{_NUMBER})$"
    ),
    "a sequence number": (
        rf"(?<!negative )(?<!positive )(?<!zero )(?<!neg )(?<!pos )(?<!phase )"
        rf"\b(?:seq|sequence)(?: ?(?:{_NUMBER}|counter))?$"
        rf"|\b(?:{_MESSAGES}) ?(?:{_NUMBER}|count|counter|cnt)$|\bf ?cnt(?: up| down)?$"
        rf"|\bpacket (?:{_NUMBER}|counter)$|\bkafka (?:\. )?(?:offset|partition)$"
    ),
    "an uptime": (
        r"(?:\buptime|(?:^|\. )up time)\b(?! (?:pct|percent|ratio))|(?:^|\. )millis$"
        rf"|\bsince (?:boot|start|reset){_UNIT}$"
    ),
    "a timestamp": (
        rf"\b(?:time ?stamp|date ?time|epoch)\b|\b(?:{_STAMPERS}) ?(?:time|ts|date){_UNIT}$"
        rf"|\b(?:[a-z]+ed|sent|seen) at{_UNIT}$|\blast (?:seen|updated?|changed){_UNIT}$"
        r"|(?:^|\. )origin$"  # EdgeX's, in nanoseconds.
        r"|^(?:year|month|day|hour|minute|second|weekday|created|updated)$"
    ),
    "an index column": (
        r"^(?:index|idx|row|record|nr|unnamed(?: \d+)?|index level \d+)$"
        rf"|^(?:row|line|record|sample|reading) ?(?:{_NUMBER}|index|idx)$"
    ),
    "a copy of the reading before": r"(?:^|\. )old state \.|^previous \. state \.",
    "a version": (
        r"\b(?:version|ver|firmware|revision|(?:fw|hw|sw|spec) ?(?:version|ver|rev))$"
        r"|(?:^|\. )fw$"
    ),
    "radio or transport metadata": (
        r"\b(?:rssi|l?snr|lqi|link ?quality|rsrp|rsrq|sinr|csq|spreading ?factor|f ?port|qos)\b"
        r"|\b(?:signal (?:strength|quality)|tx ?power)(?: dbm| d bm)?$|^(?:retain|retained|dup)$"
        r"|(?:^|\. )(?:rx metadata|rx info|tx info|wi ?fi|lora|lo ra|lorawan|radio|gateways) \."
        r"|\bwi ?fi (?:signal|channel|quality)\b|^flags \. (?:retain|dup)$"
        r"|^(?:payload ?(?:len|length|size)$|pub props \.)|\bnetwork address$"
    ),
}
_PATTERNS = {reason: re.compile(rule) for reason, rule in _RULES.items()}
_CHANGE_METADATA = re.compile(r"__[A-Za-z]\w*(?<!_)")  # As Debezium adds: __lsn, __deleted.
_INDEX_HEADINGS = ("", "#", "No", "No.")  # In these letters only: NO is nitric oxide.


@lru_cache(maxsize=8192)
def why_left_out(name: str) -> str | None:
    """What a number is, where its name shows that it is no sensor's.

    >>> why_left_out("meta.msgSeq"), why_left_out("uv_index")
    ('a sequence number', None)
    """
    if name.strip() in _INDEX_HEADINGS:
        return "an index column"
    if _CHANGE_METADATA.fullmatch(name.rpartition(".")[2]):
        return "metadata of a database's change"
    spelt = " . ".join(" ".join(words(step)) for step in name.split("."))
    for reason, pattern in _PATTERNS.items():
        if pattern.search(spelt):
            return reason
    if find_device([name], numeric=[name]):
        return "an identifier"
    return "a timestamp" if find_time([name]) and name != SONIC_TEMPERATURE else None


@lru_cache(maxsize=256)
def _matcher(patterns: tuple[str, ...]) -> re.Pattern[str]:
    globs = {
        glob + nested
        for pattern in patterns
        for glob in (pattern, pattern.replace("[", "[[]"))  # As in "Flow [l/s]".
        for nested in ("", ".*")
    }
    return re.compile("|".join(map(translate, sorted(globs))) or "(?!)")


def select_features(
    names: Iterable[str], include: Sequence[str], exclude: Sequence[str]
) -> tuple[str, ...]:
    """The names to watch, in the order given. A pattern also takes what is nested under it.

    >>> names = ["motor.temp", "motor.rpm", "Flow [l/s]", "seq"]
    >>> select_features(names, [], ["*.rpm"])
    ('motor.temp', 'Flow [l/s]')
    >>> select_features(names, ["motor", "seq"], [])
    ('motor.temp', 'motor.rpm', 'seq')
    """
    included, excluded = _matcher(tuple(include)).match, _matcher(tuple(exclude)).match
    return tuple(
        name
        for name in names
        if (included(name) if include else why_left_out(name) is None) and not excluded(name)
    )
