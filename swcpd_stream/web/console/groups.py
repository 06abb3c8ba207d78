"""Common causes: put the stored incidents of each burst into groups, and silences into crowds.

A group holds those of a burst that are alike, and must hide nothing else. So an incident leaves it
on becoming something else, but not on being the last that is open, which would page anew.
"""

import sqlite3
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from statistics import median_low
from typing import NamedTuple

import msgspec
import numpy as np

from swcpd_stream.events import Incident, encode
from swcpd_stream.monitor.clock import MINUTE
from swcpd_stream.web.console.bursts import CONTEXT, FEWEST_DEVICES, Ints, find_bursts, window_for
from swcpd_stream.web.console.database import label_text, read_labels

# By feature, the most to blame first: the way from its band's middle, in its units and in bands.
Sizes = dict[str, tuple[float, float]]

MAIN_SHARE = 1 / 3  # Of the first feature's blame. Less does not set an incident apart.
LARGER, SMALLER = 3, 6  # Than a group's median, at most. To hide a smaller one does less harm.
LARGEST = 1e300
CROWD_GAP, CROWD_SPAN = 10 * MINUTE, 60 * MINUTE  # Within which devices fall silent together.


class Member(NamedTuple):
    number: int
    device: str
    labels: Mapping[str, str]
    cause: str | None
    incident: str = ""
    sizes: Sizes = {}  # noqa: RUF012
    is_open: bool = True


@dataclass(frozen=True)
class Likeness:
    """What a group's members have in common."""

    feature: str
    size: tuple[float, float]
    features: set[str]
    label_names: set[str]

    @classmethod
    def of(cls, feature: str, members: Sequence[Member]) -> "Likeness":
        sizes = [one.sizes[feature] for one in members if feature in one.sizes] or [(0, 0)]
        in_units, in_bands = map(median_low, zip(*sizes, strict=True))
        blamed = Counter(name for one in members for name in one.sizes)
        common = {name for name, count in blamed.items() if 2 * count >= len(sizes)}
        named = {name for one in members for name in one.labels}
        return cls(feature, (in_units, in_bands), common | {feature}, named)

    def admits(self, member: Member, least: float = 1 / SMALLER) -> bool:
        """Like by either measure will do: machines differ in size, and sensors in noise."""
        pairs = zip(member.sizes.get(self.feature, ()), self.size, strict=False)
        ratios = (own / usual if usual else 1 for own, usual in pairs)
        is_akin = member.sizes.keys() <= self.features and member.labels.keys() <= self.label_names
        return is_akin and any(least <= ratio <= LARGER for ratio in ratios)


def sizes_of(incident: Incident) -> str:
    sizes: Sizes = {}
    for one in incident.features:
        if one.contribution >= MAIN_SHARE * incident.features[0].contribution:
            low, high = one.expected.low / 2, one.expected.high / 2
            way = min(max(one.value - low - high, -LARGEST), LARGEST)
            sizes[one.name] = way, min(max(way / (high - low or 1), -LARGEST), LARGEST)
    return encode(sizes).decode()


def read_sizes(text: str | None) -> Sizes:
    return msgspec.json.decode(text or "{}", type=Sizes)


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
    changed = """SELECT DISTINCT cause FROM blames INDEXED BY unjudged
        JOIN entries ON number = entry WHERE NOT judged AND cause IS NOT NULL"""
    for (group,) in db.execute(changed).fetchall():
        _review(db, group, now)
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
            """UPDATE groups SET (began, ended, severity, score, devices, open_devices, outcome) = (
                SELECT min(began), iif(max(open), NULL, max(ended)),
                    coalesce(max(iif(open, severity, NULL)), max(severity)),
                    coalesce(max(iif(open, score, NULL)), max(score)),
                    count(DISTINCT device), count(DISTINCT iif(open, device, NULL)),
                    iif(max(reason = 'lost'), 'lost',
                        iif(min(reason) = max(reason), min(reason), NULL))
                FROM entries WHERE cause = ?1
            ) WHERE id = ?1""",
            (group,),
        )
        db.execute("DELETE FROM groups WHERE id = ? AND NOT devices", (group,))


