"""The worker's jobs, and the engine that watches devices."""

import time
from bisect import bisect_right
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import astuple
from itertools import accumulate, chain

import numpy as np
import structlog

from swcpd_stream.events import Message, Receipt, Source, Status, make_dead_letter
from swcpd_stream.kafka.cloudevents import Item
from swcpd_stream.kafka.engine import Job, PartitionRecords, Produced
from swcpd_stream.kafka.peers import PeerEngine, Reporter
from swcpd_stream.kafka.reader import Contents
from swcpd_stream.kafka.registry import schema_lookup
from swcpd_stream.monitor.interface import Batch, Partition
from swcpd_stream.monitor.monitor import Monitor
from swcpd_stream.readings.batch import Readings, Records
from swcpd_stream.readings.decoder import Decoder
from swcpd_stream.settings.mismatches import rekey_command
from swcpd_stream.settings.model import KafkaSettings, Settings

SAMPLED_DEVICES = 1000  # That are remembered, to see how a topic is keyed.
SAMPLED_READINGS = 2000  # That are looked at, in each partition's part of a batch.
SAMPLED_BATCHES = 50  # After so many, only one in so many is looked at.


log = structlog.get_logger()


def jobs_of(settings: Settings) -> list[Job]:
    """The first watches the devices."""
    kafka = settings.kafka
    jobs = [Job(kafka.input_topic, DeviceEngine)]
    if settings.has_peers:
        jobs.append(Job(tuple(map(kafka.peers, kafka.input_topic)), PeerEngine, is_internal=True))
    return jobs


class DeviceEngine(Monitor):
    """A monitor that takes records as Kafka has them."""

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings, clock=time.monotonic)
        self._decoder = Decoder(settings.payload, schema_lookup(settings.kafka))
        self._key_check = KeyCheck(settings.kafka)
        self._reporter = Reporter(settings) if settings.has_peers else None
        self._last_record: dict[Partition, float] = {}

    def consume(self, spans: Sequence[PartitionRecords]) -> Produced:
        offsets = np.concatenate([span.offsets for span in spans])
        counts = [(span.partition, len(span.offsets)) for span in spans]
        ends = list(accumulate(count for _, count in counts))

        def source(record: int) -> Source:
            topic, number = counts[bisect_right(ends, record)][0]
            return {"topic": topic, "partition": number, "offset": int(offsets[record])}

        self._last_record |= {span.partition: time.monotonic() for span in spans}
        records = Contents.joined([span.contents for span in spans]).records()
        batch = Batch(self._decoder.decode(records), counts, offsets, source, records.times)
        self._key_check.look(counts, records, batch.readings)
        output = self.process(batch)
        dead_letters = (
            make_dead_letter(reason, text, records.values[at], source(at), records.key(at))
            for at, reason, text in map(astuple, output.refusals)
        )
        findings = output.events, output.incidents, output.notices, dead_letters
        found: Iterable[Message | Receipt | Status] = chain(
            *findings, output.receipts, output.statuses
        )
        items: dict[Partition, list[Item]] = {partition: [] for partition, _ in counts}

        def owned(source: Source | None) -> list[Item]:
            """An item is committed with the offset of the record that caused it."""
            if source is None:
                return items[spans[0].partition]
            return items.setdefault(Partition(str(source["topic"]), int(source["partition"])), [])

        for item in found:
            owned(item.source).append(item)
        if self._reporter:
            for told in output.summaries:
                owned(told.source).extend(self._reporter.tell(told))
            for span in spans:
                items[span.partition] += self._progress(span.partition, None)
        return Produced(items, output)

    def tick(self, partition: Partition, is_at_end: bool) -> list[Item]:
        """Where no record moves a partition's clock, the wall clock tells of silence."""
        if not is_at_end:
            return self._progress(partition, None)
        seconds = time.monotonic() - self._last_record.setdefault(partition, time.monotonic())
        source: Source = {"topic": partition.topic, "partition": partition.number}
        return [*self.idle(partition, seconds, source), *self._progress(partition, seconds)]

    def close(self, partition: Partition) -> None:
        self._last_record.pop(partition, None)
        super().close(partition)
        if self._reporter:
            self._reporter.forget(partition)

    def note_partitions(self, counts: Mapping[str, int]) -> None:
        if self._reporter:
            self._reporter.counts = counts

    def _progress(self, partition: Partition, idle_seconds: float | None) -> list[Item]:
        if not self._reporter:
            return []
        return self._reporter.progress(partition, self.complete_step(partition), idle_seconds)


class KeyCheck:
    """Warns, once a topic, if a few sampled devices show that it is not keyed by device.

    A device that moves with the same key is no sign, for added partitions cause that.
    """

    def __init__(self, kafka: KafkaSettings) -> None:
        self._kafka, self._batches = kafka, 0
        self._seen: dict[tuple[str, str], tuple[int, bytes | None]] = {}
        self._warned: set[str] = set()

    def look(
        self, counts: Sequence[tuple[Partition, int]], records: Records, readings: Readings
    ) -> None:
        self._batches += 1
        if self._batches > SAMPLED_BATCHES and self._batches % SAMPLED_BATCHES:
            return
        bounds = np.searchsorted(readings.records, np.cumsum([0, *(n for _, n in counts)])).tolist()
        for (partition, _), start, end in zip(counts, bounds, bounds[1:], strict=False):
            if partition.topic not in self._warned:
                rows = range(start, min(end, start + SAMPLED_READINGS))
                sample = {readings.devices[row]: int(readings.records[row]) for row in rows}
                self._look_at(partition, sample, records)

    def _look_at(self, partition: Partition, sample: dict[str, int], records: Records) -> None:
        topic, number = partition
        for device, record in sample.items():
            if (topic, device) not in self._seen and len(self._seen) >= SAMPLED_DEVICES:
                continue
            key = records.key(record)
            first_number, first_key = self._seen.setdefault((topic, device), (number, key))
            if key is None and (number or first_number):
                self._warn(topic, "has several partitions, and records without a key")
                return
            if number != first_number and key != first_key:
                self._warn(topic, f"has keys that put device {device} on several partitions")
                return

    def _warn(self, topic: str, cause: str) -> None:
        self._warned.add(topic)
        log.warning(
            "topic_not_keyed_by_device",
            message=f"topic {topic} {cause}. Each partition watches the readings that it gets of a "
            f"device on its own, so events repeat or come late. Key it by device, or run this "
            f"command with your settings and watch {topic}.keyed instead",
            command=rekey_command(self._kafka, topic),
        )
