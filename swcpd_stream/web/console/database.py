"""The console's SQLite file: its tables, and how it is opened.

Each finding is kept whole. An *entry* is what a page lists: an incident, a change, an episode of
notices or a dead letter. It points to its latest message. Times are microseconds since 1970, and a
`topic` is an input topic, or empty if none is known.
"""

import sqlite3
import time
import unicodedata
import zlib
from collections.abc import Mapping
from contextlib import closing, suppress
from pathlib import Path
from typing import Any, get_args

import msgspec

from swcpd_stream.errors import FixSettingsError, StopError
from swcpd_stream.events import Severity, format_time, parse_time

APPLICATION_ID = 0x53574350  # "SWCP"
VERSION = 2
SEVERITIES: tuple[Severity, ...] = get_args(Severity)  # An entry stores the place in this list.

Columns = dict[str, Any]

# The three `by_` indexes each hold every column that a list can be filtered by, so that no
# filter ever reads the table.
TABLES = """
CREATE TABLE source (topic TEXT NOT NULL, cluster TEXT);  -- the id of the first that it read
CREATE TABLE offsets (
    topic TEXT, partition INTEGER, topic_id TEXT NOT NULL, next INTEGER NOT NULL,
    PRIMARY KEY (topic, partition)
) WITHOUT ROWID;

CREATE TABLE messages (
    number INTEGER PRIMARY KEY,
    id TEXT NOT NULL UNIQUE,
    entry INTEGER NOT NULL,
    stored INTEGER NOT NULL,
    body BLOB NOT NULL             -- its JSON, through zlib
);
CREATE INDEX messages_of_entry ON messages (entry);
CREATE INDEX messages_by_age ON messages (stored, entry);

CREATE TABLE entries (
    number INTEGER PRIMARY KEY,
    kind TEXT NOT NULL,            -- incident, change, notice or dead_letter
    incident TEXT,                 -- an incident's id
    device TEXT NOT NULL,
    folded TEXT NOT NULL,          -- the device, for searches
    features TEXT NOT NULL,        -- all of them, for searches
    feature TEXT NOT NULL,         -- the one most to blame when the severity last rose
    reason TEXT,                   -- an incident's outcome, a notice's kind, or a refusal's reason
    summary TEXT NOT NULL,
    severity INTEGER,
    score REAL,
    open INTEGER NOT NULL,
    timed INTEGER NOT NULL,        -- if not, `began` is when the message was published
    began INTEGER NOT NULL,
    detected INTEGER,
    ended INTEGER,
    start_index INTEGER,
    end_index INTEGER,
    pace INTEGER,                  -- the time between the device's readings
    arrived INTEGER NOT NULL,      -- when its first message was stored
    latest INTEGER NOT NULL,       -- its latest message
    cause TEXT,                    -- its group
    gathering INTEGER NOT NULL DEFAULT 0,  -- a group may be about to form around it
    topic TEXT NOT NULL DEFAULT '',
    labels TEXT NOT NULL DEFAULT '{}',     -- as `label_text` gives them
    published INTEGER NOT NULL DEFAULT 0,  -- of its latest message
    inferred INTEGER NOT NULL DEFAULT 0,   -- the console made that message, from a status
    sizes TEXT,                    -- JSON: how far out each of its main features is
    cohort TEXT,                   -- if its peers found it
    fault INTEGER                  -- shared by a device's own incident and that of its peers
);
CREATE INDEX by_time ON entries (kind, began, open, severity, folded, features, labels);
CREATE INDEX by_rank ON entries (kind, severity, score, began, open, folded, features, labels);
CREATE INDEX by_device
    ON entries (kind, folded, began DESC, open, severity, features, device, labels);
CREATE INDEX by_end ON entries (kind, ended, cause) WHERE ended IS NOT NULL;
CREATE UNIQUE INDEX incidents ON entries (incident) WHERE incident IS NOT NULL;
CREATE INDEX still_open ON entries (kind, cause, severity, score, began, open, labels) WHERE open;
CREATE INDEX open_of_device ON entries (device) WHERE open;
CREATE INDEX open_of_cohort ON entries (cohort) WHERE open AND cohort IS NOT NULL;
CREATE INDEX members ON entries (cause, open, severity, score, labels) WHERE cause IS NOT NULL;
CREATE INDEX faults ON entries (fault) WHERE fault IS NOT NULL;
CREATE INDEX refusals ON entries (reason, began, device) WHERE kind = 'dead_letter';

-- Only some dead letters are kept. This counts all, of each sender that has one kept.
CREATE TABLE senders (
    name TEXT, reason TEXT, letters INTEGER NOT NULL, latest INTEGER NOT NULL,
    PRIMARY KEY (name, reason)
) WITHOUT ROWID;

-- Each main feature of each incident that has a time: what groups are found in.
CREATE TABLE blames (
    feature TEXT, began INTEGER, entry INTEGER,
    device TEXT NOT NULL, pace INTEGER NOT NULL, leads INTEGER NOT NULL,
    judged INTEGER NOT NULL DEFAULT 0,
    PRIMARY KEY (feature, began, entry)
) WITHOUT ROWID;
CREATE INDEX blames_of_entry ON blames (entry);
CREATE INDEX unjudged ON blames (feature, began, leads, judged) WHERE NOT judged;

CREATE TABLE groups (
    id TEXT PRIMARY KEY,           -- that of the incident which was its first when it formed
    feature TEXT NOT NULL,
    formed INTEGER NOT NULL,
    began INTEGER, ended INTEGER,
    severity INTEGER, score REAL,  -- of its open members, while it has some
    devices INTEGER, open_devices INTEGER,
    labels TEXT NOT NULL DEFAULT '{}',     -- those that all its members have
    outcome TEXT                   -- `lost` if any member was, or else the one that all had
);

CREATE TABLE devices (
    number INTEGER PRIMARY KEY,
    folded TEXT NOT NULL,
    name TEXT NOT NULL,
    topic TEXT NOT NULL DEFAULT '',
    labels TEXT NOT NULL DEFAULT '{}',
    severity INTEGER,              -- of its worst open incident
    open INTEGER NOT NULL DEFAULT 0,       -- its open incidents and notices
    -- The rest is from its latest status. Without one, only findings name it.
    state TEXT,
    time INTEGER,                  -- of its last reading
    reading INTEGER,               -- and its index
    partition INTEGER,
    published INTEGER,
    gap INTEGER,                   -- the longest between its statuses, of late
    silent INTEGER,                -- since when, unless it is usually silent
    crowd TEXT,                    -- shared by those that fell silent together
    doubted INTEGER                -- since when its status and its entries may disagree
);
CREATE UNIQUE INDEX names ON devices (folded, name, topic);
CREATE INDEX silences ON devices (silent) WHERE silent IS NOT NULL;
CREATE INDEX doubts ON devices (doubted) WHERE doubted IS NOT NULL;
-- `body` is JSON. `recent` and `points` are as weeks.py writes them.
CREATE TABLE statuses (device INTEGER PRIMARY KEY, body BLOB NOT NULL, recent BLOB NOT NULL);
CREATE TABLE weeks (device INTEGER PRIMARY KEY, points BLOB NOT NULL);

CREATE TABLE cohorts (
    topic TEXT, name TEXT, published INTEGER NOT NULL, doubted INTEGER,
    body BLOB NOT NULL,            -- its latest message, as JSON
    PRIMARY KEY (topic, name)
);

-- Of the input topics, as heartbeats tell them.
CREATE TABLE partitions (
    topic TEXT, number INTEGER,
    workers TEXT NOT NULL,         -- the consumer group that last named it
    named INTEGER NOT NULL,        -- and when
    held INTEGER NOT NULL,         -- when a worker last held it, or else when it was first named
    watched INTEGER NOT NULL,      -- what it had by then has been judged
    worker TEXT, lag INTEGER,
    known_since INTEGER,           -- no worker knows a device that was last told of before
    PRIMARY KEY (topic, number)
) WITHOUT ROWID;

CREATE TABLE marks (
    id TEXT PRIMARY KEY, stored INTEGER NOT NULL,
    body BLOB NOT NULL             -- the latest with that id, as JSON
);
-- `time` is that of its receipt, or else of the first status which listed the mark.
CREATE TABLE applied (
    mark TEXT, device INTEGER, time INTEGER, has_effect INTEGER, PRIMARY KEY (mark, device)
) WITHOUT ROWID;
CREATE INDEX applied_to ON applied (device);
"""


