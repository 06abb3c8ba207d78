"""A partition's clock: how much event time has passed, judged from its records alone.

It never looks at a device's state, so replay gives the same clock whichever devices were saved.

No one device can move it far. A reading that leaps ahead is only a claim, which the next ordinary
reading dismisses. The claim holds once another device makes it too, or once its device has gone on
alone for as long again. Expiry costs a device its history, so it goes by `age`, which is more
careful still: even a leap that holds counts for only a part of a lifetime.
"""

import zlib
from collections.abc import Sequence
from datetime import timedelta
from typing import NamedTuple

import numpy as np

from swcpd_stream.monitor.stream import Index, Ints, Runs
from swcpd_stream.readings.batch import NO_TIME

# Spans of event time, in microseconds.
SECOND = 1_000_000
MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR
WEEK = 7 * DAY
YEAR = 365 * DAY
NEVER = 2**63 - 1

LEAP = 2 * MINUTE  # A longer step is a leap. This is well below the shortest silence.
# A time this far from its neighbours counts only once this many readings in a row agree with it.
JUMP = DAY
CONFIRMATIONS = 3
# A longer leap, either way, is a wrong clock and no wait: it is followed, but no time passes.
LONGEST_WAIT = YEAR
CLOCK_SET = 10 * YEAR  # A longer jump of one device is its clock being set, not a silence.
RECORD_AGE = HOUR  # The most that a record adds to the age, if no other device agrees with it.
LEAPS_A_LIFE = 4  # It takes at least this many records to age by a lifetime.
SEVERAL = -1  # In place of a device's hash.


def microseconds(duration: timedelta) -> int:
    return duration // timedelta(microseconds=1)


class Clock(NamedTuple):
    """The state between two records. Checkpoints hold these numbers, so add new ones at the end."""

    newest: int = NO_TIME
    elapsed: int = 0
    claims: int = 0  # Records in a row that lie far from `newest`.
    claimed_time: int = 0  # The earliest of them.
    latest_claim: int = NO_TIME
    claimant: int = 0  # A hash of their device.
    doubted: int = 0  # The part of `elapsed` that does not count for expiry.
    horizon: int = -1  # A device that was last seen before this age has expired.

    @property
    def age(self) -> int:
        return self.elapsed - self.doubted


class Ticks(NamedTuple):
    """The clock just after each reading. All arrays are (readings,)."""

    newest: Ints
    elapsed: Ints
    lead: Ints  # How far the reading is ahead of the clock, as far as its own device goes.
    age: Ints
    horizon: Ints


