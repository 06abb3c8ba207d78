"""Open, update and end incidents. The work is by transition, not block by block."""

from collections.abc import Callable

import numpy as np

from swcpd_stream.detection.batched import Array, running, total
from swcpd_stream.detection.incidents import constants as c
from swcpd_stream.detection.incidents.blocks import keep, recall
from swcpd_stream.detection.incidents.buffering import Run
from swcpd_stream.detection.incidents.learning import count_recurrences
from swcpd_stream.detection.incidents.ranking import CRITICAL
from swcpd_stream.detection.incidents.scores import Scores, shown
from swcpd_stream.detection.incidents.state import DOWN, UP
from swcpd_stream.detection.incidents.updates import Outcome
from swcpd_stream.detection.pool import NO_TIME
from swcpd_stream.detection.table import Rows, Table

# Tells of the incidents of some rows, as decided at some positions of the batch.
Announce = Callable[[Rows, Array, Outcome | None], None]

_TRAIL = np.array(c.TRAIL)[:, None]


class Tracker:
    """The incidents of one run. `at` is an array of places among the scored's devices."""

    def __init__(self, table: Table, run: Run, scored: Scores, announce: Announce) -> None:
        self.table, self.run, self.scored = table, run, scored
        self.announce = announce
        self.rows, self.first = run.rows[scored.devices], run.first[scored.devices]
        self.length = len(scored.score)
        self.places = np.arange(self.length)[:, None]
        self.cursor = np.zeros(len(self.rows), np.intp)  # The next block of each device.

    def follow(self) -> None:
        at = np.arange(len(self.rows))
        while len(at := self._open(at)):
            self._go_to_next_transition(at)
            at = at[self.cursor[at] < self.length]
        self.table["alert"][self.rows] |= self.table["open"][self.rows]
        self._note_reading("newest", np.arange(len(self.rows)), self.length - 1)

    def _open(self, at: Array) -> Array:
        """Returns those that are in an incident at their cursor."""
        table, scored = self.table, self.scored
        is_open = table["open"][self.rows[at]]
        confirmed = scored.confirmed[:, at] & (self.places >= self.cursor[at])
        opens = ~is_open & confirmed.any(axis=0)
        if opens.any():
            new, place = at[opens], confirmed.argmax(axis=0)[opens]
            rows = self.rows[new]
            self.cursor[new] = place
            self._keep(new, place)
            early = (scored.score[place, new] >= 1) & (scored.before[place, new] >= c.HOLD)
            table["start_block"][rows] = start = self.first[new] + place - early.any(axis=1)
            table["start"][rows] = stamps(table, rows, start)
            self._note_reading("detected", new, place)
            table["open"][rows] = True
            for name in ("updates", "score", "blame"):
                table[name][rows] = 0
            keep_trail(table, rows, start + c.TRAIL[0])
        return np.asarray(at[is_open | opens])

    def _go_to_next_transition(self, at: Array) -> None:
        """A transition is a feature that joins, a rise in severity, or a recovery."""
        table, rows, first = self.table, self.rows[at], self.first[at]
        score, members = self.scored.score.take(at, axis=1), table["member"][rows]
        accused = self.scored.accused.take(at, axis=1)
        ahead, numbers = self.places >= self.cursor[at], first + self.places
        joins = ahead & self.scored.confirmed[:, at] & (total(accused & ~members) > 0)
        outside = joins | ahead & (total((score >= c.HOLD) & members) > 0)
        last = running(np.maximum, table["last_outside"][rows], numbers * outside)
        ranks = running(np.maximum, table["score"][rows], self.scored.rank[:, at] * outside)
        worsens = ahead & (ranks >= CRITICAL) & (table["score"][rows] < CRITICAL)
        recovers = ahead & (numbers - last >= c.CALM)
        transitions = joins | worsens | recovers
        place = np.where(transitions.any(axis=0), transitions.argmax(axis=0), self.length - 1)
        now = place, np.arange(len(at))

        outside &= self.places <= place
        table["outside"][rows, first % c.EPOCH + self.places] |= outside
        table["last_outside"][rows], table["score"][rows] = last[now], ranks[now]
        self._note_worst(at, outside)
        self.cursor[at] = place + 1
        if not transitions.any():
            return
        table["member"][rows] = members | joins[now][:, None] & accused[now]
        news = worsens[now] | joins[now] & (members.sum(axis=1) < c.MOST_CULPRITS)
        self._tell(at[news], place[news], None)
        self._tell(at[recovers[now]], place[recovers[now]], "recovered")
        count_recurrences(table, rows[recovers[now]])
        close(table, rows[recovers[now]])

    def _note_worst(self, at: Array, outside: Array) -> None:
        """For each feature, the block in which it was most to blame."""
        table, scored = self.table, self.scored
        blame = scored.blame.take(at, axis=1) * outside[..., None]
        most = blame.max(axis=0)
        which, features = np.nonzero(most > table["blame"][self.rows[at]])
        if not len(which):
            return
        place, devices = blame[:, which, features].argmax(axis=0), at[which]
        rows, sides = self.rows[devices], scored.by_view[:, :, place, devices, features]
        scores = np.fmax(np.fmax(sides[:, UP], sides[:, DOWN]), 0)
        # The plainest view that is out explains best, unless one that is not direct is farther.
        view = scores.argmax(axis=0)
        direct = np.array([one.direct for one in scored.expected])
        view[(scores[0] >= 1) & direct[view]] = 0
        numbers = shown(scored.expected, scored.score.shape)[view, :, place, devices, features]
        above, below = sides[view, :, np.arange(len(view))].T
        numbers[:, 1] = np.where(above > below, numbers[:, 1], numbers[:, 0])
        table["worst"][rows, :, features] = numbers[:, 1:]
        table["worst_view"][rows, features] = np.array([one.code for one in scored.expected])[view]
        table["blame"][rows, features] = most[which, features]

    def _tell(self, at: Array, place: Array, outcome: Outcome | None) -> None:
        if len(at):
            self._keep(at, place)
            position = self.run.position[self.scored.devices[at]] + self._check_end(at, place)
            self.announce(self.rows[at], position, outcome)

    def _keep(self, at: Array, place: Array) -> None:
        keep(self.table, self.rows[at], self.first[at], self.scored.blocks.of(at), place)

    def _check_end(self, at: Array, place: Array | int) -> Array:
        """The reading of the run at which a block is judged."""
        check = self.run.check[self.scored.devices[at]]
        return np.asarray((place * c.BLOCK // check + 1) * check - 1)

    def _note_reading(self, name: str, at: Array, place: Array | int) -> None:
        rows, reading = self.rows[at], self._check_end(at, place)
        index = self.table["index_offset"][rows] + self.first[at] * c.BLOCK + reading
        time = self.run.times[reading, self.scored.devices[at]]
        self.table[name][rows] = np.column_stack([index, time])


def has_settled(table: Table, rows: Rows) -> Array:
    """Whether an incident has lasted a day, or as long as all that came before it."""
    start, newest = table["start"][rows, 1], table["newest"][rows, 1]
    lasted = table["blocks"][rows] - table["start_block"][rows]
    timed = (start != NO_TIME) & (newest != NO_TIME)
    elapsed = np.where(timed, newest - start, lasted * (c.BLOCK * c.UNTIMED_PERIOD))
    share = np.maximum(elapsed / c.ACCEPT_TIME, lasted / table["start_block"][rows])
    # One that is inside just now may be recovering, but gets only so many chances.
    outside = table["last_outside"][rows] == table["blocks"][rows] - 1
    return np.asarray((lasted >= c.EPOCH) & (share >= np.where(outside, 1, 2)))


def close(table: Table, rows: Rows) -> None:
    table["open"][rows] = table["member"][rows] = False


def stamps(table: Table, rows: Rows, numbers: Array) -> Array:
    """The index and time (devices, 2) of one block of each device."""
    index = table["index_offset"][rows] + numbers * c.BLOCK + c.STAMP
    return np.column_stack([np.maximum(index, 0), table["time"][rows, numbers % c.EPOCH]])


def keep_trail(table: Table, rows: Rows, since: Array) -> None:
    """Copy the points of the excerpt from block `since` on, before the ring loses them."""
    numbers = table["start_block"][rows] + _TRAIL
    points, devices = np.nonzero((numbers >= since) & (numbers < table["blocks"][rows]))
    if len(points):
        blocks = recall(table, rows[devices], numbers[points, devices][None])
        cells = rows[devices], points
        table["trail"][cells] = (blocks.low[0] + blocks.high[0]) / 2
        table["trail_time"][cells], table["trail_minute"][cells] = blocks.time[0], blocks.minute[0]