def open_for_writing(path: Path, topic: str) -> sqlite3.Connection:
    """Make the file if there is none. `topic` is the output topic that it must be of.

    It may be of an earlier format. A broken one raises what `is_corruption` knows.
    """
    if sqlite3.sqlite_version_info < (3, 33):
        raise StopError(f"the console needs SQLite 3.33, and Python has {sqlite3.sqlite_version}")
    try:
        connection = _connect(path, "rwc")
        try:
            _prepare(connection, path, topic)
        except BaseException:
            connection.close()
            raise
    except sqlite3.OperationalError as error:
        raise StopError(f"cannot open {path}: {error}; check --database") from None
    except sqlite3.DatabaseError as error:
        if not _seems_ours(path):
            raise StopError(f"cannot open {path}: {error}; use another --database") from None
        raise
    return connection


def is_corruption(error: BaseException) -> bool:
    """SQLite finds a broken page, or zlib a broken message, only on reading it."""
    return isinstance(error, zlib.error) or type(error) is sqlite3.DatabaseError


def set_aside(path: Path) -> Path:
    """Only the latest is kept, so that a failing disk is not filled as well."""
    aside = path.with_name(f"{path.name}.corrupt")
    for suffix in ("-wal", "-shm", ""):
        Path(f"{aside}{suffix}").unlink(missing_ok=True)
        with suppress(FileNotFoundError):
            Path(f"{path}{suffix}").rename(f"{aside}{suffix}")
    return aside


