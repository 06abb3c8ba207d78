"""The console's SQLite file: its tables, and how it is opened.

Each message is kept whole. An *entry* is what a page lists: an incident, a change, an episode of
notices or a dead letter. It points to its latest message. Times are microseconds since 1970.
"""

import sqlite3
import time
import unicodedata
from collections.abc import Iterator
from contextlib import closing, contextmanager
from datetime import timedelta
from pathlib import Path
from typing import get_args

from swcpd_stream.errors import FixSettingsError, StopError
from swcpd_stream.events import Severity

APPLICATION_ID = 0x53574350  # "SWCP"
VERSION = 1
SECOND = 1_000_000
SEVERITIES: tuple[Severity, ...] = get_args(Severity)  # An entry stores the place in this list.

# The three `by_` indexes each hold every column that a list can be filtered by, so that no
# filter ever reads the table.
TABLES = """
CREATE TABLE source (topic TEXT NOT NULL);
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
    gathering INTEGER NOT NULL DEFAULT 0  -- a group may be about to form around it
);
CREATE INDEX by_time ON entries (kind, began, open, severity, folded, features);
CREATE INDEX by_rank ON entries (kind, severity, score, began, open, folded, features);
CREATE INDEX by_device ON entries (kind, folded, began DESC, open, severity, features, device);
CREATE UNIQUE INDEX incidents ON entries (incident) WHERE incident IS NOT NULL;
CREATE INDEX still_open ON entries (kind, cause, severity, score, began, open) WHERE open;
CREATE INDEX episodes ON entries (device, reason, feature) WHERE open AND kind = 'notice';
CREATE INDEX members ON entries (cause, open, severity, score) WHERE cause IS NOT NULL;
CREATE INDEX refusals ON entries (reason, began) WHERE kind = 'dead_letter';

CREATE TABLE devices (folded TEXT, name TEXT, PRIMARY KEY (folded, name)) WITHOUT ROWID;

-- Each feature of each incident that has a time: what groups are found in.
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
    began INTEGER, ended INTEGER, severity INTEGER, score REAL,
    devices INTEGER, open_devices INTEGER
);
"""


def open_for_writing(path: Path, topic: str) -> sqlite3.Connection:
    """Make the file if there is none. `topic` is the output topic that it must be of."""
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
        raise StopError(
            f"cannot open {path}: {error}; if it is the console's, delete it to have it rebuilt"
        ) from None
    return connection


@contextmanager
def reading(path: Path) -> Iterator[sqlite3.Connection]:
    """One moment's view of the file, whatever is written meanwhile."""
    with closing(_connect(path, "ro")) as connection:
        connection.execute("BEGIN")
        yield connection


def fold(text: str) -> str:
    """The form in which names are searched.

    >>> fold("ÖFEN") in fold("<b>O\\u0308fen</b> 7")
    True
    """
    return unicodedata.normalize("NFKC", text).casefold()


def wall_time() -> int:
    return time.time_ns() // 1000


def microseconds(duration: timedelta) -> int:
    return duration // timedelta(microseconds=1)


def _connect(path: Path, mode: str) -> sqlite3.Connection:
    uri = f"{path.absolute().as_uri()}?mode={mode}"
    return sqlite3.connect(uri, uri=True, timeout=30, check_same_thread=False)


def _prepare(connection: sqlite3.Connection, path: Path, topic: str) -> None:
    def one(query: str) -> object:
        return connection.execute(query).fetchone()[0]

    if not one("SELECT count(*) FROM sqlite_schema"):
        connection.executescript(
            "PRAGMA page_size = 16384; PRAGMA journal_mode = WAL; BEGIN;"
            f"PRAGMA application_id = {APPLICATION_ID}; PRAGMA user_version = {VERSION}; {TABLES}"
        )
        connection.execute("INSERT INTO source VALUES (?)", (topic,))
        connection.commit()
    if one("PRAGMA application_id") != APPLICATION_ID:
        raise FixSettingsError(f"{path} is another program's database; use another --database")
    if one("PRAGMA user_version") != VERSION:
        raise StopError(f"{path} is of another release; delete it to have it rebuilt")
    if (followed := one("SELECT topic FROM source")) != topic:
        raise FixSettingsError(
            f"{path} holds the topic {followed}, not {topic}; use another --database"
        )
    # A power cut may undo the last commits, but offsets and all, so they are read again.
    connection.executescript(
        "PRAGMA synchronous = NORMAL; PRAGMA cache_size = -65536;"
        "PRAGMA journal_size_limit = 67108864"
    )
