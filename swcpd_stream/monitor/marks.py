"""What makes a mark valid, and which devices it is about."""

import uuid
from collections.abc import Mapping

import msgspec
from msgspec.structs import replace

from swcpd_stream.errors import FixSettingsError
from swcpd_stream.events import ID_NAMESPACE, Mark, encode, format_time, parse_time
from swcpd_stream.settings.model import fits
from swcpd_stream.text import nearest

LONGEST_TEXT = 2_000
MOST_LABELS = 20
FIELDS = Mark.__struct_fields__


def read_mark(given: bytes | str | Mapping[str, object] | Mark, *, said: int | None = None) -> Mark:
    """From JSON or its fields, with an id and with times in UTC. Raises FixSettingsError.

    `said` is when it was given, in microseconds, for one that does not tell.

    >>> read_mark('{"kind": "pause", "device": "berlin-*", "until": "2026-04-07"}').until
    '2026-04-07T00:00:00.000Z'
    """
    try:
        if isinstance(given, bytes | str):
            given = msgspec.json.decode(given, type=dict[str, object])
        fields = {k: v for k, v in msgspec.to_builtins(given).items() if v is not None}
        for name in sorted(fields.keys() - {*FIELDS, "type", "schema_version"}):
            raise ValueError(f"it has no field {name[:40]}; the nearest is {nearest(name, FIELDS)}")
        mark = msgspec.convert(fields, Mark)
        mark = replace(
            mark,
            time=_in_utc("time", mark.time),
            until=_in_utc("until", mark.until),
            given=_in_utc("given", mark.given) or format_time(said),
            applied={
                name: _in_utc("applied", time, "microseconds")
                for name, time in mark.applied.items()
            },
        )
        _check(mark)
        return mark if mark.id else replace(mark, id=digest(mark))
    except (msgspec.DecodeError, ValueError, TypeError, RecursionError) as error:
        raise FixSettingsError(f"the mark is not valid: {str(error)[:300]}") from None


def digest(mark: Mark) -> str:
    return str(uuid.uuid5(ID_NAMESPACE, encode(mark).decode()))


def matches(mark: Mark, device: str, labels: Mapping[str, str]) -> bool:
    """By its name or wildcard and its labels. An incident's id narrows that further."""
    return (mark.device is None or fits(device, mark.device)) and all(
        name in labels and fits(labels[name], value) for name, value in mark.labels.items()
    )


def _in_utc(field: str, time: str | None, unit: str = "milliseconds") -> str | None:
    try:
        return None if time is None else format_time(parse_time(time), unit)
    except (ValueError, OverflowError):
        raise ValueError(f"{field} is {time!r:.50}; use a time such as 2026-04-03T06:00Z") from None


def _check(mark: Mark) -> None:
    is_pause = mark.kind == "pause"
    texts = (mark.id, mark.device, mark.incident, mark.feature, mark.note, mark.by)
    longest = max(len(text or "") for text in (*texts, *mark.labels, *mark.labels.values()))
    faults = {
        "it names no device, label or incident; '*' is every device": not (
            mark.device or mark.labels or mark.incident
        ),
        "a name in it is empty": "" in (mark.device, mark.incident, mark.feature),
        "a pause needs its end, `until`": is_pause and not mark.until,
        "only a pause has an `until`": mark.until and not is_pause,
        "the pause ends before it begins": mark.time and mark.until and mark.until <= mark.time,
        "only relearn takes a feature": mark.feature and mark.kind != "relearn",
        "only normal and fault take an incident": mark.incident
        and mark.kind not in ("normal", "fault"),
        "a withdrawal needs the id of its mark": mark.withdrawn and not mark.id,
        f"a text in it has more than {LONGEST_TEXT:,} characters": longest > LONGEST_TEXT,
        f"it has more than {MOST_LABELS} labels": len(mark.labels) > MOST_LABELS,
    }
    for fault in filter(faults.get, faults):
        raise ValueError(fault)