def open_for_reading(path: Path) -> sqlite3.Connection:
    """One moment's view of the file, whatever is written meanwhile."""
    connection = _connect(path, "ro")
    connection.execute("BEGIN")
    return connection


def reading(path: Path) -> "closing[sqlite3.Connection]":
    return closing(open_for_reading(path))


def fold(text: str) -> str:
    """The form in which names are searched.

    >>> fold("ÖFEN") in fold("<b>O\\u0308fen</b> 7")
    True
    """
    return unicodedata.normalize("NFKC", text).casefold()


def label_text(labels: Mapping[str, str]) -> str:
    """The form in which labels are stored. That of one, without its braces, is a part of it.

    >>> label_text({"site": "lyon", "line": "2"})
    '{"line":"2","site":"lyon"}'
    """
    return msgspec.json.encode(labels, order="sorted").decode()


def read_labels(text: str) -> dict[str, str]:
    return msgspec.json.decode(text, type=dict[str, str])


def insert(db: sqlite3.Connection, table: str, columns: Columns) -> int:
    query = f"INSERT INTO {table} ({','.join(columns)}) VALUES ({','.join('?' * len(columns))})"
    return db.execute(query, tuple(columns.values())).lastrowid or 0


def update(db: sqlite3.Connection, table: str, number: int, columns: Columns) -> None:
    query = f"UPDATE {table} SET {' = ?, '.join(columns)} = ? WHERE number = ?"
    db.execute(query, (*columns.values(), number))


def select(db: sqlite3.Connection, query: str, *values: object) -> list[sqlite3.Row]:
    """Rows whose columns go by name."""
    cursor = db.cursor()
    cursor.row_factory = sqlite3.Row
    return cursor.execute(query, values).fetchall()


def optional_time(text: str | None) -> int | None:
    """Raises ValueError, or OverflowError for one that could not be shown."""
    time = None if text is None else parse_time(text)
    format_time(time)
    return time


def wall_time() -> int:
    return time.time_ns() // 1000


def _connect(path: Path, mode: str) -> sqlite3.Connection:
    uri = f"{path.absolute().as_uri()}?mode={mode}"
    return sqlite3.connect(uri, uri=True, timeout=30, check_same_thread=False)


def _seems_ours(path: Path) -> bool:
    """Of a file that SQLite cannot read. Its header may be what is broken."""
    with path.open("rb") as file:
        header = file.read(72)
    is_unmarked = not header.startswith(b"SQLite format 3") and path.suffix == ".db"
    return is_unmarked or header[68:] == APPLICATION_ID.to_bytes(4)


def _prepare(connection: sqlite3.Connection, path: Path, topic: str) -> None:
    def one(query: str) -> Any:
        return connection.execute(query).fetchone()[0]

    if not one("SELECT count(*) FROM sqlite_schema"):
        connection.executescript(
            "PRAGMA page_size = 16384; PRAGMA journal_mode = WAL; BEGIN;"
            f"PRAGMA application_id = {APPLICATION_ID}; PRAGMA user_version = {VERSION}; {TABLES}"
        )
        connection.execute("INSERT INTO source (topic) VALUES (?)", (topic,))
        connection.commit()
    if one("PRAGMA application_id") != APPLICATION_ID:
        raise FixSettingsError(f"{path} is another program's database; use another --database")
    if one("PRAGMA user_version") > VERSION:
        raise StopError(f"{path} is of a later release; delete it to have it rebuilt")
    if (followed := one("SELECT topic FROM source")) != topic:
        raise FixSettingsError(
            f"{path} holds the topic {followed}, not {topic}; use another --database"
        )
    # A power cut may undo the last commits, but offsets and all, so they are read again.
    connection.executescript(
        "PRAGMA synchronous = NORMAL; PRAGMA cache_size = -65536;"
        "PRAGMA journal_size_limit = 67108864"
    )
