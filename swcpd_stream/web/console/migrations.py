"""Bring a database of format 1 to the present format."""

import re
import sqlite3
import zlib

from swcpd_stream.events import DeadLetter, Incident, decode
from swcpd_stream.web.console.database import TABLES, VERSION, fold, select, update
from swcpd_stream.web.console.entries import count_open, topic_of
from swcpd_stream.web.console.groups import sizes_of, total_up

FROM_1 = """
ALTER TABLE source ADD cluster TEXT;
ALTER TABLE entries ADD topic TEXT NOT NULL DEFAULT '';
ALTER TABLE entries ADD labels TEXT NOT NULL DEFAULT '{}';
ALTER TABLE entries ADD published INTEGER NOT NULL DEFAULT 0;
ALTER TABLE entries ADD inferred INTEGER NOT NULL DEFAULT 0;
ALTER TABLE entries ADD sizes TEXT;
ALTER TABLE entries ADD cohort TEXT;
ALTER TABLE entries ADD fault INTEGER;
ALTER TABLE groups ADD labels TEXT NOT NULL DEFAULT '{}';
ALTER TABLE groups ADD outcome TEXT;
ALTER TABLE devices RENAME TO devices_1;
DROP INDEX by_time; DROP INDEX by_rank; DROP INDEX by_device;
DROP INDEX still_open; DROP INDEX members; DROP INDEX episodes; DROP INDEX refusals;
"""
FILL = """
INSERT INTO devices (folded, name) SELECT folded, name FROM devices_1;
DROP TABLE devices_1;
INSERT INTO senders SELECT device, reason, count(*), max(began) FROM entries
    WHERE kind = 'dead_letter' GROUP BY device, reason;
"""


def migrate(db: sqlite3.Connection, now: int) -> None:
    """Within the caller's transaction, so that a kill leaves the file as it was."""
    if db.execute("PRAGMA user_version").fetchone()[0] == VERSION:
        return
    _run(db, FROM_1)
    # Only these need what the new columns hold. Other messages stay unopened, to save minutes.
    query = """SELECT e.number, device, stored, body FROM entries e
        JOIN messages m ON m.number = latest WHERE open OR kind = 'dead_letter'"""
    rows = select(db, query)
    for number, _, stored, body in rows:
        if message := decode(zlib.decompress(body)):
            columns = {"topic": topic_of(message.source), "published": stored}
            if isinstance(message, Incident):
                columns["sizes"] = sizes_of(message)
            if isinstance(message, DeadLetter):
                columns |= {"device": message.key or "", "folded": fold(message.key or "")}
            update(db, "entries", number, columns)
    _run(db, re.sub(r"CREATE (UNIQUE )?\w+", r"\g<0> IF NOT EXISTS", TABLES))
    _run(db, f"{FILL} PRAGMA user_version = {VERSION};")
    count_open(db, {row["device"] for row in rows}, now)
    total_up(db, [group for (group,) in db.execute("SELECT id FROM groups WHERE open_devices")])


def _run(db: sqlite3.Connection, script: str) -> None:
    """`executescript` would commit first."""
    for statement in re.sub("--.*", "", script).split(";"):
        db.execute(statement)
