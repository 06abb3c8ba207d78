"""One partition that this worker owns: how far it has come, and what it has yet to publish."""

import time
from dataclasses import dataclass, field
from enum import Enum, auto

from msgspec.structs import replace

from swcpd_stream.events import DeadLetter, Event, Notice
from swcpd_stream.kafka.checkpoint import Checkpoint
from swcpd_stream.kafka.engine import Engine
from swcpd_stream.kafka.resume import partition_notice
from swcpd_stream.kafka.state_log import Entry, StateLog
from swcpd_stream.kafka.survey import Place
from swcpd_stream.monitor.interface import Partition

Item = Event | Notice | DeadLetter
ITEM_BYTES = 2_000  # About what an event takes in memory.


class Phase(Enum):
    LOCATING = auto()  # Waiting for its offsets.
    LOADING = auto()  # Reading its snapshots.
    REPLAYING = auto()  # Reading records whose output is already published.
    RUNNING = auto()
    RETIRING = auto()  # Saving every device, to be restored anew from those snapshots.


@dataclass(eq=False)
class Claim:
    partition: Partition
    engine: Engine
    phase: Phase = Phase.LOCATING
    since: float = field(default_factory=time.monotonic)
    stirred: float = field(default_factory=time.monotonic)  # When its restore last got further.
    state: StateLog = field(default_factory=StateLog)
    snapshots_read: int = 0
    place: Place = field(init=False)  # Known from LOADING on.
    clock: tuple[int, ...] | None = None  # What the monitor was opened with.
    # Known from REPLAYING on: the checkpoint that it resumed from, then the last one handed over.
    checkpoint: Checkpoint = field(init=False)
    position: int = 0  # The next offset to read.
    # To be committed:
    items: list[Item] = field(default_factory=list)
    item_bytes: int = 0
    entries: list[Entry] = field(default_factory=list)
    arrived: float | None = None  # When the record of its oldest item did.
    records: int = 0
    # The pace of snapshots:
    saves_owed: float = 0.0
    most_unsaved: int = 0  # Since it last had none.

    @property
    def is_reading(self) -> bool:
        return self.phase in (Phase.REPLAYING, Phase.RUNNING)

    @property
    def may_commit(self) -> bool:
        return self.phase in (Phase.RUNNING, Phase.RETIRING)

    @property
    def unsaved(self) -> int:
        return self.engine.monitor.unsaved(self.partition)

    @property
    def has_news(self) -> bool:
        return bool(self.items or self.entries) or self.position != self.checkpoint.offset

    @property
    def is_due_to_save(self) -> bool:
        return self.saves_owed >= 1 or (self.phase is Phase.RETIRING and self.unsaved > 0)

    def add(self, item: Item) -> None:
        self.items.append(item)
        self.item_bytes += ITEM_BYTES + (len(item.value or "") if type(item) is DeadLetter else 0)

    def note_partitions(self, count: int) -> None:
        """More partitions spread the devices differently."""
        known = self.checkpoint.partitions
        if count > known:
            self.checkpoint = replace(self.checkpoint, partitions=count)
            what = (
                f"the topic grew from {known} to {count} partitions; "
                "devices that moved to another one warm up again there"
            )
            self.add(partition_notice("restarted", self.partition, self.checkpoint.offset, what))
