"""Run files through one monitor, as the worker would run a topic."""

import time
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from msgspec import structs

from swcpd_stream.advice.series import find_mixed_feature
from swcpd_stream.errors import FixSettingsError, StopError
from swcpd_stream.events import Cohort, Mark
from swcpd_stream.monitor.clock import microseconds
from swcpd_stream.monitor.interface import FILES, Batch, Census, Output
from swcpd_stream.monitor.marks import read_mark
from swcpd_stream.monitor.monitor import Monitor
from swcpd_stream.peers.cohorts import Cohorts
from swcpd_stream.peers.overview import names_of, not_compared, overviews
from swcpd_stream.peers.steps import Steps
from swcpd_stream.readings.batch import NO_TIME, Readings
from swcpd_stream.readings.dates import SECOND
from swcpd_stream.readings.files.source import REMEDY, Chunk, Source
from swcpd_stream.readings.files.splitting import read_documents
from swcpd_stream.settings.mismatches import unmatched
from swcpd_stream.settings.model import Settings
from swcpd_stream.text import listed

# Order is judged a stretch at a time, so disorder on a larger scale shows only in what is lost.
TOLERATED_LATE = 1000
TOLERATED_LATE_SHARE = 0.25
MANY_DEVICES, NEW_DEVICE_SHARE = 10_000, 0.9
STEP_BACK = 300 * SECOND
RUN = 32  # Readings in a row of one device. A device whose clock is slow sends them one by one.
UNJUDGED_SILENCE = "the devices come one after another, so silence was not judged; --sort would"
MIXED = (
    "{} has several values at each time, as if several devices or tags were read as one; "
    "`swcpd inspect FILE` looks for the field that tells them apart"
)


class Backtest:
    """One stream of chunks, and what has become of its readings."""

    def __init__(
        self,
        settings: Settings,
        *,
        trace: bool = False,
        incidents: bool = True,
        statuses: bool = False,
        marks: Iterable[Mark] = (),
    ) -> None:
        """Without `incidents`, none is looked for, whatever the settings say."""
        settings = settings if incidents else _changes_only(settings)
        self.settings = settings
        self._monitor = Monitor(settings, trace, time.monotonic if statuses else None)
        self._monitor.open(FILES)
        self._monitor.give(marks)
        fleet = settings.fleet
        self._steps = Steps(Cohorts(*map(microseconds, (fleet.peer_step, fleet.expire_after))))
        self.outcomes: Counter[str] = Counter()
        self._grouping = Grouping()
        self._fields: set[str] = set()
        self._devices: set[str] = set()
        self._labels: set[str] = set()
        self._timed = self._withheld_silence = False
        self._mixed: str | None = None
        self._error_codes = 0
        self._by_peers: set[str] = set()  # The ids of the marks that peers obeyed.
        self._cohorts: list[Cohort] | None = None

    def run(self, chunks: Iterable[Chunk]) -> Iterator[tuple[Chunk, Output]]:
        """Peers are compared after the last chunk, for a file may give one device after another.

        What that finds comes as one more output of that chunk, without its readings.
        """
        last: Chunk | None = None
        for chunk in _unless_devices_never_recur(iter(chunks), self.settings.fleet.max_devices):
            records = len(chunk.lines)
            batch = Batch(chunk.readings, [(FILES, records)], np.arange(records), chunk.source)
            output = self._monitor.process(batch)
            if not self._timed:  # Only the first readings that have times are judged.
                self._mixed = find_mixed_feature(chunk.readings)
            self.outcomes += output.outcomes
            self._error_codes += output.error_codes
            if chunk.unjudged and output.outcomes["late"]:
                self._check_order(chunk)
            self._note(chunk.readings)
            if self._grouping.by_device:
                self._withhold_silence(output)
            for told in output.summaries:
                self._steps.add(told)
            yield chunk, output
            last = chunk
        if last and self.settings.has_peers:
            incidents, cohorts = self._steps.close(), self._steps.cohorts
            self._by_peers = {one.mark for one in cohorts.receipts if one.has_effect}
            self._cohorts = list(overviews(cohorts, names_of(cohorts), None))
            none = replace(last, readings=last.readings.take(np.empty(0, np.intp)), warnings=())
            yield none, Output(incidents=incidents, cohorts=self._cohorts)
        # A reading whose time leaps waits for the next one, and now none will come.
        self.outcomes += Counter(bad_clock=self.census().pending_readings)

    def census(self) -> Census:
        return self._monitor.census()

    def warnings(self) -> list[str]:
        """What can be said only once all has been read."""
        found = unmatched(self.settings, self._fields, self._devices, timed=self._timed)
        warnings = list(dict.fromkeys(found))
        warnings += [
            f"label names {field}, which no reading has"
            for field in self.settings.payload.label_fields
            if field not in self._labels
        ]
        unused = (one for one in self._monitor.unmatched_marks() if one.id not in self._by_peers)
        if idle := [f"{one.kind} {_target(one)}" for one in unused]:
            warnings.append(f"marks that applied to no device at their time: {listed(idle, 5)}")
        if self._mixed:
            warnings.append(MIXED.format(self._mixed))
        if self._error_codes:
            warnings.append(f"values taken for error codes, and so missing: {self._error_codes:,}")
        if self._cohorts is not None:
            warnings += not_compared(self._cohorts)
        if self._withheld_silence:
            warnings.append(UNJUDGED_SILENCE)
        return warnings

    def _note(self, readings: Readings) -> None:
        self._grouping.follow(readings)
        self._fields.update(*(block.names for block in readings.blocks))
        self._labels.update(readings.labels)
        self._timed = self._timed or bool(readings.own_time.any())
        if self.settings.profiles:
            self._devices.update(readings.devices)

    def _withhold_silence(self, output: Output) -> None:
        """A device that only waits for its turn in the file is not silent."""
        kept = [notice for notice in output.notices if notice.kind != "silent"]
        self._withheld_silence |= len(kept) < len(output.notices)
        output.notices = kept

    def _check_order(self, chunk: Chunk) -> None:
        late, total = self.outcomes["late"], self.outcomes.total()
        if late > max(TOLERATED_LATE, TOLERATED_LATE_SHARE * total):
            raise StopError(
                f"{chunk.name} is out of time order: by line {chunk.lines[-1]}, {late:,} of "
                f"{total:,} readings were older than one before them; {REMEDY}"
            )


