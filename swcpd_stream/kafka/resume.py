"""Decide where a partition goes on, and say what was lost on the way."""

from dataclasses import dataclass, field

from msgspec.structs import replace

from swcpd_stream.events import Notice, NoticeKind, make_notice
from swcpd_stream.kafka.checkpoint import Checkpoint, decode_checkpoint
from swcpd_stream.kafka.survey import Place
from swcpd_stream.monitor.interface import Partition
from swcpd_stream.settings.model import Start

AFRESH = "its devices warm up again"


@dataclass
class Plan:
    partition: Partition
    checkpoint: Checkpoint
    keep_devices: bool
    notices: list[Notice] = field(default_factory=list)
    records_lost: int = 0

    def tell(self, kind: NoticeKind, what: str) -> "Plan":
        self.notices.append(partition_notice(kind, self.partition, self.checkpoint.offset, what))
        return self


def plan_resume(partition: Partition, place: Place, copy: Checkpoint | None, start: Start) -> Plan:
    """`copy` is the checkpoint that the state partition holds."""
    plan = _choose(partition, place, copy, start)
    needed = plan.checkpoint.replay_from
    if needed < place.first:
        offset = max(plan.checkpoint.offset, place.first)
        unread = offset - plan.checkpoint.offset
        plan.checkpoint = replace(plan.checkpoint, offset=offset, replay_from=place.first)
        plan.records_lost += place.first - needed
        plan.tell(
            "records_lost",
            f"offsets {needed} to {place.first - 1} were deleted while still needed, {unread} of "
            "them unread; its devices go on without those readings",
        )
    return plan


def partition_notice(kind: NoticeKind, partition: Partition, offset: int, what: str) -> Notice:
    topic, number = partition
    source: dict[str, str | int] = {"topic": topic, "partition": number, "offset": offset}
    return make_notice(kind, f"partition {number} of {topic}: {what}", source=source)


def _choose(partition: Partition, place: Place, copy: Checkpoint | None, start: Start) -> Plan:
    offset = place.committed.offset
    saved = decode_checkpoint(place.committed.metadata)
    if saved and saved.offset != offset:
        saved = None
    known = saved or copy
    if known is None:
        return _afresh(partition, place, _first_offset(partition, place, start))
    replaced = known.topic_id and place.topic.id and known.topic_id != place.topic.id
    if replaced or known.offset > place.end:
        chosen = place.first if saved or offset is None else offset
        cause = "the topic was made anew" if replaced else f"the log lost offset {known.offset - 1}"
        return _afresh(partition, place, chosen).tell("restarted", f"{cause}; {AFRESH}")
    if copy is None:
        plan = _afresh(partition, place, known.offset)
        return plan.tell("restarted", f"its saved state is gone from the state topic; {AFRESH}")
    if saved:
        return Plan(partition, saved, keep_devices=True)
    if offset is None or offset == copy.offset:
        cause = "had expired or was deleted" if offset is None else "was rewritten from outside"
        return Plan(partition, copy, keep_devices=True).tell(
            "restarted",
            f"the group's offset {cause}; it goes on at offset {copy.offset} from the state "
            "topic's checkpoint, and nothing was lost",
        )
    return _after_reset(partition, place, copy.offset, offset)


def _after_reset(partition: Partition, place: Place, old: int, new: int) -> Plan:
    plan = _afresh(partition, place, new)
    new = plan.checkpoint.offset
    repeats = ", and earlier events may be published again" if new < old else ""
    plan.tell("restarted", f"the group's offset was reset from {old} to {new}; {AFRESH}{repeats}")
    if new > old:
        plan.records_lost = new - old
        plan.tell("records_lost", f"offsets {old} to {new - 1} were skipped by an offset reset")
    return plan


def _first_offset(partition: Partition, place: Place, start: Start) -> int:
    if place.committed.offset is not None:
        return max(place.committed.offset, place.first)
    # A partition that was added later holds nothing from before the group began.
    is_original = partition.number < place.first_partitions
    return place.end if start == "latest" and is_original else place.first


def _afresh(partition: Partition, place: Place, offset: int) -> Plan:
    offset = min(offset, place.end)
    checkpoint = Checkpoint(
        offset=offset,
        replay_from=offset,
        partitions=place.topic.partitions,
        first_partitions=place.first_partitions,
        topic_id=place.topic.id,
    )
    return Plan(partition, checkpoint, keep_devices=False)
