"""Make whole readings of Sparkplug's messages, by what each device's birth has declared.

A birth names every metric and gives it an alias and a type. Later messages carry only what has
moved, so each metric keeps its last value until it is sent again. `Holding` tells the two apart.
"""

import math
from collections.abc import Callable, Hashable, Iterable, Iterator, MutableMapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from swcpd_stream.errors import DeadLetterError
from swcpd_stream.monitor.clock import microseconds
from swcpd_stream.monitor.deltas import without_marks
from swcpd_stream.monitor.fleet import NEW_DEVICE_SHARE, Fleet, Memory, Stage
from swcpd_stream.monitor.holding import HeldBlock
from swcpd_stream.monitor.interface import Results
from swcpd_stream.monitor.sessions import Layout, Session, declared, feature_columns, signed
from swcpd_stream.monitor.stream import Stream, groups
from swcpd_stream.readings.batch import NO_TIME, Block, Readings, Refusal
from swcpd_stream.readings.columns import to_matrix
from swcpd_stream.readings.formats.sparkplug import Update
from swcpd_stream.readings.formats.sparkplug_metrics import Label, Metric
from swcpd_stream.readings.payload_settings import PayloadSettings

# In the readings made at once, and in those of one record. One metric of a wide device gives all.
MOST_VALUES = 1_000_000

_TOO_LARGE = f"the record's moments times the device's metrics are over {MOST_VALUES}"
_NO_MEMORY = (
    "the worker has no memory left for this device's metrics; raise max_memory or add a worker, "
    "and ask the edge node for a rebirth"
)
_DEATHS = {
    "device death": "its edge node has lost it (DDEATH)",
    "node death": "the edge node is offline, and all its devices with it (NDEATH)",
}

Message = tuple[int, Hashable, int, Update | None]  # With its record, device and time.


class Signs(NamedTuple):
    """What messages say of their devices' presence, by their positions."""

    deaths: dict[int, str]  # With the cause.
    idle: list[int]  # Of devices that have nothing to report, as an edge node often has.


@dataclass
class Resolved:
    """Readings, each at the position of the message that let it go."""

    count: int = 0  # Of the positions that it covers.
    others: list[int] = field(default_factory=list)  # Those that held no message.
    values: int = 0
    positions: list[int] = field(default_factory=list)
    times: list[int] = field(default_factory=list)
    blocks: list[Block] = field(default_factory=list)
    signs: Signs = field(default_factory=lambda: Signs({}, []))
    refusals: dict[int, DeadLetterError] = field(default_factory=dict)
    late: int = 0
    empty: int = 0


class Part(NamedTuple):
    """A stretch of a stream."""

    positions: slice
    arrived: Stream
    resolved: Stream  # With readings in place of its messages.
    signs: Signs


class Births(Stage):
    def __init__(self, fleet: Fleet) -> None:
        super().__init__(fleet)
        self._sessions, self._memory = fleet.objects("sparkplug", Session), Memory(fleet)

    def object_bytes(self) -> int:
        return sum(session.size for session in self._sessions.values())

    def resolve(self, stream: Stream, out: Results) -> Iterator[Part]:
        """The stream in parts, nearly always one. Finish each before asking for the next."""
        if (updates := out.batch.readings.updates) is None:
            yield Part(slice(None), stream, stream, Signs({}, []))
            return
        left, start = self._memory.left(NEW_DEVICE_SHARE), 0

        def may_grow(record: int, slot: Any, size: int) -> bool:
            nonlocal left
            partition, fits = self.fleet.partition(slot), size <= left
            if not partition.is_files:
                # Under a name that no device has, for it may ask for features in this record too.
                asker, log = f"{self.fleet.names[slot]} ", partition.refusals
                fits = log.decide(log.features, out.batch.offsets.item(record), asker, fits)
            left -= size * fits
            return fits

        own = updates[out.batch.readings.records.searchsorted(stream.records)]  # One a record.
        columns = stream.records, stream.slots, stream.times, own
        messages = zip(*(column.tolist() for column in columns), strict=True)
        resolver = _Resolver(self._sessions, self.fleet.settings.payload, may_grow)
        for done in resolver.resolve(messages):
            arrived = stream.take(np.arange(start, start + done.count))
            out.count("late", done.late)
            out.count("empty", done.empty)
            for position, error in done.refusals.items():
                out.refuse(int(arrived.records[position]), error.reason, str(error))
            yield Part(
                slice(start, start + done.count), arrived, _resolved(arrived, done), done.signs
            )
            start += done.count


