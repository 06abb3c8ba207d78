"""The layout of a state partition.

A device's name keys its snapshot. Keys that begin with 0xFF, which no UTF-8 name does, hold the
checkpoint's copy, the settings that decide events, and the leading pieces of large snapshots.
"""

from collections.abc import Iterable, Iterator, Mapping

import msgspec

from swcpd_stream.kafka.resume import Checkpoint, decode_checkpoint
from swcpd_stream.monitor.interface import Entry

RESERVED = b"\xff"
CHECKPOINT = RESERVED + b"checkpoint"
SETTINGS = RESERVED + b"settings"
PIECE = RESERVED + b"piece:"


class StateLog:
    """Turns the log's entries into whole snapshots, and back."""

    def __init__(self) -> None:
        self.checkpoint: Checkpoint | None = None
        self.deciding: dict[str, object] | None = None
        self.keys: set[bytes] = set()  # Those seen while reading, and not deleted since.
        self._waiting: dict[bytes, dict[int, bytes]] = {}
        self._pieces: dict[bytes, int] = {}  # How many the log may hold, for a key that has some.

    def read(self, entries: Iterable[Entry]) -> list[Entry]:
        """The devices' snapshots and tombstones among these entries, in the log's order."""
        snapshots = []
        for key, value in entries:
            (self.keys.discard if value is None else self.keys.add)(key)
            if key.startswith(PIECE):
                self._hold(key, value)
                continue
            whole = self._join(key, value)
            if key == CHECKPOINT:
                self.checkpoint = decode_checkpoint(whole)
            elif key == SETTINGS:
                self.deciding = _decode_settings(whole)
            elif not key.startswith(RESERVED):
                snapshots.append((key, whole))
        return snapshots

    def write(self, entries: Iterable[Entry], most_bytes: int) -> Iterator[Entry]:
        """The entries, cut to fit a message.

        The last piece goes last and under the key itself. Compaction keeps that order, so a reader
        who meets the key has met all of its pieces.
        """
        for key, value in entries:
            count = max(len(value or b"") - 1, 0) // most_bytes
            for number in range(count, self._pieces.pop(key, 0)):
                yield _piece_key(key, number), None
            if value and count:
                self._pieces[key] = count
                for number in range(count):
                    start = number * most_bytes
                    yield _piece_key(key, number), value[start : start + most_bytes]
            yield key, value and value[count * most_bytes :]

    def _hold(self, piece_key: bytes, value: bytes | None) -> None:
        digits, _, key = piece_key.removeprefix(PIECE).partition(b":")
        if not digits.isdigit() or len(digits) > 6:
            return
        if value is None:
            self._waiting.get(key, {}).pop(int(digits), None)
        else:
            self._waiting.setdefault(key, {})[int(digits)] = value
            self._pieces[key] = max(self._pieces.get(key, 0), int(digits) + 1)

    def _join(self, key: bytes, last: bytes | None) -> bytes | None:
        pieces = self._waiting.pop(key, None)
        if not pieces or last is None:
            return last
        return b"".join(pieces[number] for number in sorted(pieces)) + last


def settings_entry(deciding: Mapping[str, object]) -> Entry:
    # Only the top level is sorted: within a setting, the order of wildcards decides.
    return SETTINGS, msgspec.json.encode(dict(sorted(deciding.items())))


def _decode_settings(value: bytes | None) -> dict[str, object] | None:
    try:
        stored = msgspec.json.decode(value or b"", type=dict[str, object])
    except (msgspec.DecodeError, UnicodeDecodeError):
        return None
    stored.pop("naming", None)  # Stored beside snapshots of format 2, and no longer a setting.
    return stored


def _piece_key(key: bytes, number: int) -> bytes:
    return b"%s%d:%s" % (PIECE, number, key)
