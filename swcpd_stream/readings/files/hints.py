"""Warn where a file seems to hold more devices or readings than were found in it."""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import suppress

from swcpd_stream.errors import DeadLetterError
from swcpd_stream.readings.batch import Readings
from swcpd_stream.readings.documents import DocumentReader
from swcpd_stream.readings.plans import Plans
from swcpd_stream.readings.selection import why_left_out
from swcpd_stream.readings.settings import PayloadSettings
from swcpd_stream.readings.values import as_number

MOST_READINGS = 400
FEW_READINGS, MANY_NUMBERS = 3, 200


def one_device_remark(labels: Mapping[str, Sequence[Hashable]]) -> Iterator[str]:
    """For the first of these fields whose values recur."""
    for name, values in labels.items():
        if 1 < len(set(values)) <= len(values) / 2:
            yield f"is read as one device; if {name} tells devices apart, set --device to it"
            return


def unfolded_remark(readings: Readings) -> Iterator[str]:
    """For a whole history in a nesting that is not known, and so passes for one wide reading."""
    names = max((block.names for block in readings.blocks), key=len, default=())
    if len(readings) <= FEW_READINGS and len(names) >= MANY_NUMBERS:
        yield (
            f"gives one reading of {len(names):,} numbers, such as {names[-1]}; if they are a "
            "history, export it as CSV or as one JSON object a reading"
        )


def labels_in(records: Sequence[bytes], settings: PayloadSettings) -> dict[str, list[Hashable]]:
    """The text and the identifiers of the first readings, by path. Identifiers come first."""
    plans, labels, readings = Plans(settings), defaultdict(list), 0
    reader = DocumentReader(settings, plans)
    for record in records[:MOST_READINGS]:
        with suppress(DeadLetterError):
            for document in reader.read(record)[: MOST_READINGS - readings]:
                readings += 1
                for path in plans.of(document).roles().values:
                    if as_number(document.leaves[path]) is None or _is_identifier(path):
                        labels[path].append(document.leaves[path])
        if readings >= MOST_READINGS:
            break
    return dict(sorted(labels.items(), key=lambda item: not _is_identifier(item[0])))


def _is_identifier(path: str) -> bool:
    return why_left_out(path) == "an identifier"
