"""The usual spellings of the fields that hold a device, a time and a tag."""

import re
from collections.abc import Callable, Collection, Container, Iterable, Mapping
from functools import lru_cache
from itertools import takewhile

from swcpd_stream.readings.payload_settings import TimeUnit

_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|[0-9]+|[^\W\d_a-zA-Z]+")
_RECORD_ID = re.compile(
    r"\d*|[0-9a-f]{20,}|[0-9a-z]{26}|.{,40}[0-9a-f]{8}-[0-9a-f]{4}-.*", re.IGNORECASE
)


def _ranked(spellings: str) -> dict[str, int]:
    return {spelling: rank for rank, spelling in enumerate(spellings.split())}


# Best first. A bare `id` is absent on purpose: as often as not it numbers the records.
_DEVICES = _ranked(
    "device deviceid devicename devid deveui deviceeui deviceuuid deviceserial devicekey "
    "devicefriendlyname connectiondeviceid iothubconnectiondeviceid "
    "machineid machine machinename assetid asset assetname equipmentid equipment "
    "thingid thingname meterid stationid station vehicleid nodeid unitid entityid "
    "sensorid clientid sensorname sensor"
)
_TIMES = _ranked(
    "ts timestamp datetime time eventtime eventtimestamp eventts sourcetimestamp devicetime "
    "devicetimestamp measuredat measurementtime observedat observationtime sampledat sampletime "
    "readingtime recordedat collectedat capturedat acquiredat loggedat tstamp tst stamp timestring "
    "zeitstempel epoch epochtime unixtime unixtimestamp date "
    "createdat reportedat sentat publishedat receivedat enqueuedtime"
)
SONIC_TEMPERATURE = "Ts"  # In these letters, it is the time only where nothing else is.
_SURE_TAG_NAMES = _ranked("tag tagname tagpath varname metricname measurename pointname field")
_TAG_NAMES = _ranked(
    "tag tagname tagpath varname name metric metricname measurement measurename parameter variable "
    "signal point pointname key tagid sensor sensorname sensortype sensorid channel type"
)
_TAG_VALUES = _ranked(
    "value val v tagvalue varvalue metricvalue measurevalue measurevaluedouble reading "
    "doublevalue floatvalue longvalue intvalue booleanvalue"
)
_QUALITIES = frozenset(
    {"q", "quality", "status", "flag", "flags", "validity", "questionable", "substituted"}
    | {"annotated", "alias"}
)

# Tags that describe a device or its route. All others tell apart the series of one device.
DESCRIPTIVE_TAGS = frozenset(
    {"host", "hostname", "gateway", "gateway_id", "topic", "url", "source", "agent_host"}
    | {"site", "plant", "factory", "building", "region", "datacenter", "env", "environment"}
    | {"firmware", "version", "model", "vendor", "manufacturer", "quality", "status", "state"}
)
# In these metrics, `device` is one of a computer's disks or network cards.
OF_COMPUTERS = ("system.", "node_", "container.", "container_", "k8s.")

# Under these, `time` is the reading's. Under others, as in `cycle.time`, it is a measured duration.
_WRAPPERS = _ranked(
    "meta metadata header headers payload data body message msg event reading measurement "
    "telemetry properties info context state reported attributes fields values record"
)
# A time that is spread over several fields.
_CALENDAR = ("year yr yyyy jahr", "month mo mon monat", "day dy dd tag")
_DAYS = "date datum fecha"
_CLOCKS = "time timeofday uhrzeit zeit heure hora ora"
_STAMP_KINDS = _ranked("reading sample measurement observation obs log record event utc local")
_DAY_WORDS = frozenset(f"{_CALENDAR[0]} {_DAYS}".split()) | {
    word for kind in _STAMP_KINDS for word in (f"{kind}date", f"date{kind}")
}
_HOURS = ("hour hh stunde", "minute", "second")
_UNITS: dict[str, TimeUnit] = {
    **dict.fromkeys(("s", "sec", "secs", "seconds"), "s"),
    **dict.fromkeys(("ms", "msec", "millis", "milliseconds"), "ms"),
    **dict.fromkeys(("us", "usec", "micros", "microseconds"), "us"),
    **dict.fromkeys(("ns", "nanos", "nanoseconds"), "ns"),
    **dict.fromkeys(("min", "mins", "minutes"), "min"),
    **dict.fromkeys(("h", "hr", "hours"), "h"),
}
_TIME_SUFFIXES = {*_UNITS, "utc", "gmt", "local", "iso", "8601", "unix", "epoch", "in"}


def words(name: str) -> list[str]:
    """The words of a name, however it joins them.

    >>> words("meta.deviceID"), words("Time (ms)")
    (['meta', 'device', 'id'], ['time', 'ms'])
    """
    return [word.casefold() for word in _WORD.findall(name)]


@lru_cache(maxsize=8192)
def squashed(name: str) -> str:
    return "".join(words(name))


def _best(names: Iterable[str], rank: Callable[[str], tuple[int, ...] | None]) -> str | None:
    # The name breaks ties, so that the order of keys never matters.
    ranked = [(found, name) for name in names if (found := rank(name)) is not None]
    return min(ranked)[1] if ranked else None


def find_device(names: Iterable[str], numeric: Container[str] = ()) -> str | None:
    """The field that names the device. `numeric` are the fields known to hold numbers.

    >>> find_device(["temp", "meta.DeviceId"]), find_device(["device.id"]), find_device(["id"])
    ('meta.DeviceId', 'device.id', None)
    """

    def rank(name: str) -> tuple[int, ...] | None:
        parts = [squashed(part) for part in name.split(".")[-2:]]
        if parts[-1] == "sensor" and name in numeric:
            return None
        found = _DEVICES.get(parts[-1], _DEVICES.get("".join(parts)))
        return None if found is None else (found, name.count("."))

    return _best(names, rank)