def _resolved(arrived: Stream, done: Resolved) -> Stream:
    order = np.argsort(done.positions + done.others, kind="stable")
    stream = arrived.take(np.array(done.positions + done.others, np.intp)[order])
    made, blocks = np.flatnonzero(order < len(done.positions)), list(arrived.blocks)
    stream.times[made] = done.times
    for block in done.blocks:
        rows = made[block.rows]
        stream.block[rows], stream.row[rows] = len(blocks), np.arange(len(rows))
        blocks.append(replace(block, rows=rows))
    return replace(stream, blocks=blocks)


def resolve_all(given: Readings, payload: PayloadSettings) -> Readings:
    """The same readings as the monitor makes, for a look at a sample. It may be cut short."""
    batch = replace(given, blocks=list(map(without_marks, given.blocks)))
    if batch.updates is None:
        return batch
    columns = batch.records.tolist(), batch.devices, batch.times.tolist(), batch.updates
    done = next(_Resolver({}, payload, lambda *_: True).resolve(zip(*columns, strict=True)))
    rows = np.arange(len(batch))
    stream = _resolved(Stream.of(batch, rows, rows), done)  # Its slots are the old rows.
    blocks = [
        Block(block.names, own, block.values[stream.row[own]], block.partial)
        for number, own in groups(stream.block)
        for block in [stream.blocks[number]]
    ]
    refused = [Refusal(batch.records.item(at), e.reason, str(e)) for at, e in done.refusals.items()]
    found = replace(batch.take(stream.slots), times=stream.times, records=stream.records)
    return replace(found, blocks=blocks, updates=None, refusals=batch.refusals + refused)


class _Gathered(NamedTuple):
    """The readings of all devices with one layout. The last two are flat (readings, metrics)."""

    columns: list[int]  # The metrics that may be features.
    rows: list[int]
    values: list[float | str]
    measured: list[int]


