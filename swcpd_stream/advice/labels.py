"""Known changes and incidents: read from JSON or a table, and paired with those found."""

import json
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from operator import add
from pathlib import Path
from typing import Annotated, NamedTuple

import msgspec
from msgspec import Meta, Struct

from swcpd_stream.errors import StopError
from swcpd_stream.readings.batch import NO_TIME
from swcpd_stream.readings.fields import find_device, find_named, find_time, words
from swcpd_stream.readings.files.dialect import Dialect
from swcpd_stream.readings.files.sniff import read_file, table_dialect
from swcpd_stream.readings.files.source import Source
from swcpd_stream.readings.files.splitting import read_documents
from swcpd_stream.readings.payload_settings import PayloadSettings

INDEX_COLUMNS = ("change index", "change point", "index", "reading", "row")
TIME_COLUMNS = ("change time", "start", "start time")
START_COLUMNS = ("start", "start time", "start index", "started", "begin", "began", "from")
END_COLUMNS = ("end", "end time", "end index", "ended", "stop", "until", "to")
DEVICE_COLUMNS = ("series",)

SMALL_COUNT = re.compile(r"\s*\d{1,7}\s*")  # Too short for seconds since 1970, or for 20260127.
NO_END = 2**62

Count = Annotated[int, Meta(ge=0, lt=2**62)]


class Span(NamedTuple):
    """An incident: its first and its last reading."""

    start: int
    end: int


@dataclass(frozen=True)
class Labels:
    """By index or by time. The device None is the history's only one."""

    points: dict[str | None, list[int]]  # The first reading after each change.
    spans: dict[str | None, list[Span]] = field(default_factory=dict)
    by_time: bool = False  # Then points and spans are microseconds.
    margin: int | None = None  # Readings by which a hit may be off, if the file says.
    judged_from: dict[str, int] = field(default_factory=dict)  # Before it, nobody labelled spans.

    @property
    def count(self) -> int:
        return sum(map(len, self.points.values())) + sum(map(len, self.spans.values()))


class _Span(Struct):
    start: Count
    end: Count

    def __post_init__(self) -> None:
        if self.end < self.start:
            raise ValueError("an incident ends before it starts")


class _Series(Struct):
    change_points: list[Count] = []
    incidents: list[_Span] = []
    judged_from: Count = 0


class _Document(Struct):
    series: dict[str, _Series]
    margin: Count | None = None


def read_labels(path: str, payload: PayloadSettings) -> Labels:
    """Times are read with the zone, date order and unit of the history's own."""
    if not Path(path).is_file():
        raise StopError(f"{path} is no file; --labels takes a JSON or CSV file")
    try:
        dialect = table_dialect(path, PayloadSettings(encoding=payload.encoding))
    except StopError as error:
        raise StopError(
            f"the labels need a device and a time or index in each row: {error}"
        ) from None
    return _from_table(path, dialect, payload) if dialect else _from_json(path, payload)


def _from_json(path: str, payload: PayloadSettings) -> Labels:
    try:
        text = "".join(text for _, text in read_documents(Source(path), payload.encoding))
        document = msgspec.convert(json.loads(text), _Document, strict=False)
    except (ValueError, msgspec.ValidationError) as error:
        shape = '{"series": {"DEVICE": {"change_points": [INDEX, ...]}}}'
        spans = '"incidents": [{"start": INDEX, "end": INDEX}, ...]'
        raise StopError(f"{path} holds no labels ({error}); write {shape}, or {spans}") from None
    series = document.series.items()
    return Labels(
        {name: one.change_points for name, one in series},
        {name: [Span(s.start, s.end) for s in one.incidents] for name, one in series},
        margin=document.margin,
        judged_from={name: one.judged_from for name, one in series},
    )


