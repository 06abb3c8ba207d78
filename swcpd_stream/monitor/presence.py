"""When each device was last seen: which fall silent, which expire, and which warm up again.

A device is silent once the clock passes its `silent_at`, and has expired once the clock's horizon
passes its `last_seen_age`. Neither needs a flag, so a notice changes no state, and replay cannot
repeat or lose one.

`silent_at` allows for a device's longest pauses, and so is late for one that sleeps each night.
Statuses therefore go by `quiet_at`, and by the hours that the device keeps.
"""

from collections import defaultdict
from itertools import islice

import numpy as np

from swcpd_stream.detection.table import Column
from swcpd_stream.events import format_time
from swcpd_stream.monitor import sleep
from swcpd_stream.monitor.births import Signs
from swcpd_stream.monitor.clock import (
    CLOCK_SET,
    DAY,
    LEAPS_A_LIFE,
    MINUTE,
    NEVER,
    SECOND,
    WEEK,
    microseconds,
)
from swcpd_stream.monitor.fleet import Fleet, Stage
from swcpd_stream.monitor.interface import Results
from swcpd_stream.monitor.marking import Marking
from swcpd_stream.monitor.partitions import Span, Timeline
from swcpd_stream.monitor.stream import Index, Ints, Mask, Stream, groups
from swcpd_stream.readings.batch import NO_TIME
from swcpd_stream.settings.parsers import format_duration

USUAL_GAPS = 5  # Readings that come at random are silent this long once in 20,000 gaps.
MEAN_GAPS = 10  # The same, in plain means, which a few long pauses hardly move.
SHORTEST = 5 * MINUTE  # Shorter pauses are everyday network trouble.
GAPS_TO_LEARN = 10
WHILE_LEARNING = DAY
ELDERS = 9  # Devices with a new one's features and labels, of which most must sleep when it does.
LAST_HEARD = ("silent_at", "last_seen", "last_seen_time")
DEAD = -1  # As `silent_at`: before any clock, for a device whose death has been announced.


