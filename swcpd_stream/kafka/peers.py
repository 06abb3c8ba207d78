"""The peers topic: the devices' job writes summaries to it, and a second job compares them.

The input is keyed by device, so a cohort is spread over all workers. Here it has one partition.
"""

import time
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import msgspec
import numpy as np
import structlog

from swcpd_stream.events import Incident, Mark, make_notice
from swcpd_stream.kafka.cloudevents import Item, Outgoing
from swcpd_stream.kafka.engine import PartitionRecords, Produced
from swcpd_stream.monitor import snapshot
from swcpd_stream.monitor.clock import SECOND, microseconds
from swcpd_stream.monitor.interface import Census, Entry, Partition, ReplayPoint, Restored
from swcpd_stream.monitor.stream import groups
from swcpd_stream.monitor.summaries import Summaries, Word
from swcpd_stream.monitor.summarising import PATIENCE
from swcpd_stream.peers.overview import names_of, overviews
from swcpd_stream.peers.shard import Progress, Shard, StoredShard
from swcpd_stream.settings.model import Settings

Told = Summaries | Word | Progress

KEY = b"cohorts"  # Of a shard's snapshot.
RECORD_BYTES = 400_000
OVERVIEWS_A_TICK = 25
BEHIND_SECONDS = 300.0  # Between overviews, while it is catching up.

log = structlog.get_logger()


def _pack(array: Any) -> object:
    return array.dtype.str, array.shape, array.tobytes()


def _unpack(_: type, packed: Any) -> object:
    dtype, shape, data = packed
    return np.frombuffer(data, dtype).reshape(shape)


encode = msgspec.msgpack.Encoder(enc_hook=_pack).encode
decode = msgspec.msgpack.Decoder(Told, dec_hook=_unpack).decode


class Reporter:
    """Turns what the devices' job knows into records of the peers topics."""

    def __init__(self, settings: Settings) -> None:
        self.counts: Mapping[str, int] = {}  # Partitions, by topic.
        self._kafka, self._length = settings.kafka, microseconds(settings.fleet.peer_step)
        self._said: dict[Partition, int | None] = {}

    def tell(self, told: Summaries | Word) -> Iterator[Outgoing]:
        assert told.source is not None
        topic = self._kafka.peers(str(told.source["topic"]))
        if not (count := self.counts.get(topic)):
            return
        if isinstance(told, Word):
            yield Outgoing(topic, None, encode(told), zlib.crc32(told.cohort.encode()) % count)
            return
        shards = {name: zlib.crc32(name.encode()) % count for name in set(told.cohorts)}
        for shard, chosen in groups(np.array([shards[name] for name in told.cohorts])):
            for value in _pieces(told.take(chosen)):
                yield Outgoing(topic, None, value, shard)

    def progress(
        self, partition: Partition, complete: int | None, idle: float | None
    ) -> list[Item]:
        """To every shard. idle: the seconds since its last record, if it has none left to read.

        One that is empty, or has long had no record, must hold up no cohort, and keeps saying so.
        """
        if idle is not None and (complete is None or idle > PATIENCE * self._length / SECOND):
            complete = None
        elif complete in (None, self._said.get(partition)):
            return []
        self._said[partition], topic = complete, self._kafka.peers(partition.topic)
        progress = Progress(partition.number, self.counts[partition.topic], self._length, complete)
        return [
            Outgoing(topic, None, encode(progress), n) for n in range(self.counts.get(topic, 0))
        ]

    def forget(self, partition: Partition) -> None:
        self._said.pop(partition, None)


def _pieces(summaries: Summaries) -> Iterator[bytes]:
    value, count = encode(summaries), len(summaries.devices)
    if len(value) <= RECORD_BYTES or count == 1:
        yield value
    else:
        for half in np.array_split(np.arange(count), 2):
            yield from _pieces(summaries.take(half))


@dataclass
class _Held:
    """A shard, and how far it is saved and shown."""

    shard: Shard
    snapshot: bytes | None = None  # The newest that a restore has met.
    saved: int = -1  # The offset of the last record that its snapshot includes.
    replay_from: int | None = None
    shown: set[str] = field(default_factory=set)
    shown_step: int | None = None
    shown_at: float = field(default_factory=time.monotonic)
    to_show: list[str] = field(default_factory=list)