def _from_table(path: str, dialect: Dialect, payload: PayloadSettings) -> Labels:
    names = dialect.names
    device = find_named(names, payload.device or "") or find_device(names)
    device = device or _column(names, DEVICE_COLUMNS)
    start, end = _column(names, START_COLUMNS), _column(names, END_COLUMNS)
    time = find_named(names, payload.time or "") or _column(names, TIME_COLUMNS) or find_time(names)
    by_time = time is not None
    if start and end:
        counts = all(SMALL_COUNT.fullmatch(row[names.index(start)]) for row in dialect.sample)
        by_time = "time" in words(start) or not ("index" in words(start) or counts)
    # An index is read as a time in microseconds, which leaves it as it is.
    settings = PayloadSettings(
        device=device or "@file",
        time_unit=payload.time_unit if by_time else "us",
        timezone=payload.timezone,
        date_order=payload.date_order,
        encoding=payload.encoding,
    )
    labels = Labels(defaultdict(list), defaultdict(list), by_time)
    if start and end:
        ends = _rows(path, replace(settings, time=end), may_be_empty=True)
        end_of = {line: last for line, _, last in ends}
        for line, name, first in _rows(path, replace(settings, time=start)):
            if (last := end_of.get(line, NO_END)) < first:
                raise StopError(f"{path}, line {line}: {end} is before {start}")
            labels.spans[name].append(Span(first, last))
    elif column := time or _column(names, INDEX_COLUMNS):
        for _, name, point in _rows(path, replace(settings, time=column)):
            labels.points[name].append(point)
    else:
        raise StopError(
            f"{path} needs a header that names its columns: device, and time or index"
            " for changes, or start and end for incidents"
        )
    return labels


def _rows(
    path: str, settings: PayloadSettings, *, may_be_empty: bool = False
) -> Iterator[tuple[int, str | None, int]]:
    """Each row's line, its device, and its time or index, or else NO_END."""
    for chunk in read_file(path, settings):
        readings, is_named = chunk.readings, settings.device != "@file"
        empty = () if may_be_empty else readings.records[readings.times == NO_TIME]
        problems = [(refusal.record, refusal.message) for refusal in readings.refusals]
        problems += [(record, f"{settings.time} is empty") for record in empty]
        if problems:
            record, problem = min(problems)
            raise StopError(f"{path}, line {chunk.lines[record]}: {problem}")
        lines, values = chunk.lines[readings.records].tolist(), readings.times.tolist()
        for line, name, value in zip(lines, readings.devices, values, strict=True):
            yield line, name if is_named else None, NO_END if value == NO_TIME else value


def _column(names: Sequence[str], spellings: Sequence[str]) -> str | None:
    spelt = {" ".join(words(name)): name for name in names}
    return next((spelt[spelling] for spelling in spellings if spelling in spelt), None)


@dataclass(frozen=True)
class Tally:
    """Counts that add up over devices."""

    hits: int = 0
    found: int = 0
    labelled: int = 0
    delays: tuple[int, ...] = ()  # The readings from each label that was hit to its detection.

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(*map(add, vars(self).values(), vars(other).values()))

    @property
    def precision(self) -> float | None:
        return self.hits / self.found if self.found else None

    @property
    def recall(self) -> float | None:
        return self.hits / self.labelled if self.labelled else None

    @property
    def f1(self) -> float:
        """1 where there was nothing to find and nothing was found."""
        total = self.found + self.labelled
        return 2 * self.hits / total if total else 1.0


def match(
    labelled: Sequence[int],
    found: Sequence[int],
    margin: int,
    detected: Sequence[int] | None = None,
) -> list[tuple[int, int]]:
    """As many pairs as can be made of places (in `labelled`, in `found`) at most `margin` apart.

    The lists ascend, and nothing is used twice. What was `detected` before a label is not its hit.

    >>> match([100, 200, 300], [40, 95, 104, 310], margin=10)
    [(0, 1), (2, 3)]
    >>> match([100, 200, 300], [40, 95, 104, 310], margin=10, detected=[45, 99, 120, 330])
    [(0, 2), (2, 3)]
    """
    latest = [point + margin for point in found]  # The last label that each could answer for.
    if detected is not None:
        latest = list(map(min, latest, detected))
    pairs, place = [], 0
    for label, point in enumerate(labelled):
        while place < len(found) and latest[place] < point:
            place += 1
        if place < len(found) and found[place] <= point + margin:
            pairs.append((label, place))
            place += 1
    return pairs


def match_spans(spans: Sequence[Span], opened: Sequence[int], margin: int) -> tuple[list[int], int]:
    """The delay of each span in which an incident opened, and the incidents that lie in none.

    One may open up to `margin` after the span's end. Several in one span count once.

    >>> match_spans([Span(100, 200), Span(500, 600)], [90, 110, 150, 205, 400], margin=10)
    ([10], 2)
    """
    inside = [[at for at in opened if start <= at <= end + margin] for start, end in spans]
    delays = [min(hits) - span.start for span, hits in zip(spans, inside, strict=True) if hits]
    return delays, len(set(opened).difference(*inside))


def tally(labelled: Sequence[int], found: Sequence[int], margin: int) -> Tally:
    return Tally(len(match(sorted(labelled), sorted(found), margin)), len(found), len(labelled))