class Presence(Stage):
    """All times here are the partition's, not the device's own."""

    def __init__(self, fleet: Fleet, marking: Marking) -> None:
        super().__init__(
            fleet,
            last_seen_time=Column("<i8", fill=NO_TIME),
            last_seen=Column("<i8", fill=-1),  # An elapsed time, as is `silent_at`.
            last_seen_age=Column("<i8"),  # Expiry counts from here.
            silent_at=Column("<i8", fill=NEVER),
            quiet_at=Column("<i8", fill=NEVER),
            sleeps=sleep.SLEEPS,
            # Of the gaps between its readings, in whole seconds.
            gap_count=Column("<i8"),
            gap_seconds=Column("<i8"),
            gap_squares=Column("<i8"),
        )
        self._marking = marking
        self._alarms = fleet.unsaved_table(at=Column("<i8"), seen=Column("<i8", fill=NO_TIME))
        self._life = microseconds(fleet.settings.fleet.expire_after)
        given = [microseconds(p.silent_after) if p.silent_after else 0 for p in fleet.profiles]
        self._given_timeouts = np.array(given)
        # In files: the slot and time of each reading before which a worker would have expired it.
        self._overdue: set[tuple[int, int]] = set()

    def hear(
        self, timeline: Timeline, stream: Stream, readings: Index, signs: Signs, out: Results
    ) -> None:
        """Note that the stream's readings, which are these of the batch, have arrived."""
        state, runs, life, ticks = self.state, stream.runs, self._life, timeline.ticks
        # A device's own lead over the clock is believed, for that can mislead no other.
        lead = ticks.lead[readings]
        seen = runs.highest(ticks.elapsed[readings] + lead, state["last_seen"][runs.slots])
        timeout, pause = self._timeouts(stream, seen, ticks.newest[readings])
        silent_at = np.where(timeout < life, seen + np.minimum(timeout, life), NEVER)
        silent_at[signs.idle], silent_at[[*signs.deaths]] = NEVER, DEAD
        was_silent_at = runs.previous(silent_at, state["silent_at"][runs.slots])
        times = ticks.newest[readings] + lead
        for position, cause in signs.deaths.items():
            one = [position]
            is_news = self._postponed(stream.slots[one], silent_at[one], seen[one], times[one]) < 0
            if is_news.item() and seen[position] <= was_silent_at[position]:
                name, time = (
                    self.fleet.names[stream.slots[position]],
                    times[position] - lead[position],
                )
                out.notice(int(stream.records[position]), "silent", name, cause, int(time))
        quiet_at = np.where(silent_at == NEVER, NEVER, np.minimum(silent_at, seen + pause))
        was_quiet_at = runs.previous(quiet_at, state["quiet_at"][runs.slots])
        if len(woken := np.flatnonzero(seen > np.minimum(was_quiet_at, was_silent_at))):
            since = runs.previous(times, state["last_seen_time"][runs.slots])
            was_seen = runs.previous(seen, state["last_seen"][runs.slots])
            was_silent_at[woken] = self._postponed(
                stream.slots[woken], was_silent_at[woken], was_seen[woken], since[woken]
            )
            # A sleep that a pause explains foretells no other.
            middle = (since[woken] + times[woken]) // 2
            woken = woken[self._marking.excuse(stream.slots[woken], middle, 0) == 0]
            for slot, start, end in np.column_stack([stream.slots, since, times])[woken].tolist():
                if end - start > SHORTEST:
                    sleep.remember(state["sleeps"][slot], start, end)
            back = np.flatnonzero(seen > was_silent_at)
            marks, since = was_silent_at[back], since[back]
            self._announce_late(timeline, stream.take(back), readings[back], marks, since, out)
            self._welcome(stream.take(back[silent_at[back] != DEAD]), out)
        slots, last, last_lead = runs.slots, readings[runs.last], lead[runs.last]
        state["quiet_at"][slots] = quiet_at[runs.last]
        state["silent_at"][slots], state["last_seen"][slots] = silent_at[runs.last], seen[runs.last]
        state["last_seen_time"][slots] = ticks.newest[last] + last_lead
        ages = ticks.age[readings] + np.minimum(lead, life // LEAPS_A_LIFE)
        if timeline.is_files:
            absent = ticks.age[readings] - runs.previous(ages, state["last_seen_age"][slots])
            overdue = stream.take(np.flatnonzero(absent > life))
            self._overdue.update(zip(overdue.slots.tolist(), overdue.times.tolist(), strict=True))
        state["last_seen_age"][slots] = ages[runs.last]

    def would_have_expired(self, returning: Stream) -> Mask:
        """In files no device expires. Before which of these readings would it have in a worker?"""
        readings = zip(returning.slots.tolist(), returning.times.tolist(), strict=True)
        return np.array([reading in self._overdue for reading in readings], bool)

    def sweep(self, timeline: Timeline, out: Results) -> Index:
        """At the end of a batch, announce the devices that fell silent or expired in it.

        Returns all devices of its partitions that are silent or have expired.
        """
        state, clocks = self.state, [span.partition.clock for span in timeline.spans.values()]
        quiet_at = np.minimum(state["quiet_at"][: state.end], state["silent_at"][: state.end])
        due = quiet_at < max(clock.elapsed for clock in clocks)
        due |= state["last_seen_age"][: state.end] < max(clock.horizon for clock in clocks)
        slots = np.flatnonzero(due)
        found = [slots[:0]]
        for number, members in groups(self.fleet.partition_of(slots)):
            if span := timeline.spans.get(number):
                own, clock = slots[members], span.partition.clock
                own = own[(quiet_at[own] < clock.elapsed) | (self.last_age(own) < clock.horizon)]
                self.announce(timeline, span, own, out)
                found.append(own)
        return np.concatenate(found)

    def announce(self, timeline: Timeline, span: Span, slots: Index, out: Results) -> None:
        """Those of a partition's devices that fell silent or expired in this batch."""
        before, after, ticks = span.before, span.partition.clock, timeline.ticks
        marks = self._postponed(slots, *(self.state[name][slots] for name in LAST_HEARD))
        silent = (before.elapsed <= marks) & (marks < after.elapsed)
        records = timeline.records_passing(span, ticks.elapsed, marks[silent])
        self._say_silent(slots[silent], records, self.state["last_seen_time"][slots[silent]], out)

        marks = self.last_age(slots)
        if (expired := (before.horizon <= marks) & (marks < after.horizon)).any():
            records = timeline.records_passing(span, ticks.horizon, marks[expired])
            self.fleet.lose(slots[expired], records, out)
            life = format_duration(self.fleet.settings.fleet.expire_after)
            summary = (
                f"no reading for more than {life} (expire_after), so the device is forgotten, "
                "and warms up again if it comes back"
            )
            for slot, record in zip(slots[expired].tolist(), records.tolist(), strict=True):
                time = self.state["last_seen_time"].item(slot)
                out.notice(record, "restarted", self.fleet.names[slot], summary, time)

    def silences(self, slots: Index, idle: int = 0) -> tuple[Mask, Mask]:
        """Which devices are silent, and which of them as is usual, `idle` after their clocks."""
        state, now = self.state, self._of_clocks("elapsed", slots) + idle
        silent = np.minimum(state["quiet_at"][slots], state["silent_at"][slots]) < now
        usual = silent.copy()
        if silent.any():
            usual[silent] = now[silent] <= self._usual_until(slots[silent])
        return silent, usual

    def is_excused(self, slots: Index, idle: int) -> Mask:
        """Whether a pause explains the silence of each, `idle` after their clocks."""
        silent_at, seen, time = (self.state[name][slots] for name in LAST_HEARD)
        now = time + (self._of_clocks("elapsed", slots) + idle - seen)
        return self._marking.excuse(slots, now, np.clip(silent_at - seen, SHORTEST, DAY)) > 0

    def last_time(self, slots: Index) -> Ints:
        return self.state["last_seen_time"][slots]

    def is_expired(self, slots: Index) -> Mask:
        """Such a device has lost its history, and only waits to be cleaned away."""
        return self.last_age(slots) < self._of_clocks("horizon", slots)

    def last_age(self, slots: Index) -> Ints:
        """From which expiry counts: that of its last reading, or of the end of a pause."""
        ages = self.state["last_seen_age"][slots]
        if self._marking.has_pauses:
            at = np.flatnonzero(ages < self._of_clocks("horizon", slots))
            expiry = self.last_time(slots[at]) + self._life
            ages[at] += self._marking.excuse(slots[at], expiry, self._life)
        return ages

    def seconds_seen(self, slots: Index) -> Ints:
        """From each device's first reading to its last."""
        return self.state["gap_seconds"][slots]

    def _postponed(self, slots: Index, silent_at: Ints, seen: Ints, time: Ints) -> Ints:
        """A silence that would begin in a pause begins after it."""
        timeout = np.clip(silent_at - seen, 0, self._life)
        delay = self._marking.excuse(slots, time + timeout, np.clip(timeout, SHORTEST, DAY))
        return np.where((delay > 0) & (silent_at != NEVER), seen + timeout + delay, silent_at)

    def _usual_until(self, slots: Index) -> Ints:
        """The elapsed time at which each one's silence becomes news. It is worked out once."""
        state, alarms = self.state, self._alarms
        if len(new := slots[alarms["seen"][slots] != state["last_seen"][slots]]):
            sleeps, since, seen = (state[k][new] for k in ("sleeps", "last_seen_time", "last_seen"))
            until = np.maximum(sleep.usual_until(sleeps, since), self._usual_for_its_like(new))
            until = np.where(until == NO_TIME, DEAD, until - since + seen)
            # One outage must not pass for a habit, and hold back the page for the next.
            outage = sleep.longest(sleeps, since - DAY) // SECOND
            seconds, squares = state["gap_seconds"][new] - outage, state["gap_squares"][new]
            usual = np.maximum(squares - outage**2, 0) // np.maximum(seconds, 1) * SECOND
            patience = np.where(outage > 0, seen + USUAL_GAPS * usual, NEVER)
            patience = np.minimum(patience, state["silent_at"][new])
            until = np.maximum(until, np.where(sleep.is_regular(sleeps), DEAD, patience))
            alarms["at"][new], alarms["seen"][new] = until, seen
        return alarms["at"][slots]

    def _usual_for_its_like(self, slots: Index) -> Ints:
        """One that has not met its first night or weekend keeps the hours of older ones like it."""
        fleet, found, kinds = self.fleet, np.full(len(slots), NO_TIME), defaultdict(list)
        ages, since = self.seconds_seen(slots) * SECOND, self.last_time(slots)
        for at in np.flatnonzero(ages < WEEK).tolist():
            slot, period = slots[at], DAY if ages[at] < DAY else WEEK
            kinds[fleet.features(slot).number, fleet.own_labels.get(slot), period].append(at)
        for (features, labels, period), young in kinds.items():
            old = np.flatnonzero(self.state["gap_seconds"][: self.state.end] * SECOND >= period)
            old = old[fleet.feature_set_of(old) == features].tolist()
            alike = islice((one for one in old if fleet.own_labels.get(one) == labels), ELDERS)
            told = [sleep.usual_until(self.state["sleeps"][[one]], since[young]) for one in alike]
            if told:
                found[young] = np.sort(told, axis=0)[(len(told) - 1) // 2]
        return np.where((ages < DAY) | (found > since + DAY), found, NO_TIME)

    def _of_clocks(self, measure: str, slots: Index) -> Ints:
        values = np.zeros(max(self.fleet.partitions, default=0) + 1, np.int64)
        for number, partition in self.fleet.partitions.items():
            values[number] = getattr(partition.clock, measure)
        return values[self.fleet.partition_of(slots)]

    def _announce_late(
        self,
        timeline: Timeline,
        back: Stream,
        readings: Index,
        silent_at: Ints,
        since: Ints,
        out: Results,
    ) -> None:
        """These readings follow a silence. Announce its beginning, unless that has been done."""
        for number, members in groups(self.fleet.partition_of(back.slots)):
            span = timeline.spans[number]
            new = members[silent_at[members] >= span.before.elapsed]
            # Where the clock lags behind the device, the reading itself is the first evidence.
            records, elapsed = back.records[new], timeline.ticks.elapsed
            passed = silent_at[new] < elapsed[readings[new]]
            records[passed] = timeline.records_passing(span, elapsed, silent_at[new[passed]])
            self._say_silent(back.slots[new], records, since[new], out)

    def _welcome(self, back: Stream, out: Results) -> None:
        for slot, record, time in np.column_stack([back.slots, back.records, back.times]).tolist():
            name = self.fleet.names[slot]
            out.notice(record, "silent", name, "readings are back", time, ended=True)

    def _say_silent(self, slots: Index, records: Index, since: Ints, out: Results) -> None:
        for slot, record, time in np.column_stack([slots, records, since]).tolist():
            when = "before any had a time" if time == NO_TIME else format_time(time)
            out.notice(record, "silent", self.fleet.names[slot], f"no reading since {when}", time)

    def _timeouts(self, stream: Stream, elapsed: Ints, now: Ints) -> tuple[Ints, Ints]:
        """How long a silence after each reading may last, and how long a mere pause."""
        state, runs = self.state, stream.runs
        seen, seconds = state["last_seen"][runs.slots], elapsed // SECOND
        gaps = seconds - runs.previous(
            seconds, np.where(seen < 0, seconds[runs.first], seen // SECOND)
        )
        if self._marking.has_pauses:  # What a pause explains says nothing of the device's pace.
            long = np.flatnonzero(gaps * SECOND > SHORTEST)
            middle = now[long] - gaps[long] * SECOND // 2
            gaps[long] *= self._marking.excuse(stream.slots[long], middle, 0) == 0
        totals = {}
        sums = {"gap_count": gaps > 0, "gap_seconds": gaps, "gap_squares": gaps**2}
        for name, values in sums.items():
            totals[name] = runs.total(values, state[name][runs.slots])
            state[name][runs.slots] = totals[name][runs.last]
        # Weighting each gap by its length gives the pause between bursts for a device that uploads
        # in bursts, and the plain interval for one that does not.
        usual = totals["gap_squares"] / np.maximum(totals["gap_seconds"], 1)
        least = np.where(totals["gap_count"] < GAPS_TO_LEARN, WHILE_LEARNING, SHORTEST)
        timeout: Ints = np.maximum((usual * (USUAL_GAPS * SECOND)).astype(np.int64), least)
        timeout[totals["gap_count"] == 0] = NEVER  # It may report once a week.
        mean = totals["gap_seconds"] / np.maximum(totals["gap_count"], 1)
        pause: Ints = np.maximum((mean * (MEAN_GAPS * SECOND)).astype(np.int64), least)
        if self._given_timeouts.any():
            given = self._given_timeouts[self.fleet.profile_of(stream.slots)]
            return np.where(given > 0, given, timeout), np.where(given > 0, given, pause)
        return timeout, pause


class Restarts(Stage):
    """The notices that devices are owed, because a restore could use only a part of their state.

    Such a notice goes out with the device's next reading, and so exactly once, however often the
    same snapshot is restored.
    """

    def __init__(self, fleet: Fleet, marking: Marking) -> None:
        super().__init__(fleet)
        self._marking = marking
        self._owed = fleet.objects("restart_notice", str)
        self._life = fleet.settings.fleet.expire_after

    def owe(self, slots: Index, summary: str) -> None:
        self._owed.update(dict.fromkeys(slots.tolist(), summary))

    def give_owed(self, stream: Stream, out: Results) -> None:
        if self._owed:
            runs = stream.runs
            for slot, first in zip(runs.slots.tolist(), runs.first.tolist(), strict=True):
                if summary := self._owed.pop(slot, None):
                    self._notice(stream, first, summary, out)

    def after_long_gap(self, stream: Stream, previous_times: Ints) -> Mask:
        """Which readings follow a gap, in the device's own times, of more than its lifetime."""
        gaps = stream.times - previous_times
        timed = stream.own_time & (previous_times != NO_TIME)
        life = microseconds(self._life)
        long = np.asarray(timed & (gaps > life) & (gaps <= CLOCK_SET))
        excused = self._marking.excuse(stream.slots[long], previous_times[long] + life, life)
        long[long] = gaps[long] > life + excused
        return long

    def restart_at(self, returning: Stream, out: Results) -> None:
        """These readings, each of another device, are the first after a long gap."""
        if not len(returning):
            return
        self.fleet.lose(returning.slots, returning.records, out)
        self.fleet.restart(returning.slots)
        gap = f"no reading for more than {format_duration(self._life)} (expire_after)"
        for position in range(len(returning)):
            self._notice(returning, position, f"{gap}, so the device warms up again", out)

    def _notice(self, stream: Stream, position: int, summary: str, out: Results) -> None:
        record, time = int(stream.records[position]), int(stream.times[position])
        out.notice(record, "restarted", self.fleet.names[stream.slots[position]], summary, time)
