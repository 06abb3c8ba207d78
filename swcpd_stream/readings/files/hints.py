"""Warn where a file seems to hold more devices, readings or features than were found in it."""

from collections import defaultdict
from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from itertools import accumulate, islice

from swcpd_stream.readings.batch import Readings, Records
from swcpd_stream.readings.decoder import Decoder
from swcpd_stream.readings.documents import Leaves
from swcpd_stream.readings.files.source import Source
from swcpd_stream.readings.numbers import MEASURE, as_number
from swcpd_stream.readings.payload_settings import PayloadSettings
from swcpd_stream.readings.quality import is_bad
from swcpd_stream.readings.roles import Roles
from swcpd_stream.readings.selection import why_left_out
from swcpd_stream.text import listed

MOST_READINGS, MOST_BYTES = 400, 2**18
FEWEST_MEASURES = 8  # Distinct ones: a version or a model's name has fewer.
FEW_READINGS, MANY_NUMBERS = 3, 200

Sample = list[tuple[Leaves, Roles]]  # One for each reading.


def warnings_on_records(
    records: Sequence[bytes], readings: Readings, settings: PayloadSettings, source: Source
) -> Iterator[str]:
    """From a file's first records, and the readings that they gave."""
    sample = _first_readings(records, settings)
    labels = _labels_in(sample, settings)
    if settings.device is None and readings.devices[:1] == [source.device]:
        yield from one_device_warning(labels)
    yield from _measure_warning(labels)
    yield from all_flagged_warning(_flags_in(sample, settings))
    if not source.live:
        yield from _unfolded_warning(readings)


def one_device_warning(labels: Mapping[str, Sequence[Hashable]]) -> Iterator[str]:
    """For the first of these fields whose values recur."""
    for name, values in labels.items():
        if 1 < len(set(values)) <= len(values) / 2:
            yield f"is read as one device; if {name} tells devices apart, set --device to it"
            return


def all_flagged_warning(bad: Mapping[str, Collection[bool]]) -> Iterator[str]:
    """For values whose qualities may be on another scale than OPC's. `bad` is by path and row."""
    if paths := [path for path, rows in bad.items() if len(rows) > FEW_READINGS and all(rows)]:
        yield (
            f"begins with nothing but bad values in {listed(paths, 5)}; "
            "if their quality means good, set --good-quality"
        )


def _flags_in(sample: Sample, settings: PayloadSettings) -> dict[str, list[bool]]:
    bad = defaultdict(list)
    for leaves, roles in sample:
        found = {
            path
            for flag, scale, covers in roles.qualities
            if is_bad(leaves[flag], scale, settings)
            for path in covers
        }
        for path in roles.values:
            bad[path].append(path in found)
    return bad


def _measure_warning(labels: Mapping[str, Sequence[Hashable]]) -> Iterator[str]:
    """For the first of these fields whose text is a number in all but its spelling."""
    for name, values in labels.items():
        texts = [text for text in values if type(text) is str and MEASURE.fullmatch(text)]
        varied = len(set(texts)) >= FEWEST_MEASURES and 2 * len(texts) > len(values)
        if varied and not why_left_out(name):
            comma = any(as_number(text, ",") is not None for text in texts)
            advice = '; set --decimal to "," if that is its decimal mark' if comma else ""
            yield f"has text such as {texts[0]!r} in {name}, which is not watched{advice}"
            return


def _unfolded_warning(readings: Readings) -> Iterator[str]:
    """For a whole history in a nesting that is not known, and so passes for one wide reading."""
    names = max((block.names for block in readings.blocks), key=len, default=())
    if len(readings) <= FEW_READINGS and len(names) >= MANY_NUMBERS:
        yield (
            f"gives one reading of {len(names):,} numbers, such as {names[-1]}; if they are a "
            "history, export it as CSV or as one JSON object a reading"
        )


def _first_readings(records: Sequence[bytes], settings: PayloadSettings) -> Sample:
    sizes = accumulate(map(len, records[: MOST_READINGS - 1]))
    first = Records(records[: 1 + sum(size < MOST_BYTES for size in sizes)])
    sent = islice(Decoder(settings).as_sent(first), MOST_READINGS)
    return [(one.leaves, one.roles) for one in sent if one.roles]


def _labels_in(sample: Sample, settings: PayloadSettings) -> dict[str, list[Hashable]]:
    """The text and the identifiers, by path. Identifiers come first."""
    labels = defaultdict(list)
    for leaves, roles in sample:
        for path in roles.values:
            if as_number(leaves[path], settings.decimal) is None or _is_identifier(path):
                labels[path].append(leaves[path])
    return dict(sorted(labels.items(), key=lambda item: not _is_identifier(item[0])))


def _is_identifier(path: str) -> bool:
    return why_left_out(path) == "an identifier"