class PeerEngine:
    """Each partition is a shard, which is saved whole, for a step changes all of it at once."""

    def __init__(self, settings: Settings) -> None:
        kafka, fleet = settings.kafka, settings.fleet
        self._length, self._life = map(microseconds, (fleet.peer_step, fleet.expire_after))
        self._inputs = {kafka.peers(topic): topic for topic in kafka.input_topic}
        self._held: dict[Partition, _Held] = {}

    def consume(self, spans: Sequence[PartitionRecords]) -> Produced:
        items: dict[Partition, list[Item]] = {}
        for partition, contents, offsets in spans:
            held, found = self._held[partition], items.setdefault(partition, [])
            if held.replay_from is None:
                held.replay_from = int(offsets[0])
            for value, offset in zip(contents.values, offsets.tolist(), strict=True):
                try:
                    told = decode(value := value or b"")
                except (msgspec.DecodeError, ValueError, TypeError) as error:
                    log.warning("peers_record_skipped", offset=offset, cause=str(error)[:200])
                else:
                    found += held.shard.take(offset, len(value), told)
            found += held.shard.steps.cohorts.receipts
            held.shard.steps.cohorts.receipts.clear()
        return Produced(items)

    def tick(self, partition: Partition, is_at_end: bool) -> list[Item]:
        """Some cohorts' overviews, so that all are renewed after each step."""
        held = self._held[partition]
        shard, cohorts = held.shard, held.shard.steps.cohorts
        is_due = is_at_end or time.monotonic() - held.shown_at > BEHIND_SECONDS
        if is_due and not held.to_show and cohorts.step != held.shown_step:
            names = names_of(cohorts)
            held.to_show, held.shown = sorted(held.shown | names), names
            held.shown_step, held.shown_at = cohorts.step, time.monotonic()
            if shard.late:
                message = "these came too long after their peers', and were not compared"
                log.warning("peer_summaries_late", summaries=shard.late, message=message)
                shard.late = 0
        now, held.to_show = held.to_show[:OVERVIEWS_A_TICK], held.to_show[OVERVIEWS_A_TICK:]
        return [*overviews(cohorts, set(now), self._inputs[partition.topic])] if now else []

    def open(self, partition: Partition, clock: Iterable[int] | None = None) -> None:
        self._held[partition] = _Held(Shard(self._length, self._life))

    def close(self, partition: Partition) -> None:
        self._held.pop(partition, None)

    def restore(self, partition: Partition, snapshots: Iterable[Entry]) -> None:
        for key, value in snapshots:
            if key == KEY:
                self._held[partition].snapshot = value

    def restored(self, partition: Partition) -> Restored:
        held = self._held[partition]
        try:
            self._load(held)
        except snapshot.CorruptSnapshotError as error:
            summary = f"the snapshot of {partition.topic} is corrupt: {error}, so peers learn anew"
            notice = make_notice("restarted", summary, salt=zlib.crc32(held.snapshot or b""))
            return Restored([notice], [(KEY, None)])
        finally:
            held.snapshot = None
        if held.shard.steps.cohorts.length == self._length:
            return Restored([], [])
        return Restored([*self.lose_all(partition)], [(KEY, None)])  # `peer_step` has changed.

    def lose_all(self, partition: Partition) -> list[Incident]:
        held = self._held[partition]
        self.open(partition)
        with suppress(snapshot.CorruptSnapshotError):
            self._load(held)
        return held.shard.steps.cohorts.lose_all()

    def unsaved(self, partition: Partition) -> int:
        held = self._held[partition]
        return int(held.shard.offset > held.saved)

    def save(self, partition: Partition, limit: int, max_bytes: int) -> list[Entry]:
        if not (limit and self.unsaved(partition)):
            return []
        held = self._held[partition]
        stored = held.shard.store()
        held.saved, held.replay_from = stored.offset, stored.replay_from
        return [(KEY, snapshot.encode(snapshot.Header((), b"", {}), [memoryview(encode(stored))]))]

    def replay_point(self, partition: Partition) -> ReplayPoint:
        return ReplayPoint(self._held[partition].replay_from, ())

    def pins(self, partition: Partition) -> list[Entry]:
        return []

    def give(self, marks: Iterable[Mark]) -> None:
        """They come with the summaries, at the place where they applied to the device."""

    def note_partitions(self, counts: Mapping[str, int]) -> None:
        """Each partition of the input says how many there are."""

    def census(self) -> Census:
        """It names all its open incidents."""
        shards = (held.shard.steps.cohorts for held in self._held.values())
        worst = [one.in_brief() for cohorts in shards for one in cohorts.incidents.values()]
        return Census([], {}, 0.0, worst)

    def _load(self, held: _Held) -> None:
        if held.snapshot:
            stored = snapshot.unpack_object(snapshot.unwrap(held.snapshot).arrays, StoredShard)
            held.shard.load(stored)
            held.saved, held.replay_from = stored.offset, stored.replay_from