@lru_cache(maxsize=8192)
def _time_rank(name: str) -> tuple[int, ...] | None:
    *parents, leaf = name.split(".")
    spelt = words(leaf)
    while len(spelt) > 1 and spelt[-1] in _TIME_SUFFIXES:
        spelt.pop()
    found = _TIMES.get("".join(spelt))
    wrapped = not parents or squashed(parents[-1]) in _WRAPPERS
    if found is None or (spelt == ["time"] and not wrapped):
        return None
    if leaf == SONIC_TEMPERATURE:
        found = len(_TIMES)
    # A bridge stamps the outside of a record when it arrives. The payload knows better.
    return parents not in (["payload"], ["value"]), len(parents), found


def find_time(names: Iterable[str]) -> str | None:
    """The field that holds the time.

    >>> find_time(["temp", "Time (ms)"]), find_time(["meta.time"]), find_time(["cycle.time"])
    ('Time (ms)', 'meta.time', None)
    """
    return _best(names, _time_rank)


def find_date(names: Iterable[str], time: str) -> str | None:
    """The field that holds the day, where the field `time` may hold only the time of day.

    >>> find_date(["Date", "Time", "temp"], "Time")
    'Date'
    """
    *parents, leaf = time.split(".")
    if words(leaf)[:1] != ["time"] or words(leaf)[1:2] == ["stamp"]:
        return None
    beside = (name for name in names if name.split(".")[:-1] == parents)
    return min((name for name in beside if squashed(name.split(".")[-1]) == "date"), default=None)


def find_time_parts(names: Collection[str], time: str | None, fixed: bool) -> tuple[str, ...]:
    """The fields that together hold the time, largest unit first, given the one that best does.

    If `fixed`, a setting has named that field, and so it is the last.

    >>> find_time_parts(["temp", "Hour", "Date"], "Date", fixed=False)
    ('Date', 'Hour')
    >>> find_time_parts(["day", "month", "year"], None, fixed=False)
    ('year', 'month', 'day')
    """
    if time is None and fixed:
        return ()
    parent = (time or "").rpartition(".")[0]
    beside = (name for name in sorted(names, reverse=True) if name.rpartition(".")[0] == parent)
    spelt = {squashed(name.rpartition(".")[2]): name for name in beside}
    if _DAY_WORDS.isdisjoint(spelt):
        return (time,) if time else ()

    def first(spellings: str) -> str:
        return next((spelt[word] for word in spellings.split() if word in spelt), "")

    calendar = tuple(map(first, _CALENDAR))
    day = calendar if all(calendar) else tuple(filter(None, [first(_DAYS)]))
    clock = (first(_CLOCKS),) if first(_CLOCKS) else tuple(takewhile(bool, map(first, _HOURS)))
    parts = (*day, *clock) if day else ()
    if time in parts:
        return parts[: parts.index(time) + 1] if fixed else parts
    if time is None and len(parts) > 1:
        return parts
    for kind in _STAMP_KINDS:
        pair = first(f"{kind}date date{kind}"), first(f"{kind}time time{kind}")
        if all(pair) and time in (None, pair[1], None if fixed else pair[0]):
            return pair
    return (time,) if time else ()


def unit_in_name(name: str) -> TimeUnit:
    """The unit that a time field's name states, as `time_ms` does, or "auto"."""
    spelt = words(name)
    return _UNITS.get(spelt[-1], "auto") if len(spelt) > 1 else "auto"


def _outermost(names: Iterable[str], spellings: dict[str, int]) -> str | None:
    def rank(name: str) -> tuple[int, ...] | None:
        *parents, leaf = name.split(".")
        found = spellings.get(squashed(leaf))
        wrapped = all(squashed(parent) in _WRAPPERS for parent in parents)
        return (len(parents), found) if found is not None and wrapped else None

    return _best(names, rank)


def find_tag_name(names: Iterable[str]) -> str | None:
    """Among fields that hold text, the one that says which tag a record carries."""
    return _outermost(names, _TAG_NAMES)


def is_listed_name(name: str) -> bool:
    """In the item of a list these name a tag. A whole record they would rather identify."""
    return squashed(name) in ("id", "label", "code", "path", "item", "n", "k")


def is_name(value: object) -> bool:
    """Whether a field of `is_listed_name` holds one, and not the item's own number or UUID."""
    return type(value) is str and not _RECORD_ID.fullmatch(value)


def may_number_a_tag(name: str) -> bool:
    return squashed(name) in ("channel", "sensor", "sensorid", "tagid", "point")


def surely_names_a_tag(name: str) -> bool:
    """Unlike `name` or `type`, which may say anything about a reading."""
    return squashed(name) in _SURE_TAG_NAMES


def is_quality(name: str) -> bool:
    """Whether a field beside a tag's value only describes that value."""
    return not _QUALITIES.isdisjoint(words(name.rpartition(".")[2]))


def find_tag_value(names: Iterable[str]) -> str | None:
    """The field that holds a tag's value."""
    return _outermost(names, _TAG_VALUES)


def is_value_name(name: str) -> bool:
    return squashed(name) in _TAG_VALUES


def named_in(texts: Mapping[str, str], wanted: Iterable[str]) -> dict[str, str]:
    """The texts that settings name, under the settings' spellings."""
    return {one: texts[name] for one in wanted if (name := find_named(texts, one))}


def find_named(names: Iterable[str], wanted: str) -> str | None:
    """The field that a setting names: as it is spelt, else in any letter case."""
    folded = wanted.casefold()
    return _best(names, lambda name: (name != wanted,) if name.casefold() == folded else None)
