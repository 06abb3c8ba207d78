"""Gather one commit from the partitions: their output, due snapshots and offsets."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, field

from confluent_kafka import TopicPartition
from msgspec.structs import replace

from swcpd_stream.kafka.checkpoint import encode_checkpoint
from swcpd_stream.kafka.claim import Claim, Item, Phase
from swcpd_stream.kafka.delivery import Parcel
from swcpd_stream.kafka.messages import Outgoing, to_message
from swcpd_stream.kafka.state_log import Entry, checkpoint_entry
from swcpd_stream.settings.model import KafkaSettings

SNAPSHOT_BYTES = 8 * 2**20  # In one commit, so that it stays short.
# Under load, devices are saved sooner than `snapshot_every` asks. A replay then takes about this
# many records a device, which keeps a restore within seconds.
RECORDS_PER_SNAPSHOT = 200
KEY_SHARE = 0.1  # Of a message: room for the key and the framing beside a piece of a snapshot.


@dataclass
class Commit:
    """The claims forget what goes in here, so if it fails they must be restored."""

    kafka: KafkaSettings
    message_bytes: int
    began: float = field(default_factory=time.monotonic)
    arrived: float | None = None  # When the record of its oldest item did.
    claims: list[Claim] = field(default_factory=list)
    items: list[Item] = field(default_factory=list)
    snapshots: int = 0
    snapshot_bytes: int = 0
    _state: list[Outgoing] = field(default_factory=list)

    def gather(self, claims: Sequence[Claim], save_all: bool) -> None:
        # Whoever is furthest behind goes first, for the room may not last.
        for claim in sorted(claims, key=lambda claim: -claim.saves_owed):
            saved = self._save(claim, save_all or claim.phase is Phase.RETIRING)
            if saved or claim.has_news:
                self._take(claim, saved)

    def parcel(self, voucher: object) -> Parcel:
        offsets = [
            TopicPartition(
                *c.partition, c.checkpoint.offset, encode_checkpoint(c.checkpoint).decode()
            )
            for c in self.claims
        ]
        return Parcel(
            output=(to_message(item, self.kafka, self.message_bytes) for item in self.items),
            snapshots=self._state,
            checkpoints=[self._address(c, checkpoint_entry(c.checkpoint)) for c in self.claims],
            offsets=offsets,
            voucher=voucher,
        )

    def _save(self, claim: Claim, everything: bool) -> list[Entry]:
        count = claim.unsaved if everything else int(claim.saves_owed)
        room = SNAPSHOT_BYTES - self.snapshot_bytes
        if count < 1 or room <= 0:
            return []
        saved = claim.engine.monitor.save(claim.partition, count, room)
        claim.saves_owed = max(claim.saves_owed - len(saved), 0.0)
        self.snapshots += len(saved)
        self.snapshot_bytes += sum(len(snapshot or b"") for _, snapshot in saved)
        return saved

    def _take(self, claim: Claim, saved: list[Entry]) -> None:
        piece_bytes = int(self.message_bytes * (1 - KEY_SHARE))
        entries = claim.state.write([*claim.entries, *saved], piece_bytes)
        self._state += [self._address(claim, entry) for entry in entries]
        self.items += claim.items
        self.claims.append(claim)
        if claim.arrived:
            self.arrived = min(claim.arrived, self.arrived or claim.arrived)
        replay_from, clock = claim.engine.monitor.replay_point(claim.partition)
        claim.checkpoint = replace(
            claim.checkpoint,
            offset=claim.position,
            replay_from=claim.position if replay_from is None else replay_from,
            clock=clock,
        )
        claim.items, claim.item_bytes, claim.entries, claim.arrived = [], 0, [], None

    def _address(self, claim: Claim, entry: Entry) -> Outgoing:
        return Outgoing(self.kafka.state(claim.partition.topic), *entry, claim.partition.number)


def pace_snapshots(claim: Claim, cycles: float) -> None:
    """Spread snapshots evenly: `cycles` is the time gone by, as a share of `snapshot_every`."""
    unsaved = claim.unsaved
    # Pacing by the peak lets a partition that has gone idle finish within one cycle.
    claim.most_unsaved = max(claim.most_unsaved, unsaved) if unsaved else 0
    due = max(claim.most_unsaved * cycles, claim.records / RECORDS_PER_SNAPSHOT)
    claim.saves_owed = min(claim.saves_owed + due, unsaved)
    claim.records = 0
