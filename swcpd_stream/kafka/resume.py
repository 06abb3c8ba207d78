"""Checkpoints, and the decision that rests on them: where a partition goes on, and what was lost.

A checkpoint is committed as the offset's metadata, with a copy in the state partition.
"""

from dataclasses import dataclass, field

import msgspec
from msgspec.structs import replace

from swcpd_stream.errors import StopError
from swcpd_stream.events import Notice, NoticeKind, make_notice
from swcpd_stream.kafka.cluster import Committed, Topic
from swcpd_stream.monitor.interface import Partition
from swcpd_stream.settings.model import Start

FORMAT = 1
AFRESH = "its devices warm up again"


class Checkpoint(msgspec.Struct, frozen=True, kw_only=True):
    swcpd: int = FORMAT
    offset: int  # The output of all records below this is published.
    replay_from: int  # All records below this are in saved snapshots.
    clock: tuple[int, ...] | None = None  # The partition's clock at `replay_from`.
    partitions: int  # How many the topic has.
    first_partitions: int  # How many it had when the group began.
    topic_id: str
    known_since: int | None = None  # The wall time at which it last began without devices.


class _Versioned(msgspec.Struct):
    swcpd: int


def decode_checkpoint(text: str | bytes | None) -> Checkpoint | None:
    """None for what another program wrote.

    >>> decode_checkpoint("reset by hand") is None
    True
    """
    try:
        version = msgspec.json.decode(text or "", type=_Versioned).swcpd
        if version > FORMAT:
            raise StopError(
                f"this group's checkpoints have format {version}, and this release reads only up "
                f"to {FORMAT}; run the newer release, or start another --group"
            )
        return msgspec.json.decode(text or "", type=Checkpoint)
    except (msgspec.DecodeError, UnicodeDecodeError):
        return None


@dataclass(frozen=True)
class PartitionOffsets:
    """What the cluster knows of a partition that is about to be restored."""

    committed: Committed
    first: int
    end: int
    state_end: int
    topic: Topic
    first_partitions: int  # How many the topic had when the group began.


@dataclass
class ResumePlan:
    partition: Partition
    checkpoint: Checkpoint
    keep_devices: bool
    notices: list[Notice] = field(default_factory=list)
    records_lost: int = 0

    def tell(self, kind: NoticeKind, what: str) -> "ResumePlan":
        self.notices.append(partition_notice(kind, self.partition, self.checkpoint.offset, what))
        return self


def plan_resume(
    partition: Partition, offsets: PartitionOffsets, copy: Checkpoint | None, start: Start
) -> ResumePlan:
    """`copy` is the checkpoint that the state partition holds."""
    plan = _choose(partition, offsets, copy, start)
    needed = plan.checkpoint.replay_from
    if needed < offsets.first:
        offset = max(plan.checkpoint.offset, offsets.first)
        unread = offset - plan.checkpoint.offset
        plan.checkpoint = replace(plan.checkpoint, offset=offset, replay_from=offsets.first)
        plan.records_lost += offsets.first - needed
        plan.tell(
            "records_lost",
            f"offsets {needed} to {offsets.first - 1} were deleted while still needed, {unread} of "
            "them unread; its devices go on without those readings",
        )
    return plan


def partition_notice(kind: NoticeKind, partition: Partition, offset: int, what: str) -> Notice:
    topic, number = partition
    source: dict[str, str | int] = {"topic": topic, "partition": number, "offset": offset}
    return make_notice(kind, f"partition {number} of {topic}: {what}", source=source)


def _choose(
    partition: Partition, offsets: PartitionOffsets, copy: Checkpoint | None, start: Start
) -> ResumePlan:
    offset = offsets.committed.offset
    saved = decode_checkpoint(offsets.committed.metadata)
    if saved and saved.offset != offset:
        saved = None
    known = saved or copy
    if known is None:
        return _afresh(partition, offsets, _first_offset(partition, offsets, start))
    replaced = known.topic_id and offsets.topic.id and known.topic_id != offsets.topic.id
    if replaced or known.offset > offsets.end:
        chosen = offsets.first if saved or offset is None else offset
        cause = "the topic was made anew" if replaced else f"the log lost offset {known.offset - 1}"
        return _afresh(partition, offsets, chosen).tell("restarted", f"{cause}; {AFRESH}")
    if copy is None:
        plan = _afresh(partition, offsets, known.offset)
        return plan.tell("restarted", f"its saved state is gone from the state topic; {AFRESH}")
    if saved:
        return ResumePlan(partition, saved, keep_devices=True)
    if offset is None or offset == copy.offset:
        cause = "had expired or was deleted" if offset is None else "was rewritten from outside"
        return ResumePlan(partition, copy, keep_devices=True).tell(
            "restarted",
            f"the group's offset {cause}; it goes on at offset {copy.offset} from the state "
            "topic's checkpoint, and nothing was lost",
        )
    plan, old = _afresh(partition, offsets, offset), copy.offset
    new = plan.checkpoint.offset
    repeats = ", and earlier events may be published again" if new < old else ""
    plan.tell("restarted", f"the group's offset was reset from {old} to {new}; {AFRESH}{repeats}")
    if new > old:
        plan.records_lost = new - old
        plan.tell("records_lost", f"offsets {old} to {new - 1} were skipped by an offset reset")
    return plan


def _first_offset(partition: Partition, offsets: PartitionOffsets, start: Start) -> int:
    if offsets.committed.offset is not None:
        return max(offsets.committed.offset, offsets.first)
    # A partition that was added later holds nothing from before the group began.
    is_original = partition.number < offsets.first_partitions
    return offsets.end if start == "latest" and is_original else offsets.first


def _afresh(partition: Partition, offsets: PartitionOffsets, offset: int) -> ResumePlan:
    offset = min(offset, offsets.end)
    checkpoint = Checkpoint(
        offset=offset,
        replay_from=offset,
        partitions=offsets.topic.partitions,
        first_partitions=offsets.first_partitions,
        topic_id=offsets.topic.id,
    )
    return ResumePlan(partition, checkpoint, keep_devices=False)
