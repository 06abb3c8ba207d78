"""What is published: findings, dead letters, statuses and marks, and so `schemas/`."""

import base64
import math
import uuid
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from functools import lru_cache
from typing import Annotated, Literal, TypeVar

import msgspec
from msgspec import Meta, Struct

from swcpd_stream.detection.incidents.updates import Culprit, IncidentUpdate, Outcome, State
from swcpd_stream.detection.results import Change, FeatureChange, GammaFit, Kind, Moments, Series
from swcpd_stream.detection.settings import Method
from swcpd_stream.sentences import describe_culprit, summarise, summarise_incident

# Part of every id: changing it would make consumers take replayed events for new ones.
ID_NAMESPACE = uuid.UUID("8d1f6a52-3c0b-4e6f-9a57-6b1de0c4f7a3")
EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_NAIVE_EPOCH = datetime(1970, 1, 1)  # Written out twice as fast.
DEAD_LETTER_BYTES = 64 * 1024
KEY_BYTES = 1024

Time = Annotated[str, Meta(extra_json_schema={"format": "date-time"})]
Source = Annotated[
    dict[str, str | int],
    Meta(description="The record: its topic, partition and offset, or its file and line."),
]
NoticeKind = Literal[
    "missing", "stuck", "silent", "clock", "two_partitions", "restarted", "records_lost"
]
Severity = Literal["warning", "critical"]
Labels = Annotated[dict[str, str], Meta(description="The device's labels, such as its site.")]
DeviceState = Literal["learning", "watching", "paused", "silent"]
MarkKind = Literal["normal", "fault", "relearn", "pause"]


class Sample(Struct, frozen=True, omit_defaults=True):
    """A feature on one side of a change, in the sensor's own units."""

    mean: float
    std: float
    rate: bool = False


class Feature(Struct, frozen=True, omit_defaults=True):
    """How one feature changed. A counter is given by its rate."""

    name: str
    kind: Kind
    contribution: Annotated[float, Meta(ge=0, le=1)]
    effect: float
    before: Sample
    after: Sample
    partner: str | None = None
    rate: bool = False
    rate_per: Literal["second", "reading"] | None = None


class Window(Struct, frozen=True):
    """Enough to draw a change of a feature. The lists are equally long, oldest first."""

    index: list[int]
    time: list[Time | None]
    value: list[float]


