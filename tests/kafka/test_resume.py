"""Where a partition goes on after any history, one row for each branch of `plan_resume`."""

from typing import NamedTuple

import pytest

from swcpd_stream.errors import StopError
from swcpd_stream.events import encode
from swcpd_stream.kafka.cluster import Committed, Topic
from swcpd_stream.kafka.resume import Checkpoint, PartitionOffsets, plan_resume
from swcpd_stream.monitor.interface import Partition

CLOCK = (7, 3)


def checkpoint(offset=500, replay_from=400, topic_id="id"):
    return Checkpoint(
        offset=offset,
        replay_from=replay_from,
        clock=CLOCK,
        partitions=4,
        first_partitions=2,
        topic_id=topic_id,
    )


def committed(saved):
    return Committed(saved.offset, encode(saved).decode())


class Found(NamedTuple):
    """What a restore finds. By default a crash, with 100 records to replay and 500 unread."""

    committed: Committed = committed(checkpoint())
    copy: Checkpoint | None = checkpoint()
    first: int = 100
    end: int = 1000
    topic_id: str = "id"
    number: int = 0
    start: str = "earliest"


class Expected(NamedTuple):
    replay_from: int
    offset: int
    warm: bool
    notices: tuple[tuple[str, str], ...] = ()  # The kind, and a part of the summary.
    lost: int = 0


NO_OFFSET = Committed(None, None)
NEW_GROUP = Found(NO_OFFSET, copy=None)
BRANCHES = {
    "a crash is replayed": (Found(), Expected(400, 500, True)),
    "the offset's checkpoint wins over a copy that is ahead": (
        Found(copy=checkpoint(600, 550)),
        Expected(400, 500, True),
    ),
    "a new group starts at the oldest record": (NEW_GROUP, Expected(100, 100, False)),
    "a new group starts at the end if asked": (
        NEW_GROUP._replace(start="latest", number=1),
        Expected(1000, 1000, False),
    ),
    "a partition added later is read whole": (
        NEW_GROUP._replace(start="latest", number=2),
        Expected(100, 100, False),
    ),
    "an offset set before the first start is taken": (
        Found(Committed(300, ""), copy=None, start="latest"),
        Expected(300, 300, False),
    ),
    "such an offset below the log goes to its start": (
        Found(Committed(50, ""), copy=None),
        Expected(100, 100, False),
    ),
    "such an offset past the log goes to its end": (
        Found(Committed(5000, ""), copy=None),
        Expected(1000, 1000, False),
    ),
    "a topic made anew is read from its start": (
        Found(topic_id="other"),
        Expected(100, 100, False, (("restarted", "made anew"),)),
    ),
    "a topic made anew is read from its start when the offset went with it": (
        Found(NO_OFFSET, topic_id="other"),
        Expected(100, 100, False, (("restarted", "made anew"),)),
    ),
    "a topic made anew is read from where an operator then put it": (
        Found(Committed(700, ""), topic_id="other"),
        Expected(700, 700, False, (("restarted", "made anew"),)),
    ),
    "a broker without topic ids tells nothing": (Found(topic_id=""), Expected(400, 500, True)),
    "a checkpoint without a topic id tells nothing": (
        Found(committed(checkpoint(topic_id=""))),
        Expected(400, 500, True),
    ),
    "a log that lost its end is read again": (
        Found(end=499),
        Expected(100, 100, False, (("restarted", "the log lost offset 499"),)),
    ),
    "a log that was read to its end lost nothing": (Found(end=500), Expected(400, 500, True)),
    "without its state it goes on from the offset": (
        Found(copy=None),
        Expected(500, 500, False, (("restarted", "saved state is gone"),)),
    ),
    "an expired offset costs nothing": (
        Found(NO_OFFSET),
        Expected(400, 500, True, (("restarted", "had expired or was deleted"),)),
    ),
    "the same offset without its checkpoint costs nothing": (
        Found(Committed(500, "by hand")),
        Expected(400, 500, True, (("restarted", "rewritten from outside"),)),
    ),
    "a reset backwards warns of repeats": (
        Found(Committed(200, "")),
        Expected(200, 200, False, (("restarted", "to 200; its devices warm up again, and earl"),)),
    ),
    "a reset that kept the old metadata is a reset": (
        Found(committed(checkpoint())._replace(offset=200)),
        Expected(200, 200, False, (("restarted", "reset from 500 to 200"),)),
    ),
    "a reset forwards names what it skipped": (
        Found(Committed(800, "")),
        Expected(
            800, 800, False, (("restarted", "to 800"), ("records_lost", "500 to 799")), lost=300
        ),
    ),
    "retention within the replay shortens it": (
        Found(first=450),
        Expected(450, 500, True, (("records_lost", "to 449 were deleted while still needed"),), 50),
    ),
    "retention up to the replay costs nothing": (Found(first=400), Expected(400, 500, True)),
    "retention past the offset names the unread": (
        Found(first=600),
        Expected(600, 600, True, (("records_lost", "100 of them unread"),), lost=200),
    ),
}


def plan_for(found):
    offsets = PartitionOffsets(
        committed=found.committed,
        first=found.first,
        end=found.end,
        state_end=10,
        topic=Topic(4, found.topic_id),
        first_partitions=2,
    )
    return plan_resume(Partition("sensors", found.number), offsets, found.copy, found.start)


@pytest.mark.parametrize("branch", BRANCHES)
def test_partition_goes_on_where_its_history_says(branch):
    found, expected = BRANCHES[branch]
    plan = plan_for(found)
    assert (plan.checkpoint.replay_from, plan.checkpoint.offset) == expected[:2]
    assert (plan.keep_devices, plan.records_lost) == (expected.warm, expected.lost)
    assert plan.checkpoint.clock == (CLOCK if expected.warm else None)
    for notice, (kind, words) in zip(plan.notices, expected.notices, strict=True):
        assert notice.kind == kind
        assert words in notice.summary


def test_checkpoint_of_a_newer_release_stops_the_start():
    with pytest.raises(StopError, match="format 2"):
        plan_for(Found(Committed(500, '{"swcpd":2}')))
