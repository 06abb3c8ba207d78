"""Common causes: find bursts among the stored incidents, and put each burst into one group.

A burst is more devices at one time than chance explains. That depends on the size of the fleet,
which no message gives. So it is taken from the incidents around: those of the week, of the hours
nearby, and of this time on other days.

An incident never leaves its group, so the group's last open member is not paged anew.
"""

import sqlite3
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import pdtrc

Ints = NDArray[np.int64]

MINUTE = 60_000_000
DAY = 1440 * MINUTE
CONTEXT = 7 * DAY  # On either side.
# Devices that suffer one cause at one moment date it up to two of the detector's blocks apart.
WINDOW_READINGS = 8
SHORTEST_WINDOW, LONGEST_WINDOW = 10 * MINUTE, DAY
FEWEST_DEVICES = 5
CHANCE = 1e-6  # That a window of an ordinary fleet is taken for a burst.
GATHERING_CHANCE = 0.05
MARGIN = 2  # Real rates wander, so a burst must be unlikely even at this many times the usual.
BUSY_DAYS = 3  # A time of day is judged by this many of its busiest days, for weekends are quiet.
RUSH = 10  # The most that a time of day multiplies the rate. More is a recurring cause.
PRIOR = 0.5  # Incidents in a window, until others are known. It makes ten devices a burst.
OWN_WINDOWS, NEAR_WINDOWS = 2, 12  # On either side: those that may hold the burst, and its context.


def form_groups(db: sqlite3.Connection, now: int) -> None:
    """Judge the incidents that were stored since the last call."""
    unjudged: defaultdict[str, list[int]] = defaultdict(list)
    leads: Counter[str] = Counter()
    for feature, began, is_lead in db.execute(
        "SELECT feature, began, leads FROM blames INDEXED BY unjudged WHERE NOT judged"
    ):
        unjudged[feature].append(began)
        leads[feature] += is_lead
    if not unjudged:
        return
    # A power dip moves current too. The feature that leads most incidents gets to name the group.
    for feature in sorted(unjudged, key=lambda feature: (-leads[feature], feature)):
        starts = np.sort(unjudged[feature])
        for run in np.split(starts, np.flatnonzero(np.diff(starts) > 2 * CONTEXT) + 1):
            _judge(db, feature, (int(run[0]), int(run[-1])), now)
    db.execute("UPDATE blames INDEXED BY unjudged SET judged = 1 WHERE NOT judged")


def total_up(db: sqlite3.Connection, groups: Iterable[str]) -> None:
    """Call this for each group whose members have changed."""
    for group in groups:
        db.execute(
            """UPDATE groups SET (began, ended, severity, score, devices, open_devices) = (
                SELECT min(began), iif(max(open), NULL, max(ended)), max(severity), max(score),
                    count(DISTINCT device), count(DISTINCT iif(open, device, NULL))
                FROM entries WHERE cause = ?1
            ) WHERE id = ?1""",
            (group,),
        )
        db.execute("DELETE FROM groups WHERE id = ? AND NOT devices", (group,))


def _judge(db: sqlite3.Connection, feature: str, asked: tuple[int, int], now: int) -> None:
    context = (asked[0] - CONTEXT, asked[1] + CONTEXT)
    rows = db.execute(
        "SELECT began, entry, pace, device FROM blames WHERE feature = ? AND began BETWEEN ? AND ?",
        (feature, *context),
    ).fetchall()
    if len(rows) < 2:
        return
    *numbers, names = zip(*rows, strict=True)
    starts, entries, paces = np.array(numbers, np.int64)
    devices = np.fromiter(map(hash, names), np.int64)
    order = np.argsort(starts, kind="stable")
    starts, entries, paces, devices = starts[order], entries[order], paces[order], devices[order]
    window = window_for(float(np.median(paces)))
    known = _known(db, context, (int(starts[0]), int(starts[-1])))
    bursts = find_bursts(starts, devices, window, known, asked)
    db.executemany(
        "UPDATE entries SET gathering = 1 WHERE number = ? AND open",
        zip(entries[bursts.gathering].tolist(), strict=True),
    )
    for burst in bursts.found:
        _gather(db, feature, entries[burst], now)


def _known(
    db: sqlite3.Connection, context: tuple[int, int], own: tuple[int, int]
) -> tuple[int, int]:
    """From the fleet's first incident to its last. Outside, quiet may only mean unwatched."""
    edge = "SELECT {}(began) FROM entries WHERE kind = 'incident' AND began BETWEEN ? AND ?"
    first, last = (db.execute(edge.format(end), context).fetchone()[0] for end in ("min", "max"))
    return min(own[0], own[0] if first is None else first), max(own[1], last or own[1])