class Event(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """One change of one device."""

    id: str
    type: Literal["change"]
    schema_version: Literal[1]
    device: str
    labels: Labels = {}
    summary: str
    change_time: Time | None
    detected_time: Time | None
    change_index: int
    detected_index: int
    method: Method
    score: float
    threshold: float
    features: Annotated[list[Feature], Meta(min_length=1)]
    unlisted_features: Annotated[int, Meta(description="How many more changed than `top`.")] = 0
    excerpt: Annotated[Window | None, Meta(description="Of the first feature.")] = None
    fit: GammaFit | None = None
    incident: Annotated[str | None, Meta(description="The incident that was open then.")] = None
    source: Source


class Band(Struct, frozen=True):
    """The values that were expected, in the sensor's own units."""

    low: float
    high: float


class Excerpt(Struct, frozen=True):
    """Enough to draw a feature against its band. The lists are equally long, oldest first."""

    index: list[int]
    time: list[Time | None]
    value: list[float | None]
    low: list[float | None]
    high: list[float | None]
    min: Annotated[list[float | None], Meta(description="Up to the next point, as `max` is.")] = []
    max: list[float | None] = []


class BlamedFeature(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """How one feature left its normal. A counter is given by its rate."""

    name: str
    view: Annotated[str, Meta(description="Which normal it left, such as range or schedule.")]
    contribution: Annotated[float, Meta(ge=0, le=1)]
    value: float
    expected: Band
    against: Annotated[tuple[str, ...], Meta(description="The features that set the band.")] = ()
    rate_per: Literal["second", "reading"] | None = None
    lost: Annotated[float | None, Meta(description="The share of what its peers gave.")] = None
    excerpt: Excerpt | None = None


class Incident(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """A device is outside its normal, or is back. Each message is whole: keep the latest."""

    id: str
    type: Literal["incident"]
    schema_version: Literal[1]
    incident: str
    state: State
    outcome: Outcome | None
    device: str
    labels: Labels = {}
    severity: Severity
    score: float
    summary: str
    start_time: Time | None
    start_index: int
    detected_time: Time | None
    detected_index: int
    end_time: Time | None
    end_index: int | None
    features: Annotated[list[BlamedFeature], Meta(min_length=1)]
    unlisted_features: Annotated[int, Meta(description="How many more were out.")] = 0
    cohort: Annotated[str | None, Meta(description="Set if it was found by its peers.")] = None
    source: Source | None


class Notice(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """Trouble with a sensor, a clock or the worker's memory, or the end of it."""

    id: str
    type: Literal["notice"]
    schema_version: Literal[1]
    kind: NoticeKind
    ended: bool
    device: str | None
    labels: Labels = {}
    feature: str | None
    summary: str
    time: Time | None
    source: Source | None


class DeadLetter(Struct, frozen=True, kw_only=True):
    """A record that could not be used."""

    type: Literal["dead_letter"]
    schema_version: Literal[1]
    reason: str
    message: str
    source: Source
    key: Annotated[str | None, Meta(description="Bytes that are not UTF-8 show as \\xNN.")]
    value: str | None
    encoding: Literal["utf-8", "base64"]
    truncated: bool


class FeatureStatus(Struct, frozen=True, omit_defaults=True, gc=False):
    """A feature now. A counter is given by its rate. Null: it had no value."""

    name: str
    value: float | None
    min: Annotated[float | None, Meta(description="Since the last status, as `max` is.")]
    max: float | None
    expected: Annotated[Band | None, Meta(description="Null while it is learnt.")]
    score: float | None
    rate_per: Literal["second", "reading"] | None = None


class Status(Struct, frozen=True, kw_only=True):
    """What a device is doing. It is a view, not a finding: a replay need not repeat it."""

    type: Literal["status"] = "status"
    schema_version: Literal[1] = 1
    device: str
    labels: Labels = {}
    state: DeviceState
    time: Annotated[Time | None, Meta(description="Of its last reading.")]
    index: int
    incidents: Annotated[list[str], Meta(description="All that are open. Others have ended.")]
    features: list[FeatureStatus]
    learnt: Annotated[float, Meta(ge=0, le=1, description="How far its learning has got.")] = 1.0
    usually_silent: Annotated[bool, Meta(description="It is silent, as it often is then.")] = False
    expired: Annotated[bool, Meta(description="It is forgotten, and this is its last.")] = False
    cohort: Annotated[str | None, Meta(description="Where its peers' incidents are listed.")] = None
    marks: Annotated[list[str], Meta(description="The ids of those that lately took effect.")] = []
    source: Source | None


class HeldPartition(Struct, frozen=True):
    """A partition that a worker holds."""

    partition: int
    state: str
    lag: Annotated[int | None, Meta(description="Records not yet read. Null: not known.")]
    lag_seconds: float | None = None
    known_since: Annotated[Time | None, Meta(description="Earlier devices are forgotten.")] = None


class InputTopic(Struct, frozen=True):
    """A worker's share of one input topic."""

    topic: str
    partitions: Annotated[int, Meta(description="How many it has in all.")]
    held: list[HeldPartition]


class Heartbeat(Struct, frozen=True, kw_only=True):
    """A worker is alive, and this far behind."""

    type: Literal["heartbeat"] = "heartbeat"
    schema_version: Literal[1] = 1
    worker: str
    group: Annotated[str, Meta(description="Its consumer group.")] = ""
    time: Annotated[Time, Meta(description="By the worker's clock.")]
    inputs: list[InputTopic]


class CohortFeature(Struct, frozen=True):
    """What a cohort gave at each of its `times`: the median, and the band of its sound devices."""

    name: str
    state: Annotated[
        Literal["compared", "learning", "too_few", "unrelated"],
        Meta(description="Unrelated: the devices do not move together in it."),
    ]
    median: list[float | None]
    low: list[float | None]
    high: list[float | None]


class Member(Struct, frozen=True, omit_defaults=True):
    """A device of a cohort."""

    device: str
    distance: Annotated[float | None, Meta(description="From the rest. Null: nothing to compare.")]
    blame: Annotated[dict[str, float], Meta(description="Features' shares, largest first.")] = {}
    incidents: list[str] = []
    values: Annotated[dict[str, list[float | None]], Meta(description="If it is drawn.")] = {}


class Cohort(Struct, frozen=True, kw_only=True):
    """How the devices of a cohort compare. Like a status, it is a view."""

    type: Literal["cohort"] = "cohort"
    schema_version: Literal[1] = 1
    cohort: Annotated[str, Meta(description="Such as site=lyon, or @all.")]
    topic: Annotated[str | None, Meta(description="The input topic of its devices.")]
    time: Annotated[Time, Meta(description="The end of the last step that was compared.")]
    devices: Annotated[int, Meta(description="How many it has. 0: it is forgotten.")]
    incidents: Annotated[
        list[str] | None, Meta(description="All that are open at `time`. Null: too many to list.")
    ]
    times: Annotated[list[Time], Meta(description="Where each step of the last day begins.")]
    features: list[CohortFeature]
    members: Annotated[list[Member], Meta(description="The farthest first; at most 200.")]


class Mark(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """A person's word about devices. The latest with an id counts."""

    id: str = ""
    kind: MarkKind
    device: Annotated[str | None, Meta(description="A name or a wildcard.")] = None
    labels: Annotated[dict[str, str], Meta(description="The devices have all of these.")] = {}
    incident: str | None = None
    feature: str | None = None
    time: Annotated[Time | None, Meta(description="In the readings' time. Null: at once.")] = None
    until: Time | None = None
    note: str = ""
    by: str = ""
    given: Annotated[Time | None, Meta(description="When it was said.")] = None
    withdrawn: bool = False
    applied: Annotated[
        dict[str, Time], Meta(description="For a back-test: by device, the time of its receipt.")
    ] = {}


class Receipt(Struct, frozen=True, kw_only=True):
    """What became of a mark at one device, where the mark's own time does not tell it."""

    type: Literal["receipt"] = "receipt"
    schema_version: Literal[1] = 1
    mark: str
    given: Annotated[Time | None, Meta(description="Which of the marks with that id.")] = None
    withdrawn: bool
    device: str
    time: Annotated[Time, Meta(description="It holds for the device's readings from then on.")]
    has_effect: Annotated[
        bool | None, Meta(description="False: it found nothing to act on. Null: it is too soon.")
    ] = True
    source: Source


Message = Event | Incident | Notice | DeadLetter
TYPES: dict[str, type[Message]] = {
    "change": Event,
    "incident": Incident,
    "notice": Notice,
    "dead_letter": DeadLetter,
}
StatusMessage = Status | Heartbeat | Cohort | Receipt
STATUS_TYPES: dict[str, type[StatusMessage]] = {
    "status": Status,
    "heartbeat": Heartbeat,
    "cohort": Cohort,
    "receipt": Receipt,
}


class _Typed(Struct):
    type: str


encode = msgspec.json.Encoder().encode
Decoded = TypeVar("Decoded")


def decode(value: bytes | None) -> Message | None:
    """None for a message that no worker wrote."""
    return _decode(value, TYPES)


def decode_status(value: bytes | None) -> StatusMessage | None:
    """Likewise, for a message of the status topic."""
    return _decode(value, STATUS_TYPES)


def _decode(value: bytes | None, types: Mapping[str, type[Decoded]]) -> Decoded | None:
    try:
        kind = types[msgspec.json.decode(value or b"", type=_Typed).type]
        return msgspec.json.decode(value or b"", type=kind)
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError, KeyError):
        return None


def parse_time(time: str) -> int:
    """Microseconds since 1970. Raises ValueError.

    >>> parse_time("1970-01-01T00:00:01.500Z")
    1500000
    """
    moment = datetime.fromisoformat(time)
    return (moment.replace(tzinfo=moment.tzinfo or UTC) - EPOCH) // datetime.resolution


@lru_cache(maxsize=1024)  # An excerpt has many, which other devices often share.
def format_time(microseconds: int | None, unit: str = "milliseconds") -> str | None:
    """
    >>> format_time(1_767_225_600_250_000)
    '2026-01-01T00:00:00.250Z'
    """
    if microseconds is None:
        return None
    return (_NAIVE_EPOCH + timedelta(0, 0, microseconds)).isoformat("T", unit) + "Z"


def make_event(
    device: str,
    method: Method,
    change: Change,
    source: Source,
    *,
    incident: str | None = None,
    angles: Collection[str] = (),
) -> Event:
    detected_time = format_time(change.detected_time)
    return Event(
        id=stable_id(device, method, change.detected_index, detected_time),
        type="change",
        schema_version=1,
        device=device,
        summary=summarise(change.features, method, angles, change.unlisted),
        change_time=format_time(change.change_time),
        detected_time=detected_time,
        change_index=change.change_index,
        detected_index=change.detected_index,
        method=method,
        score=rounded(change.score),
        threshold=rounded(change.threshold),
        features=[make_feature(feature) for feature in change.features],
        unlisted_features=change.unlisted,
        excerpt=_window(change.excerpt) if change.excerpt else None,
        fit=change.fit,
        incident=incident,
        source=source,
    )


def make_feature(change: FeatureChange) -> Feature:
    rate = change.rate_per is not None
    return Feature(
        name=change.name,
        kind=change.kind,
        contribution=min(rounded(change.contribution), 1.0),
        effect=rounded(change.effect),
        before=_sample(change.before, rate),
        after=_sample(change.after, rate),
        partner=change.partner,
        rate=rate,
        rate_per=change.rate_per,
    )


def incident_id(device: str, opening: IncidentUpdate) -> str:
    """What was seen tells apart devices of one name, whichever topic, group or file they are in."""
    first, time = opening.features[0], format_time(opening.detected_time)
    seen = [rounded(number) for number in (opening.score, first.value, first.low, first.high)]
    return stable_id(device, "incident", opening.detected_index, time, seen)


def plain_incident_id(device: str, index: int, time: int | None) -> str:
    """By its detection alone, as snapshots of format 2 have it."""
    return stable_id(device, "incident", index, format_time(time))


def make_incident(
    device: str,
    update: IncidentUpdate,
    source: Source | None,
    incident: str | None = None,
    describe: Callable[[Culprit, bool], str] = describe_culprit,
) -> Incident:
    incident = incident or plain_incident_id(device, update.detected_index, update.detected_time)
    features = [_blamed(culprit) for culprit in update.features]
    published = tuple(map(_as_published, update.features, features))
    return Incident(
        id=stable_id(incident, update.number, update.state),
        type="incident",
        schema_version=1,
        incident=incident,
        state=update.state,
        outcome=update.outcome,
        device=device,
        severity=update.severity,
        score=rounded(update.score),
        summary=summarise_incident(replace(update, features=published), describe),
        start_time=format_time(update.start_time),
        start_index=update.start_index,
        detected_time=format_time(update.detected_time),
        detected_index=update.detected_index,
        end_time=format_time(update.end_time),
        end_index=update.end_index,
        features=features,
        unlisted_features=update.unlisted,
        source=source,
    )


def _as_published(culprit: Culprit, one: BlamedFeature) -> Culprit:
    """A sentence rounds the published numbers, so that it agrees with a reader who does so."""
    return replace(culprit, value=one.value, low=one.expected.low, high=one.expected.high)


def make_notice(
    kind: NoticeKind,
    summary: str,
    *,
    device: str | None = None,
    feature: str | None = None,
    ended: bool = False,
    time: int | None = None,
    source: Source | None = None,
    salt: int = 0,
) -> Notice:
    """`salt` gives different ids to notices that would otherwise be the same."""
    return Notice(
        id=stable_id(kind, device, feature, ended, time, summary, source, salt),
        type="notice",
        schema_version=1,
        kind=kind,
        ended=ended,
        device=device,
        feature=feature,
        summary=summary,
        time=format_time(time),
        source=source,
    )


def make_dead_letter(
    reason: str, message: str, value: bytes | None, source: Source, key: bytes | None = None
) -> DeadLetter:
    kept = None if value is None else value[:DEAD_LETTER_BYTES]
    encoding: Literal["utf-8", "base64"] = "utf-8"
    try:
        text = None if kept is None else kept.decode()
    except UnicodeDecodeError as error:
        text, encoding = base64.b64encode(error.object).decode(), "base64"
    return DeadLetter(
        type="dead_letter",
        schema_version=1,
        reason=reason,
        message=message,
        source=source,
        key=None if key is None else key[:KEY_BYTES].decode(errors="backslashreplace"),
        value=text,
        encoding=encoding,
        truncated=kept != value,
    )


def _blamed(culprit: Culprit) -> BlamedFeature:
    # Digits are counted from the band's width, so that a narrow band on a huge value shows.
    size = max(abs(culprit.low), abs(culprit.high), abs(culprit.value))
    width = abs(culprit.high - culprit.low)
    digits = min(14, 6 + int(math.log10(min(size / width, 1e14)))) if 0 < width < size else 6

    def short(number: float) -> float:
        return float(f"{number:.{digits}g}")

    def series(numbers: Sequence[float | None]) -> list[float | None]:
        return [None if number is None else short(number) for number in numbers]

    drawn = culprit.excerpt
    return BlamedFeature(
        name=culprit.name,
        view=culprit.view,
        contribution=min(rounded(culprit.contribution), 1.0),
        value=short(culprit.value),
        expected=Band(short(culprit.low), short(culprit.high)),
        against=culprit.against,
        rate_per=culprit.rate_per,
        excerpt=None
        if drawn is None
        else Excerpt(
            list(drawn.index),
            [format_time(time) for time in drawn.time],
            *map(series, (drawn.value, drawn.low, drawn.high, drawn.min, drawn.max)),
        ),
    )


def _window(series: Series) -> Window:
    values = [float(f"{value:.12g}") for value in series.value]
    return Window(list(series.index), [format_time(time) for time in series.time], values)


def _sample(moments: Moments, rate: bool) -> Sample:
    # A mean keeps more digits, so that a small move on a huge value shows.
    return Sample(float(f"{moments.mean:.14g}"), rounded(moments.std), rate)


def rounded(number: float) -> float:
    return float(f"{number:.6g}")


def stable_id(*parts: object) -> str:
    return str(uuid.uuid5(ID_NAMESPACE, encode(parts).decode()))
