"""How much the worker writes and when: the pace of snapshots, and the size of a commit."""

from dataclasses import dataclass

# Each device is saved at least once in so many seconds of work, which is what a replay repeats.
REPLAY_SECONDS = 30.0
# The bytes that the state topic may get for each byte of input. Together they stay below two.
SNAPSHOTS_PER_INPUT = 1.5
CHECKPOINTS_PER_INPUT = 0.25
# To pack one device takes as long as to pack dozens, so in a backlog a round of all has only so
# many turns. Otherwise they are small, for an event waits for the snapshots in its commit.
TURNS = 24

SMALLEST_COMMIT = 32 * 2**10
FIRST_COMMIT = 2**20
GROWTH = 1.25  # Slow enough that a quota's allowance for bursts runs out while commits are small.
SLOW_SHARE = 0.2  # Of the transaction's timeout.


@dataclass
class SnapshotPace:
    """When one partition's devices are saved: in turn, and only as far as its input has paid.

    A snapshot is as large as a hundred records, so a device that reports once a minute is cheaper
    to replay than to save every minute.
    """

    due: float = 0.0  # Snapshots.
    snapshot_credit: float = 0.0  # Bytes. The last snapshot may overdraw it.
    checkpoint_credit: float = 0.0
    is_expiring: bool = False  # Retention nears the records that a replay needs, so cost is no bar.
    _most_unsaved: int = 0  # Since it last had none.
    _ahead: float = 0.0  # Snapshots that have been made due before their time, to fill a turn.

    @property
    def is_due(self) -> bool:
        return self.due >= 1 and (self.is_expiring or self.snapshot_credit > 0)

    def room(self, most_bytes: int) -> int:
        return most_bytes if self.is_expiring else min(most_bytes, int(self.snapshot_credit) + 1)

    def note_input(self, size: int) -> None:
        self.snapshot_credit += SNAPSHOTS_PER_INPUT * size
        self.checkpoint_credit += CHECKPOINTS_PER_INPUT * size

    def advance(self, unsaved: int, cycles: float, is_behind: bool = False) -> None:
        """Spread snapshots evenly: `cycles` is the time gone by, as a share of a round of all."""
        # Pacing by the peak lets a partition that has gone idle finish within one cycle.
        self._most_unsaved = max(self._most_unsaved, unsaved) if unsaved else 0
        turn = self._most_unsaved / TURNS if is_behind else 0
        self._ahead = min(self._ahead, turn) - self._most_unsaved * cycles
        if self._ahead < 0:
            more = max(-self._ahead, turn)
            self.due, self._ahead = self.due + more, self._ahead + more
        self.due = min(self.due, unsaved)

    def note_saved(self, snapshots: int, size: int) -> None:
        self.due = max(self.due - snapshots, 0.0)
        # What retention forces is not owed afterwards: that debt would lengthen the next replay.
        if self.is_expiring:
            size = min(size, max(int(self.snapshot_credit), 0))
        self.snapshot_credit -= size


class CommitSize:
    """Limits that shrink while commits are slow, as under a quota, and grow while they are quick.

    A batch's output cannot be split over commits, so where it is too large the batches shrink too.
    """

    def __init__(self, most_bytes: int, most_records: int, timeout: float) -> None:
        self.bytes = min(FIRST_COMMIT, most_bytes)  # Of output and snapshots together.
        self.batch_records = most_records
        self._most_bytes, self._most_records = most_bytes, most_records
        self._slow = SLOW_SHARE * timeout

    def note_commit(self, seconds: float, size: int, output: int, passed: bool) -> None:
        """A commit of `size` bytes took this long. `output` is the part that was no snapshots."""
        if seconds > self._slow:
            bearable = size * self._slow / seconds
            self.bytes = max(min(int(bearable), self.bytes), SMALLEST_COMMIT)
            if output > self.bytes:
                self.batch_records = max(self.batch_records * self.bytes // output, 1)
        elif passed:
            if 2 * size >= self.bytes:
                self.bytes = min(int(GROWTH * self.bytes), self._most_bytes)
            if 2 * output < self.bytes:
                self.batch_records = min(2 * self.batch_records, self._most_records)