def advance(
    clock: Clock, times: Ints, devices: Sequence[str], records: Index, life: int, *, expires: bool
) -> tuple[Clock, Ticks]:
    """Take the readings of some whole records."""
    newest = np.maximum(np.maximum.accumulate(times), clock.newest)
    lead = np.zeros(len(times), np.int64)
    allowed: Ints | int = RECORD_AGE
    if newest[-1] == NO_TIME or (times[-1] == NO_TIME and (times == NO_TIME).all()):
        after, elapsed = clock, np.full(len(times), clock.elapsed)
    elif (
        clock.newest != NO_TIME
        and not clock.claims
        and (newest[-1] - clock.newest <= LEAP or _longest_step(clock.newest, newest) <= LEAP)
        and times.min() >= newest[-1] + _lowest_step(clock.elapsed)
    ):
        elapsed = newest + (clock.elapsed - clock.newest)
        after = clock._replace(newest=int(newest[-1]), elapsed=int(elapsed[-1]))
    else:
        after, (newest, elapsed, lead, allowed) = _one_by_one(clock, times, devices, records)
    age = _ages(clock, elapsed, records, np.minimum(allowed, life // LEAPS_A_LIFE))
    horizon = np.maximum(age - (life if expires else NEVER), clock.horizon)
    after = after._replace(doubted=int(elapsed[-1] - age[-1]), horizon=int(horizon[-1]))
    return after, Ticks(newest, elapsed, lead, age, horizon)


def _lowest_step(elapsed: int) -> int:
    """A reading further behind doubts the clock. Until time has passed, one record has set it."""
    return -LONGEST_WAIT if elapsed else -HOUR


def _longest_step(start: int, newest: Ints) -> int:
    return int(np.diff(newest, prepend=start).max())


def _ages(clock: Clock, elapsed: Ints, records: Index, allowed: Ints) -> Ints:
    """Each record adds the time that it made pass, up to what its readings are allowed."""
    if elapsed[-1] - clock.elapsed <= allowed.min():
        return elapsed - clock.doubted
    runs = Runs(records)
    before = np.concatenate([[clock.elapsed], elapsed[runs.last[:-1]]])
    most = np.maximum.reduceat(np.broadcast_to(allowed, len(elapsed)), runs.first)
    within = np.minimum(elapsed - runs.spread(before), runs.spread(most))
    added = within[runs.last]
    ages: Ints = clock.age + runs.spread(np.cumsum(added) - added) + within
    return ages


def _one_by_one(
    clock: Clock, times: Ints, devices: Sequence[str], records: Index
) -> tuple[Clock, Ints]:
    """The clock, and (4, readings): `newest`, `elapsed`, the lead, and the age that is allowed."""
    newest, elapsed, claims, claimed, latest, claimant = clock[:6]
    record_of, claim_record = records.tolist(), -1
    lowest = _lowest_step(elapsed)
    changed, states = [0], [(newest, elapsed, 0, RECORD_AGE)]
    for position, time in enumerate(times.tolist()):
        step, allowed = time - newest, RECORD_AGE
        if not claims and lowest <= step <= 0:
            continue
        if time == NO_TIME:
            step = 0
        elif newest == NO_TIME:
            newest, step = time, 0
        elif not lowest <= step <= LEAP:
            device = zlib.crc32(devices[position].encode(errors="replace"))
            is_wild = abs(step) > LONGEST_WAIT
            if claims and _kind(step) == _kind(claimed - newest):
                claims += is_wild or device != claimant or record_of[position] != claim_record
                claimed = min(claimed, time)
                claimant = device if device == claimant else SEVERAL
                reached = claimed if is_wild or claimant == SEVERAL else min(latest, time)
                has_lasted = reached - claimed >= claimed - newest > 0
                is_backed = is_wild or claimant == SEVERAL or has_lasted
                if claims >= CONFIRMATIONS and is_backed:
                    allowed = NEVER if claimant == SEVERAL else claims * RECORD_AGE
                    elapsed += _waited(reached - newest)
                    newest, claims, step = reached, 0, time - reached
            else:
                claims = 0
            if not claims:
                claims, claimed, claimant = 1, time, device
            latest, claim_record = time, record_of[position]
        if time != NO_TIME and _lowest_step(elapsed) <= step <= LEAP:
            newest, elapsed, claims, step = max(newest, time), elapsed + max(step, 0), 0, 0
        lowest = _lowest_step(elapsed)
        lead = _waited(step) if step <= JUMP or claims >= CONFIRMATIONS else 0
        changed.append(position)
        states.append((newest, elapsed, lead, allowed))
    columns = np.repeat(np.array(states).T, np.diff(changed, append=len(times)), axis=1)
    unchanged = np.ones(len(times), bool)
    unchanged[changed[1:]] = False
    columns[2:, unchanged] = [[0], [RECORD_AGE]]
    claim = (claims, claimed, latest, claimant) if claims else Clock()[2:6]
    return Clock(newest, elapsed, *claim), columns


def _kind(step: int) -> tuple[bool, bool]:
    """Only leaps of one kind can back each other."""
    return step > 0, abs(step) > LONGEST_WAIT


def _waited(step: int) -> int:
    return step if 0 < step <= LONGEST_WAIT else 0