def read_marks(path: str | Path) -> list[Mark]:
    """One JSON object a line, or an array of them."""
    source, marks = Source(str(path)), []
    for line, text in read_documents(source):
        try:
            marks.append(read_mark(text))
        except FixSettingsError as error:
            raise FixSettingsError(f"{source.name}, line {line}: {error}") from None
    return marks


def _target(mark: Mark) -> str:
    return mark.incident or mark.device or ",".join(map("=".join, mark.labels.items()))


def _unless_devices_never_recur(chunks: Iterator[Chunk], max_devices: int) -> Iterator[Chunk]:
    """Each device takes tens of kilobytes, so many new ones wait until some have come again."""
    waiting: list[Chunk] = []
    devices: set[str] = set()
    readings = 0
    for chunk in chunks:
        waiting.append(chunk)
        devices.update(chunk.readings.devices)
        readings += len(chunk.readings)
        if chunk.live or len(devices) < NEW_DEVICE_SHARE * readings or len(devices) > max_devices:
            break
    if len(devices) >= max(MANY_DEVICES, NEW_DEVICE_SHARE * readings) and not chunk.live:
        raise StopError(
            f"{chunk.name} names {len(devices):,} devices in {readings:,} readings; set --device "
            "to a field whose values recur, or for a fleet of this size raise --max-devices"
        )
    while waiting:
        yield waiting.pop(0)
    yield from chunks


class Grouping:
    """Tells whether files give one device after another: time goes back for a long run of one."""

    def __init__(self) -> None:
        self.by_device = False
        self._device, self._time = "", NO_TIME

    def follow(self, readings: Readings) -> None:
        if self.by_device or not len(readings):
            return
        devices, times = readings.devices, readings.times
        before = np.concatenate([[self._time], times[:-1]])
        starts = np.flatnonzero((times + STEP_BACK < before) & (times != NO_TIME))
        for start in starts[np.diff(starts, append=len(times)) >= RUN].tolist():
            earlier = devices[start - 1] if start else self._device
            run = set(devices[start : start + RUN])
            self.by_device |= len(run) == 1 and earlier not in run
        self._device, self._time = devices[-1], int(times[-1])


def _changes_only(settings: Settings) -> Settings:
    default, *profiles = (
        structs.replace(one, incidents=None) for one in (settings.default, *settings.profiles)
    )
    return replace(settings, default=default, profiles=tuple(profiles))