def _gather(db: sqlite3.Connection, feature: str, entries: Ints, now: int) -> None:
    """Those that are in no group join the one that the others are in, or form a new one."""
    members = db.execute(
        "SELECT number, incident, device, cause FROM entries"
        " WHERE number IN (SELECT value FROM json_each(?)) ORDER BY began, incident",
        (str(entries.tolist()),),
    ).fetchall()
    free = [(number, incident, device) for number, incident, device, cause in members if not cause]
    if not free:
        return
    if earlier := Counter(cause for *_, cause in members if cause).most_common(1):
        group, size = earlier[0]
        (its_feature,) = db.execute("SELECT feature FROM groups WHERE id = ?", (group,)).fetchone()
        # Another feature's group that has most of this burst is the same trouble.
        if its_feature != feature and size < len(free):
            earlier = []
    if not earlier:
        if len({device for *_, device in free}) < FEWEST_DEVICES:
            return
        group = free[0][1]
        db.execute(
            "INSERT INTO groups (id, feature, formed) VALUES (?, ?, ?)", (group, feature, now)
        )
    db.executemany(
        "UPDATE entries SET cause = ? WHERE number = ?", [(group, number) for number, *_ in free]
    )
    total_up(db, [group])


@dataclass(frozen=True)
class Bursts:
    """Places in the arrays that were searched."""

    found: list[slice]
    gathering: NDArray[np.bool_]  # In unusual company, though maybe not yet a burst.


def window_for(pace: float) -> int:
    """How far apart starts may lie that are "at about the same time"."""
    return int(min(max(WINDOW_READINGS * pace, SHORTEST_WINDOW), LONGEST_WINDOW))


def find_bursts(
    starts: Ints, devices: Ints, window: int, known: tuple[int, int], asked: tuple[int, int]
) -> Bursts:
    """Bursts around the span `asked`, among ascending `starts` of incidents on one feature.

    devices: a number for the device of each. known: the span in which no incident is left out.
    """
    counted = starts[_first_in_a_while(starts, devices, window)]
    opens = np.unique(starts[(starts >= asked[0] - window) & (starts <= asked[1])])
    counts = np.searchsorted(counted, opens + window) - np.searchsorted(counted, opens)
    opens, counts = opens[counts > 1], counts[counts > 1]
    numbers, inverse = np.unique(opens // window, return_inverse=True)
    usual = _usual_counts(counted, window, known, numbers)[inverse]

    gathering = np.zeros(len(starts), bool)
    for first, last in _spans(opens[pdtrc(counts - 1, usual) < GATHERING_CHANCE], window):
        gathering[_within(starts, first, last)] = True
    hot = (counts >= FEWEST_DEVICES) & (pdtrc(counts - 1, MARGIN * usual) < CHANCE)
    found = []
    for first, last in _spans(opens[hot], window):
        rate = max(MARGIN * usual[np.searchsorted(opens, first)], 1) / window
        found.append(_densest(starts, _within(starts, first, last), rate))
    return Bursts(found, gathering)


def _first_in_a_while(starts: Ints, devices: Ints, window: int) -> NDArray[np.bool_]:
    """A device that opens one incident after another is not a crowd."""
    order = np.argsort(devices, kind="stable")
    repeats = (np.diff(devices[order]) == 0) & (np.diff(starts[order]) <= window)
    first = np.ones(len(starts), bool)
    first[order[1:][repeats]] = False
    return first


def _usual_counts(
    starts: Ints, window: int, known: tuple[int, int], numbers: Ints
) -> NDArray[np.float64]:
    """How many incidents to expect in each of these windows, numbered from 1970."""
    first = known[0] // window
    counts = np.bincount(starts // window - first, minlength=known[1] // window - first + 1)
    reach = CONTEXT // window
    week = np.r_[-reach:-OWN_WINDOWS, OWN_WINDOWS + 1 : reach + 1]
    days = np.round(np.r_[-7:0, 1:8] * DAY / window).astype(np.int64)
    days = days[abs(days) > OWN_WINDOWS]
    near = week[abs(week) <= NEAR_WINDOWS]

    def usual(at: int) -> float:
        def sample(steps: Ints) -> Ints:
            places = at + steps
            return counts[places[(places >= 0) & (places < len(counts))]]

        weekly = _level(sample(week), PRIOR)
        # What opens in one numbered window ends in the next.
        busiest = (np.sort(sample(steps))[-BUSY_DAYS:] for steps in (days, days + 1))
        daily = max(some.sum() / max(len(some), 1) for some in busiest)
        return max(weekly, _level(sample(near), 0), min(float(daily), RUSH * weekly))

    return np.array([usual(number - first) for number in numbers.tolist()], np.float64)


def _level(counts: Ints, prior: float) -> float:
    """The mean, with bursts cut down so that yesterday's does not hide today's."""
    if not len(counts):
        return prior
    total = np.minimum(counts, 3 + 3 * np.sort(counts)[(len(counts) - 1) // 2]).sum()
    return float(total + prior) / (len(counts) + (prior > 0))


def _spans(opens: Ints, window: int) -> list[tuple[int, int]]:
    """The times that windows with these ascending starts cover."""
    runs = np.split(opens, np.flatnonzero(np.diff(opens) > window) + 1)
    return [(int(run[0]), int(run[-1]) + window) for run in runs if len(run)]


def _within(starts: Ints, first: int, last: int) -> slice:
    return slice(int(np.searchsorted(starts, first)), int(np.searchsorted(starts, last, "right")))


def _densest(starts: Ints, span: slice, rate: float) -> slice:
    """The stretch of `span` that most exceeds `rate`: it leaves out what merely began nearby."""
    times = starts[span]
    excess = np.arange(len(times)) - rate * (times - times[0])
    last = int(np.argmax(excess - np.minimum.accumulate(excess)))
    return slice(span.start + int(np.argmin(excess[: last + 1])), span.start + last + 1)
