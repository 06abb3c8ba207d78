"""Join tags, which arrive one a record, into readings by device and time."""

import zlib
from functools import lru_cache
from itertools import islice

import numpy as np
from msgspec import Struct

from swcpd_stream.detection.table import Column
from swcpd_stream.monitor.clock import JUMP, LEAP, microseconds
from swcpd_stream.monitor.fleet import Fleet, Stage
from swcpd_stream.monitor.interface import Results
from swcpd_stream.monitor.ordering import INTERVALS
from swcpd_stream.monitor.stream import LooseReading, Mask, Runs, Stream
from swcpd_stream.readings.batch import NO_TIME

# If a device's first so many tags all have the same fields, each is a whole reading, as most of
# Telegraf's are. They wait for nothing from then on, until other fields come.
ALIKE_TAGS = 32
UNSEEN, VARIED = 0, -1  # In place of a code for a device's only fields.
MOST_OPEN = 4  # One tag may lag this many readings behind the others. Past that it is missing.


class OpenReading(Struct, array_like=True):
    """A reading that is still collecting tags."""

    time: int
    own_time: bool
    values: dict[str, float]
    times: dict[str, int]


class Joining(Struct, array_like=True):
    """A device's half-joined readings."""

    open: list[OpenReading]  # Oldest first.
    expected: list[str]  # The tags that make a reading complete.
    closed_time: int
    tags: int = 0  # How many it has taken, while all have had the same fields.


class TagJoiner(Stage):
    def __init__(self, fleet: Fleet) -> None:
        # A code for the fields that all of a device's tags have had.
        super().__init__(fleet, only_fields=Column("<i8"))
        self._joining = fleet.objects("joining", Joining)
        self._tolerance = microseconds(fleet.settings.payload.join_tolerance)
        self._most_tags = fleet.settings.fleet.max_features

    def join(self, stream: Stream, out: Results) -> Stream:
        """A joined reading takes the place of the record that closed it."""
        if not len(stream) or not (self._joining or any(one.partial for one in stream.blocks)):
            return stream
        blocks, only_fields = stream.blocks, self.state["only_fields"]
        codes = [_code(block.names) for block in blocks]
        partial = np.array([block.partial for block in blocks])[stream.block]
        is_other = np.array(codes)[stream.block] != only_fields[stream.slots]
        tags = self._tags(stream, partial & is_other)
        if not tags.any():
            return stream
        lone = [block.names[0] if len(block.names) == 1 else None for block in blocks]
        firsts = [b.values[:, 0] if b.names else np.empty(len(b.values)) for b in blocks]
        at = np.cumsum([0, *map(len, firsts)])[stream.block] + stream.row
        columns = (
            stream.times,
            stream.own_time,
            stream.block,
            stream.row,
            np.concatenate(firsts)[at],
        )
        rows = zip(np.flatnonzero(tags).tolist(), *(c[tags].tolist() for c in columns), strict=True)
        closed: list[tuple[int, LooseReading]] = []
        runs, near, joined = Runs(stream.slots[tags]), min(self._tolerance, LEAP), 0
        most = self._most_tags
        for slot, count in zip(runs.slots.tolist(), runs.counts.tolist(), strict=True):
            joining, known = self._joining.pop(slot, None), only_fields.item(slot)
            only = None  # The one open reading, of a device whose tags vary.
            for position, time, own, number, row, value in islice(rows, count):
                # Most tags take this short cut to what `_take` would do.
                if only and (name := lone[number]) and -near <= time - only.time <= near:
                    values = only.values
                    if name not in values and len(values) < most:
                        values[name], only.times[name] = value, time
                        joined += 1
                        continue
                block, code = blocks[number], codes[number]
                if joining is None:
                    if known == code or not block.partial:
                        tags[position] = False
                        continue
                    joining = Joining([], [], NO_TIME)
                if known not in (code, VARIED):
                    known = only_fields[slot] = code if known == UNSEEN else VARIED
                tag = dict(zip(block.names, block.values[row].tolist(), strict=True))
                done = self._take(joining, tag, time, own, out)
                only = joining.open[0] if known == VARIED and len(joining.open) == 1 else None
                joining.tags = joining.tags + 1 if known == code else 0
                if joining.tags >= ALIKE_TAGS:
                    done, joining = done + _close_all(joining), None
                closed += [(position, reading) for reading in done]
            if joining is not None:
                self._joining[slot] = joining
        out.count("joined", joined)
        return stream.edited(tags, closed)

    def _tags(self, stream: Stream, partial: Mask) -> Mask:
        """Once a device has sent a tag, its whole readings queue too, or they would overtake."""
        began = np.fromiter(map(self._joining.__contains__, stream.runs.slots.tolist()), bool)
        tags: Mask = stream.runs.spread(began) | (stream.runs.latest(partial) >= 0)
        return tags

    def _take(
        self, joining: Joining, tag: dict[str, float], time: int, own: bool, out: Results
    ) -> list[LooseReading]:
        """The rule for one tag. Returns the readings that it closes."""
        closed = []
        if joining.open and abs(time - joining.open[-1].time) > JUMP:
            closed = _close_all(joining)
            joining.closed_time = NO_TIME
        while own and _is_stamped_ahead(joining, time, self._tolerance):
            joining.open.pop()
            out.count("bad_clock")
        out.count(_add(joining, tag, time, own, self._tolerance, self._most_tags))
        while _oldest_is_done(joining):
            closed.append(_close(joining))
        return closed