def form_crowds(db: sqlite3.Connection) -> None:
    """Mark the devices that fell silent together. Each stays in its crowd while it is silent."""
    runs: list[tuple[int, list[Member]]] = []
    last = 0
    for since, number, name, labels, crowd in db.execute(
        "SELECT silent, number, name, labels, crowd FROM devices WHERE silent > 0 ORDER BY silent"
    ):
        if not runs or since - last > CROWD_GAP or since - runs[-1][0] > CROWD_SPAN:
            runs.append((since, []))
        runs[-1][1].append(Member(number, name, read_labels(labels), crowd))
        last = since
    for since, run in runs:
        crowds = _by_cause(run)
        free, joining = crowds.pop(None, []), dict[int, str | None]()
        for crowd, members in crowds.items():
            shared = shared_labels(one.labels for one in members)
            joining |= {one.number: crowd for one in free if _belongs(one, shared)}
        for cell in _cells(db, [one for one in free if one.number not in joining]):
            crowd = f"silent-{since // MINUTE}-{min(one.device for one in cell)}"
            joining |= {one.number: crowd for one in cell}
        db.executemany("UPDATE devices SET crowd = ?2 WHERE number = ?1", joining.items())


def shared_labels(labels: Iterable[Mapping[str, str]]) -> dict[str, str]:
    first, *others = labels
    return {n: value for n, value in first.items() if all(one.get(n) == value for one in others)}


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
        _reunite(db, feature, entries[burst])


def _known(
    db: sqlite3.Connection, context: tuple[int, int], own: tuple[int, int]
) -> tuple[int, int]:
    """From the fleet's first incident to its last. Outside, quiet may only mean unwatched."""
    edge = "SELECT {}(began) FROM entries WHERE kind = 'incident' AND began BETWEEN ? AND ?"
    first, last = (db.execute(edge.format(end), context).fetchone()[0] for end in ("min", "max"))
    return min(own[0], own[0] if first is None else first), max(own[1], last or own[1])


def _review(db: sqlite3.Connection, group: str, now: int) -> None:
    """Let go of the members that have turned into something else, or something worse."""
    (feature,) = db.execute("SELECT feature FROM groups WHERE id = ?", (group,)).fetchone()
    members = _members(db, "cause = ?", group)
    usual = Likeness.of(feature, members)
    odd = [one for one in members if one.is_open and not usual.admits(one, least=0)]
    _assign(db, odd, None)
    # They wait as new ones do, for the rest may be about to follow. The last do not, or nothing
    # would fire meanwhile.
    if len(odd) < sum(one.is_open for one in members):
        db.executemany(
            "UPDATE entries SET arrived = ?, gathering = 1 WHERE number = ?",
            [(now, one.number) for one in odd],
        )
    total_up(db, [group])


def _gather(db: sqlite3.Connection, feature: str, entries: Ints, now: int) -> None:
    """Those that are in no group join one that they are like, or form new ones."""
    burst = "number IN (SELECT value FROM json_each(?))"
    if not (free := _members(db, f"{burst} AND cause IS NULL", str(entries.tolist()))):
        return
    for group, labels in db.execute(
        f"""SELECT id, labels FROM groups WHERE feature = ?
        AND id IN (SELECT cause FROM entries WHERE {burst}) ORDER BY length(labels) DESC""",
        (feature, str(entries.tolist())),
    ).fetchall():
        shared = read_labels(labels)
        if near := [one for one in free if _belongs(one, shared)]:
            usual = Likeness.of(feature, _members(db, "cause = ?", group))
            joined = _assign(db, [one for one in near if usual.admits(one)], group)
            free = [one for one in free if one.number not in joined]
    for party in _parties(db, feature, free):
        shared = shared_labels(one.labels for one in party)
        for one in party:  # One that has left a group may have named it.
            if db.execute(
                "INSERT OR IGNORE INTO groups (id, feature, formed, labels) VALUES (?, ?, ?, ?)",
                (one.incident, feature, now, label_text(shared)),
            ).rowcount:
                _assign(db, party, one.incident)
                break