class _Resolver:
    """Works through one batch's messages, in which each device's are in order."""

    def __init__(
        self,
        sessions: MutableMapping[Any, Session],
        payload: PayloadSettings,
        may_grow: Callable[[int, Any, int], bool],  # By record, device and bytes.
    ) -> None:
        self._sessions, self._payload, self._may_grow = sessions, payload, may_grow
        self._tolerance = microseconds(payload.join_tolerance)
        self._done, self._limit = Resolved(), 0
        self._gathered: dict[Layout, _Gathered] = {}

    def resolve(self, messages: Iterable[Message]) -> Iterator[Resolved]:
        for record, device, time, update in messages:
            if self._done.values > MOST_VALUES:
                yield self._close()
            done = self._done
            position, done.count = done.count, done.count + 1
            self._limit = done.values + MOST_VALUES
            try:
                if update is None:
                    done.others.append(position)
                elif update.kind == "data":
                    self._data(position, record, device, time, update.metrics)
                elif update.kind == "birth":
                    self._birth(position, record, device, time, update.metrics)
                else:
                    self._death(position, self._sessions.get(device), update)
            except DeadLetterError as error:
                done.refusals[position] = error
        yield self._close()

    def _birth(
        self, position: int, record: int, device: Hashable, time: int, metrics: list[Metric]
    ) -> None:
        """A birth is of one moment, and its metrics' times tell only when each last moved."""
        old = self._sessions.pop(device, None)  # Even if it fails: aliases may mean others now.
        self._release(position, old)
        new = self._keep(record, device, declared(None, metrics), old)
        new.take(metrics, time)
        new.sent = time
        if new.newest != NO_TIME and self._gathered_for(new).columns:
            new.reborn = time
        else:
            self._emit(position, time, new, new.values, new.measured)

    def _data(
        self, position: int, record: int, device: Hashable, sent: int, metrics: list[Metric]
    ) -> None:
        session = self._sessions.get(device)
        if session is None or not session.knows(metrics):
            session = self._keep(record, device, declared(session, metrics), session)
        if not metrics:
            self._release(position, session)
            self._idle(position, session)
        for time, moment in self._moments(session, sent, metrics):
            if not moment[0].is_historical:
                self._release(position, session)
                session.take(moment, time)
                self._emit(position, time, session, session.values, session.measured)
            elif time <= session.newest or not self._payload.takes_own_time:
                self._done.late += 1
            else:
                self._history(position, session, time, moment)
        session.sent = sent

    def _history(self, position: int, session: Session, time: int, moment: list[Metric]) -> None:
        """It says nothing of the other metrics at its time, and replaces no newer value."""
        if session.reborn is not None and session.reborn < time:
            self._release(position, session)
        values: dict[Label, float | str] = dict.fromkeys(session.values, math.nan)
        measured = dict.fromkeys(session.values, int(NO_TIME))
        for metric in moment:
            values[metric.label], measured[metric.label] = metric.value, time
        session.take([one for one in moment if session.measured[one.label] < time], time)
        self._emit(position, time, session, values, measured)

    def _death(self, position: int, session: Session | None, update: Update) -> None:
        self._release(position, session)
        if session is None or session.is_ended_by(update.metrics):
            self._done.empty += 1
            self._done.signs.deaths[position] = _DEATHS[update.kind]
        else:
            self._idle(position, session)

    def _moments(
        self, session: Session, sent: int, metrics: list[Metric]
    ) -> list[tuple[int, list[Metric]]]:
        """Split a message where its metrics' times lie apart, or a metric comes again.

        A live value in a new message is new, even if its own time has stood still.
        """
        stale: float = max(session.reborn or session.newest, 0) if sent > session.sent else 0
        stale = stale if self._payload.takes_own_time else math.inf
        stamps = {one.time for one in metrics}
        if len(stamps) == 1 and len({m.label for m in metrics if not m.is_historical}) == len(
            metrics
        ):
            return [(time if (time := stamps.pop()) > stale else sent, metrics)]
        past = [one.is_historical for one in metrics]
        times = [
            m.time if m.time > stale or (m.time and m.is_historical) else sent for m in metrics
        ]
        moments: list[dict[Label, int]] = []
        first = 0
        for at in sorted(range(len(times)), key=lambda at: (not past[at], times[at])):
            is_apart = past[at] != past[first] or times[at] - times[first] > self._tolerance
            if not moments or is_apart or metrics[at].label in moments[-1]:
                moments.append({})
                first = at
            moments[-1][metrics[at].label] = at
        return [
            (max(times[at] for at in one.values()), [metrics[at] for at in one.values()])
            for one in moments
        ]

    def _keep(self, record: int, device: Hashable, new: Session, old: Session | None) -> Session:
        growth = new.size - (old.size if old else 0)
        if growth > 0 and not self._may_grow(record, device, growth):
            raise DeadLetterError("too_many_features", _NO_MEMORY)
        if old:
            new.newest, new.sent, new.reborn = old.newest, old.sent, old.reborn
        self._sessions[device] = new
        return new

    def _release(self, position: int, session: Session | None) -> None:
        """The reading of a rebirth, which has waited for history."""
        if session and session.reborn is not None:
            time, session.reborn = session.reborn, None
            self._emit(position, time, session, session.values, session.measured)

    def _idle(self, position: int, session: Session) -> None:
        self._done.empty += 1
        if not self._gathered_for(session).columns:
            self._done.signs.idle.append(position)

    def _emit(
        self,
        position: int,
        time: int,
        session: Session,
        values: dict[Label, float | str],
        measured: dict[Label, int],
    ) -> None:
        done, gathered = self._done, self._gathered_for(session)
        if not gathered.columns:
            self._idle(position, session)
            return
        if done.values > self._limit:
            raise DeadLetterError("record_too_large", _TOO_LARGE)
        gathered.rows.append(len(done.positions))
        gathered.values.extend(values.values())
        gathered.measured.extend(measured.values())
        done.positions.append(position)
        done.times.append(time)
        done.values += len(values)
        session.newest = time

    def _gathered_for(self, session: Session) -> _Gathered:
        layout = tuple(session.names.values()), session.types
        if (gathered := self._gathered.get(layout)) is None:
            columns = feature_columns(layout, self._payload.text_fields)
            gathered = self._gathered[layout] = _Gathered(columns, [], [], [])
        return gathered

    def _close(self) -> Resolved:
        done, self._done = self._done, Resolved()
        done.blocks = [self._block(key, one) for key, one in self._gathered.items() if one.rows]
        self._gathered.clear()
        return done

    def _block(self, layout: Layout, gathered: _Gathered) -> Block:
        (names, types), columns = layout, gathered.columns
        names = tuple(names[at] for at in columns)
        coded = [name in self._payload.text_fields for name in names]
        cells = [gathered.values[at :: len(types)] for at in columns]
        values, _ = to_matrix(cells, coded, self._payload.decimal)
        for column, at in enumerate(columns):
            values[:, column] = signed(values[:, column], types[at])
        measured = np.array([gathered.measured[at :: len(types)] for at in columns], np.int64).T
        return HeldBlock(names, np.array(gathered.rows, np.intp), values, measured=measured)
