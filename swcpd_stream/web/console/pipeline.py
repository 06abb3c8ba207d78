"""Which partitions of the input are being watched, as the workers' heartbeats tell."""

import sqlite3
from typing import NamedTuple

from swcpd_stream.events import Heartbeat
from swcpd_stream.monitor.clock import DAY, SECOND
from swcpd_stream.web.console.database import optional_time

OVERDUE = 30 * SECOND  # Two heartbeats.
NO_WORKER = 75 * SECOND  # A minute from the heartbeat that did not come.
FAR_BEHIND = 75 * SECOND
RETIRED = 7 * DAY  # No worker has named the topic, though they named others.


class Gap(NamedTuple):
    """A partition whose latest readings have not been judged."""

    topic: str
    partition: int
    since: int  # What came before this has been.
    worker: str | None  # None: it has none. Else it is far behind.
    lag: int | None  # In records.


def hear(db: sqlite3.Connection, beat: Heartbeat, time: int) -> None:
    topics = [one.topic for one in beat.inputs]
    # Not at once: during a rollout, other workers of the group may still read the topic.
    db.execute(
        f"""DELETE FROM partitions WHERE topic NOT IN ({",".join("?" * len(topics))})
        AND named < iif(workers = ?, ?, ?)""",
        (*topics, beat.group if topics else None, time - OVERDUE, time - RETIRED),
    )
    for one in beat.inputs:
        db.execute(
            "DELETE FROM partitions WHERE topic = ? AND number >= ? AND named < ?",
            (one.topic, one.partitions, time - NO_WORKER),
        )
        db.executemany(
            """INSERT INTO partitions VALUES (?1, ?2, ?3, ?4, ?4, ?4, NULL, NULL, NULL)
            ON CONFLICT (topic, number) DO UPDATE SET workers = ?3, named = ?4 WHERE named < ?4""",
            [(one.topic, number, beat.group, time) for number in range(one.partitions)],
        )
        for held in one.held:
            watched = max(time - int((held.lag_seconds or 0) * SECOND), 1)
            db.execute(
                """UPDATE partitions SET held = ?1, watched = iif(?2, ?3, min(watched, ?3)),
                    worker = ?4, lag = ?5, known_since = coalesce(?8, known_since)
                WHERE topic = ?6 AND number = ?7 AND (held <= ?1 OR worker IS NULL)""",
                (
                    *(time, held.state == "running", watched),
                    *(beat.worker, held.lag, one.topic, held.partition),
                    optional_time(held.known_since),
                ),
            )


def gaps(db: sqlite3.Connection, now: int) -> list[Gap]:
    """`now` is the time up to which heartbeats have been read."""
    rows = db.execute(
        """SELECT topic, number, watched, iif(held < ?1, NULL, worker), lag FROM partitions
        WHERE held < ?1 OR watched < held - ?2""",
        (now - NO_WORKER, FAR_BEHIND),
    )
    return [Gap(*row) for row in rows]


def watched_to(db: sqlite3.Connection, now: int) -> int:
    """All input up to this time has been judged, as far as heartbeats can tell."""
    query = "SELECT coalesce(min(watched), ?1) FROM partitions WHERE watched < ?1 - ?2"
    return int(db.execute(query, (now, OVERDUE)).fetchone()[0])
