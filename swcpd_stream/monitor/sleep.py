"""Learn when a device usually sends nothing, or lacks some features, as an inverter does at night.

A *sleep* is such a time that has ended. One sleep foretells another a day or a week later. One that
was itself foretold stands for every day. Nothing is excused for longer than such a sleep lasted.
"""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from swcpd_stream.detection.batched import Array
from swcpd_stream.detection.pool import NO_TIME, FeatureTable
from swcpd_stream.detection.results import Episode
from swcpd_stream.detection.table import Column, Table
from swcpd_stream.monitor.clock import DAY, HOUR, MINUTE, NEVER
from swcpd_stream.monitor.fleet import FeatureStage
from swcpd_stream.monitor.placement import Placed
from swcpd_stream.monitor.stream import Ints, Mask
from swcpd_stream.settings.model import Profile

# Newest first: the start and the end in minutes since 1970, and whether it was foretold.
SLEEPS = Column("<i4", (12, 3))
OLDEST = 3  # The shortest of these makes room, so that a weekend outlasts a week's breaks.
MARGIN_SHARE, WIDEST_MARGIN = 6, 2 * HOUR  # For dusk and dawn, overtime and summer time.
LATEST_START = 12 * HOUR  # Into a long sleep, such as a weekend.
MEMORY_DAYS = 14
REGULAR_SHARE = 0.6  # Three nights in a row are enough, though the first is not foretold.

Found = list[tuple[int, Episode]]


def usual_until(sleeps: Array, since: Ints) -> Ints:
    """For each device: until when a sleep that began then is usual, or NO_TIME."""
    ends, margins, holds = _foretold(sleeps, since)
    return np.asarray(np.where(holds, ends + margins, NO_TIME).max(axis=1))


def is_regular(sleeps: Array) -> Mask:
    """Whether each device keeps to its hours, so that a silence at any other time is news."""
    foretold, known = sleeps[..., 2].sum(axis=1), (sleeps[..., 1] > sleeps[..., 0]).sum(axis=1)
    return np.asarray(foretold >= np.maximum(REGULAR_SHARE * known, 2))


def longest(sleeps: Array, before: Ints) -> Ints:
    """Of each device's sleeps that ended before then. It is rounded up, and 0 if there is none."""
    start, end = (sleeps[..., side].astype(np.int64) * MINUTE for side in (0, 1))
    is_old = (start < end) & (end < before[:, None])
    return np.asarray(((end - start + MINUTE) * is_old).max(axis=1))


def remember(sleeps: Array, start: int, end: int) -> None:
    """Add to one device's sleeps. Of several features that sleep together, the last one counts."""
    minutes = start // MINUTE, end // MINUTE
    if not 0 < minutes[0] < minutes[1] < 2**31:
        return
    if abs(minutes[0] - sleeps.item(0, 0)) * MARGIN_SHARE > minutes[1] - minutes[0]:
        began, ended, _ = sleeps[-OLDEST:].T
        worth = (ended - began) * (minutes[0] - began < MEMORY_DAYS * DAY // MINUTE)
        gone = len(sleeps) - 1 - worth[::-1].argmin()
        sleeps[1 : gone + 1] = sleeps[:gone].copy()
    ends, margins, holds = _foretold(sleeps[None, 1:], np.array([start]))
    sleeps[0] = *minutes, (holds & (abs(ends - end) <= margins)).any()


def _foretold(sleeps: Array, since: Ints) -> tuple[Ints, Ints, Mask]:
    """(devices, sleeps): where each would end this time, its margin, and whether it applies."""
    start, end = (sleeps[..., side].astype(np.int64) * MINUTE for side in (0, 1))
    margin = np.minimum((end - start) // MARGIN_SHARE, WIDEST_MARGIN)
    days, into = np.divmod(np.maximum(since, 0)[:, None] - (start - margin), DAY)
    daily = (end - start < DAY - margin) & ((days == 1) | (sleeps[..., 2] > 0))
    holds = (daily | (days % 7 == 0)) & (days >= 1) & (days <= MEMORY_DAYS)
    return end + days * DAY, margin, holds & (into - margin < np.minimum(end - start, LATEST_START))


class Absences(FeatureStage[FeatureTable]):
    """Holds back the notice of a missing feature for as long as the device usually lacks some."""

    section = "absences"

    def make_pool(self, profile: Profile, width: int) -> FeatureTable:
        columns = {
            "sleeps": SLEEPS,
            "since": Column("<i8", (width,), NO_TIME, (0,)),
            "held_until": Column("<i8", (width,), NEVER, (0,)),
            "holds_any": Column("?"),
        }
        return FeatureTable(width, Table(columns))

    def unusual(self, placed: Placed, episodes: Found) -> Iterator[tuple[int, Episode]]:
        """The episodes that are news, and those that have become news by lasting too long."""
        runs, table = placed.stream.runs, self.pools[placed.group].table
        rows = self.rows(runs.slots)
        by_run: dict[int, Found] = defaultdict(list)
        for position, episode in episodes:
            if episode.kind == "missing":
                by_run[int(runs.last.searchsorted(position))].append((position, episode))
            else:
                yield position, episode
        if len(holding := np.flatnonzero(table["holds_any"][rows])):
            newest = np.maximum.reduceat(placed.stream.times, runs.first)[holding]
            for run in holding[table["held_until"][rows[holding]].min(axis=1) < newest].tolist():
                by_run.setdefault(run, [])
        for run, own in by_run.items():
            row, done = rows.item(run), runs.first.item(run)
            for position, episode in own:
                yield from self._overdue(placed, row, slice(done, position + 1))
                if self._is_news(placed, row, position, episode):
                    yield position, episode
                done = position + 1
            yield from self._overdue(placed, row, slice(done, runs.last.item(run) + 1))
            table["holds_any"][row] = (table["held_until"][row] != NEVER).any()

    def _is_news(self, placed: Placed, row: int, position: int, episode: Episode) -> bool:
        table = self.pools[placed.group].table
        at = row, self.fleet.features(placed.stream.slots.item(position)).places[episode.feature]
        time, was_held = NO_TIME if episode.time is None else episode.time, table["held_until"][at]
        table["held_until"][at] = NEVER
        if episode.ended:
            remember(table["sleeps"][row], table["since"].item(at), time)
            return bool(was_held == NEVER)
        table["since"][at] = time
        until = usual_until(table["sleeps"][row, None], np.array([time])).item()
        if until == NO_TIME or until < placed.stream.times[position]:
            return True
        table["held_until"][at] = until
        return False

    def _overdue(self, placed: Placed, row: int, part: slice) -> Iterator[tuple[int, Episode]]:
        pool = self.pools[placed.group]
        until = pool.table["held_until"][row]
        # The detector tells of a feature's return only some readings later.
        late = (placed.stream.times[part, None] > until) & np.isnan(placed.values[part])
        for place in np.flatnonzero(late.any(axis=0)).tolist():
            until[place], since = NEVER, pool.table["since"].item(row, place)
            episode = Episode(pool.names(row)[place], "missing", False, 0, since)
            yield part.start + int(late[:, place].argmax()), episode