@lru_cache(maxsize=1024)
def _code(names: tuple[str, ...]) -> int:
    return 1 + zlib.crc32("\0".join(sorted(names)).encode(errors="replace"))


def _is_stamped_ahead(joining: Joining, time: int, tolerance: int) -> bool:
    """Whether a tag goes on from the last closed reading, far behind the newest open one."""
    if not joining.open or joining.closed_time == NO_TIME:
        return False
    step = time - joining.closed_time
    return step > tolerance and joining.open[-1].time - time > max(LEAP, INTERVALS * step)


def _add(
    joining: Joining, tag: dict[str, float], time: int, own: bool, tolerance: int, most_tags: int
) -> str:
    """Put a tag in the nearest reading that can take it. Returns the outcome."""
    nearest = None
    for reading in reversed(joining.open):
        if not reading.values.keys().isdisjoint(tag):
            if own and _holds(reading, tag, time):
                return "duplicate"
            break  # Values of one tag keep their order, so no older reading can take this one.
        distance = abs(time - reading.time)
        has_room = len(reading.values) < most_tags
        if distance <= tolerance and has_room:
            nearest, tolerance = reading, distance
    if nearest is None:
        if (
            own
            and joining.open
            and time < min(joining.open[-1].time, joining.closed_time + tolerance)
        ):
            # Wait for this tag from now on: it may simply travel slower than the others.
            joining.expected = list({**dict.fromkeys(joining.expected), **tag})[:most_tags]
            return "late"
        nearest = OpenReading(time, own, {}, {})
        joining.open.append(nearest)
        if own:
            joining.open.sort(key=lambda reading: reading.time)
    nearest.values |= tag
    nearest.times |= dict.fromkeys(tag, time)
    return "joined"


def _holds(reading: OpenReading, tag: dict[str, float], time: int) -> bool:
    # Comparing the text makes NaN equal to NaN.
    return all(
        reading.times.get(name) == time and repr(reading.values[name]) == repr(value)
        for name, value in tag.items()
    )


def _oldest_is_done(joining: Joining) -> bool:
    if len(joining.open) < 2:
        return False  # A tag that was never seen before may still come.
    oldest = joining.open[0].values
    return len(joining.open) > MOST_OPEN or all(name in oldest for name in joining.expected)


def _close_all(joining: Joining) -> list[LooseReading]:
    return [_close(joining) for _ in range(len(joining.open))]


def _close(joining: Joining) -> LooseReading:
    reading = joining.open.pop(0)
    joining.expected, joining.closed_time = list(reading.values), reading.time
    return LooseReading(reading.time, reading.own_time, reading.values)