def _reunite(db: sqlite3.Connection, feature: str, entries: Ints) -> None:
    """A cause that worsens moves its members to a new group. The last must follow them."""
    groups = db.execute(
        """SELECT id, labels FROM groups WHERE feature = ? AND open_devices AND id IN (
            SELECT cause FROM entries WHERE number IN (SELECT value FROM json_each(?))
        ) ORDER BY open_devices DESC, id""",
        (feature, str(entries.tolist())),
    ).fetchall()
    for (larger, labels), (smaller, own_labels) in combinations(groups, 2):
        if labels == own_labels and (many := _members(db, "cause = ?", larger)):
            usual, few = Likeness.of(feature, many), _members(db, "cause = ?", smaller)
            if (still := [one for one in few if one.is_open]) and all(map(usual.admits, still)):
                _assign(db, few, larger)
                total_up(db, [smaller])


def _members(db: sqlite3.Connection, where: str, value: str) -> list[Member]:
    rows = db.execute(
        f"""SELECT number, device, labels, cause, incident, sizes, open FROM entries WHERE {where}
        AND sizes IS NOT NULL AND coalesce(fault, number) = number ORDER BY began, incident""",
        (value,),
    )
    return [
        Member(number, device, read_labels(labels), cause, incident, read_sizes(sizes), is_open)
        for number, device, labels, cause, incident, sizes, is_open in rows
    ]


def _assign(db: sqlite3.Connection, members: Sequence[Member], group: str | None) -> set[int]:
    changes = [(group, one.number) for one in members]
    db.executemany("UPDATE entries SET cause = ?1 WHERE number = ?2 OR fault = ?2", changes)
    if group and members:
        total_up(db, [group])
    return {one.number for one in members}


def _by_cause(members: Iterable[Member]) -> dict[str | None, list[Member]]:
    found = defaultdict(list)
    for one in members:
        found[one.cause].append(one)
    return found


def _belongs(member: Member, shared: Mapping[str, str]) -> bool:
    return shared.items() <= member.labels.items()


def _parties(
    db: sqlite3.Connection, feature: str, members: Sequence[Member]
) -> Iterator[list[Member]]:
    """Those that went the same way about as far, within what they share."""
    for is_up in (False, True):
        rest = [one for one in members if (one.sizes.get(feature, [0])[0] > 0) == is_up]
        while len(rest) >= FEWEST_DEVICES:
            usual = Likeness.of(feature, rest)
            if not (alike := {one.number: one for one in rest if usual.admits(one)}):
                break
            yield from _cells(db, list(alike.values()))
            rest = [one for one in rest if one.number not in alike]


def _cells(db: sqlite3.Connection, members: Sequence[Member]) -> Iterator[list[Member]]:
    """Enough devices that share labels, and as many labels as they can, for pages go by them."""

    def split(some: list[Member], names: list[str], shares: bool) -> Iterator[list[Member]]:
        if len({one.device for one in some}) < FEWEST_DEVICES:
            return
        if not names:
            yield from [some] * shares
            return
        counts = Counter(one.labels.get(names[0]) for one in some)
        parts = defaultdict(list)
        for one in some:
            value = one.labels.get(names[0])
            parts[(value,) * (counts[value] >= FEWEST_DEVICES)].append(one)
        for key, part in parts.items():
            yield from split(part, names[1:], shares or bool(key))

    def is_serial(name: str) -> bool:
        """No other device has such a label's value, so it tells nothing about a cause."""
        query = "SELECT 1 FROM devices WHERE instr(labels, ?) LIMIT 1 OFFSET 1"
        tried = (label_text({name: one.labels.get(name, "")}) for one in members[:FEWEST_DEVICES])
        return values[name] == len(members) and not any(
            db.execute(query, (text[1:-1],)).fetchone() for text in tried
        )

    if len(members) >= FEWEST_DEVICES:
        named = sorted({name for one in members for name in one.labels})
        values = {name: len({one.labels.get(name) for one in members}) for name in named}
        telling = sorted((name for name in named if not is_serial(name)), key=values.__getitem__)
        yield from split(list(members), telling, not telling)
