"""Keep the labels that each device's records bring, and find the profile that they call for.

A label holds until a record brings another value, so not every record needs to have it.
"""

from bisect import bisect_right
from collections.abc import Mapping, Sequence
from functools import lru_cache
from operator import itemgetter

import numpy as np
from numpy.typing import NDArray

from swcpd_stream.detection.table import Column
from swcpd_stream.monitor.fleet import Fleet, Kept, OwnLabels, Stage
from swcpd_stream.monitor.interface import Batch, Labelled
from swcpd_stream.monitor.partitions import PartitionState
from swcpd_stream.monitor.stream import Index, Runs, Stream
from swcpd_stream.settings.parsers import LABEL_LENGTH, label_name


class Labels(Stage):
    """It writes `Fleet.own_labels`. Other stages ask `Fleet.labels`."""

    def __init__(self, fleet: Fleet) -> None:
        super().__init__(fleet)
        self._names = {field: label_name(field) for field in fleet.settings.payload.label_fields}
        # The last text of each field, so that arrays can tell the few readings that bring news.
        self._texts = fleet.unsaved_table(**dict.fromkeys(self._names, Column("O")))
        self._matched = any(profile.match_labels for profile in fleet.profiles)
        self._columns: Mapping[str, NDArray[np.object_]] = {}
        self._partitions: Sequence[PartitionState] = ()
        self._ends: list[int] = []
        # Of this batch, by slot: the labels that held before each record that changed them.
        self._earlier: dict[int, list[tuple[int, OwnLabels]]] = {}

    def begin(self, batch: Batch, partitions: Sequence[PartitionState]) -> None:
        self._columns, self._partitions = batch.readings.labels, partitions
        self._ends = np.cumsum([count for _, count in batch.spans]).tolist()
        self._earlier.clear()

    def forget(self, slots: Index) -> None:
        for slot in slots.tolist() if self._earlier else ():
            self._earlier.pop(slot, None)

    def follow(self, stream: Stream, readings: Index) -> dict[int, int]:
        """Take the labels of the stream's readings, which are these of the batch.

        Returns, by position, the profile that a device has from there on, where that changes.
        """
        fleet, moves, profiles = self.fleet, {}, dict[int, int]()
        for position, news in sorted(self._news(stream, readings).items()):
            slot = stream.slots.item(position)
            old = fleet.own_labels.get(slot, ())
            kept = {name: value for name, value in old if name in self._names.values()}
            own = fleet.own_labels[slot] = _shared(tuple(sorted((kept | news).items())))
            if own == old:
                continue
            self._earlier.setdefault(slot, []).append((stream.records.item(position), old))
            if self._matched:
                profile = fleet.settings.profile_number(fleet.names[slot], dict(own))
                if profile != profiles.get(slot, fleet.features(slot).profile):
                    moves[position] = profiles[slot] = profile
        return moves

    def changed(self) -> Index:
        """The devices whose labels have changed in this batch."""
        return np.fromiter(self._earlier, np.intp, len(self._earlier))

    def at(self, record: int, device: str) -> Labelled:
        """As a device stood at a record of the batch, whatever later records have brought."""
        slot = self._partitions[bisect_right(self._ends, record)].slots[device]
        own, earlier = self.fleet.own_labels.get(slot, ()), self._earlier.get(slot, ())
        if (later := bisect_right(earlier, record, key=itemgetter(0))) < len(earlier):
            own = earlier[later][1]
        profile = self.fleet.settings.profile_number(device, dict(own))
        return Labelled(self.fleet.profiles[profile], self.fleet.published(profile, own))

    def of(self, slots: Index, records: Index) -> list[dict[str, str]]:
        """Likewise for many, and the labels alone."""
        fleet = self.fleet
        return [
            self.at(record, fleet.names[slot]).labels
            if slot in self._earlier
            else fleet.labels(slot)
            for slot, record in zip(slots.tolist(), records.tolist(), strict=True)
        ]

    def _news(self, stream: Stream, readings: Index) -> dict[int, dict[str, str]]:
        news: dict[int, dict[str, str]] = {}
        for field, column in self._columns.items():
            given = np.flatnonzero(column[readings] != "")
            if len(given):
                texts, runs = column[readings[given]], Runs(stream.slots[given])
                fresh = np.flatnonzero(
                    texts != runs.previous(texts, self._texts[field][runs.slots])
                )
                for position, text in zip(given[fresh].tolist(), texts[fresh], strict=True):
                    self._texts[field][stream.slots[position]] = _shared(text[: LABEL_LENGTH + 1])
                    if value := text.strip()[:LABEL_LENGTH].encode(errors="replace").decode():
                        news.setdefault(position, {})[self._names[field]] = value
        return news


@lru_cache(maxsize=4096)
def _shared(value: Kept) -> Kept:
    """One object for the many devices that have equal ones."""
    return value
