"""The page that `swcpd detect --report` writes: gather the results, and choose what fits on it."""

import base64
import hashlib
import pickle
import tempfile
from collections import Counter, defaultdict
from collections.abc import Container, Iterator, Sequence
from pathlib import Path
from typing import IO, Self

import numpy as np
from markupsafe import Markup
from msgspec.structs import replace

from swcpd_stream.detection.incidents.constants import BLOCK
from swcpd_stream.detection.methods import traits, warm_up
from swcpd_stream.errors import StopError
from swcpd_stream.events import Cohort, Event, Incident, Notice, format_time
from swcpd_stream.monitor.angles import angles_among
from swcpd_stream.monitor.interface import DeviceTrace, Output
from swcpd_stream.monitor.positions import Positions
from swcpd_stream.readings.batch import NO_TIME
from swcpd_stream.readings.files.source import Spool
from swcpd_stream.sentences import describe_band
from swcpd_stream.settings.model import Profile, Settings
from swcpd_stream.text import listed
from swcpd_stream.web.drawings import (
    ChangeCloseUp,
    Expected,
    Extent,
    IncidentCloseUp,
    Overview,
    share_out,
)
from swcpd_stream.web.pages import environment, static

NAMED_FILES = 3
MOST_DEVICES = 24
FEWEST_DEVICES = 8  # Devices without a finding are drawn up to this many in all.
MOST_COHORTS = 12
MOST_LISTED = 500  # Of each kind. Every incident and change that is listed has its close-up.
OVERVIEW_POINTS, CLOSE_UP_POINTS = 400_000, 600_000  # On the page. Each takes about ten bytes.


class Report:
    """A context manager, whose traces lie in a nameless file beside the page."""

    def __init__(self, path: Path, settings: Settings) -> None:
        self._path, self._settings = path, settings
        self._events: list[Event] = []  # Those of the highest scores, highest first.
        self._open: dict[str, Incident] = {}  # The latest message of each, by its id.
        self._ended: list[Incident] = []  # The worst, worst first.
        self._notices: list[Notice] = []
        self._changes: defaultdict[str, list[int]] = defaultdict(list)  # Indices, by device.
        self._incident_counts: Counter[str] = Counter()  # By device.
        self._notice_count = 0
        self._cohorts: list[Cohort] = []
        self._positions = Positions()  # All indices that are kept here are positions.

    def __enter__(self) -> Self:
        # A path that cannot be written should fail now, and not after a long run.
        if self._path.is_dir() or not self._path.parent.is_dir():
            raise StopError(f"cannot write the report {self._path}; name a file in a folder")
        try:
            self._file = tempfile.TemporaryFile(dir=self._path.parent)
        except OSError as error:
            raise StopError(f"cannot write the report {self._path}: {error.strerror}") from None
        self._recorded = Recorded(self._file)
        return self

    def __exit__(self, *error: object) -> None:
        self._file.close()

    def add(self, output: Output) -> None:
        for trace in output.traces:
            self._recorded.write(self._positions.follow(trace))
        for judged in output.judged:
            time = None if judged.times[0] == NO_TIME else format_time(int(judged.times[0]))
            by = self._positions.offset(judged.device, time)
            for index, lines in judged.bands:
                edges = lines[1:3, ::BLOCK]
                self._recorded.write(Expected(judged.device, judged.names, index + by, edges))
        self._cohorts += output.cohorts
        events = list(map(self._placed_event, output.events))
        for event in events:
            self._changes[event.device].append(event.change_index)
        for message in output.incidents:
            self._follow(self._placed_incident(message))
        self._events = sorted(self._events + events, key=lambda one: -one.score)
        self._ended.sort(key=_worst_first)
        self._notices += output.notices
        self._notice_count += len(output.notices)
        del self._events[MOST_LISTED:], self._ended[MOST_LISTED:], self._notices[MOST_LISTED:]

    def write(
        self, files: Sequence[str], readings: int, warnings: Sequence[str], learning: int = 0
    ) -> None:
        """`learning` is the number of devices that could not yet raise an incident at the end."""
        incidents = sorted([*self._ended, *self._open.values()], key=_worst_first)[:MOST_LISTED]
        overviews, close_ups = self._overviews(incidents), self._close_ups()
        extents, detector = self._recorded.extents, self._settings.default.detector
        incident_close_ups = list(map(self._incident_close_up, incidents))
        share_out(OVERVIEW_POINTS, [one.sketch for one in overviews])
        sketches = [one.sketch for one in close_ups] + [one.sketch for one in incident_close_ups]
        share_out(CLOSE_UP_POINTS, sketches)
        self._draw([*overviews, *close_ups, *incident_close_ups])
        licence = static("vendor/uplot.LICENSE")
        script = Markup(f"/* {licence} */{static('vendor/uplot.js', 'page.js', 'report.js')}")
        template = environment().get_template("report.html")
        page = template.render(
            style=static("vendor/uplot.css", "style.css", "report.css"),
            script=script,
            digest=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
            name=listed([Path(file).name for file in files], NAMED_FILES),
            detector=detector,
            traits=traits(detector.method),
            warm_up=warm_up(detector),
            profiles=len(self._settings.profiles),
            sought_incidents=any(one.incidents for one in self._settings.all_profiles),
            readings=readings,
            devices=len(extents),
            unjudged=sum(not extent.judged for extent in extents.values()),
            learning=learning,
            incidents=incidents,
            incident_counts=self._incident_counts,
            events=list(zip(self._events, close_ups, strict=True)),
            change_counts=Counter({device: len(at) for device, at in self._changes.items()}),
            notices=self._notices,
            notice_count=self._notice_count,
            warnings=warnings,
            overviews=overviews,
            cohorts=sorted(self._cohorts, key=_most_apart_first)[:MOST_COHORTS],
            cohort_count=len(self._cohorts),
            incident_close_ups=incident_close_ups,
            band=describe_band,
        )
        self._path.write_text(page, encoding="utf-8", errors="replace")

    def _placed_event(self, event: Event) -> Event:
        by = self._positions.offset(event.device, event.detected_time)
        return replace(
            event, change_index=event.change_index + by, detected_index=event.detected_index + by
        )

    def _placed_incident(self, message: Incident) -> Incident:
        by = self._positions.offset(message.device, message.detected_time)
        features = [
            replace(one, excerpt=replace(drawn, index=[index + by for index in drawn.index]))
            if (drawn := one.excerpt)
            else one
            for one in message.features
        ]
        return replace(
            message,
            start_index=message.start_index + by,
            detected_index=message.detected_index + by,
            end_index=None if message.end_index is None else message.end_index + by,
            features=features,
        )

    def _follow(self, message: Incident) -> None:
        """Keep an incident's latest message, with the latest excerpt of each feature."""
        earlier = self._open.pop(message.incident, None)
        self._incident_counts[message.device] += earlier is None
        drawn = {one.name: one.excerpt for one in earlier.features} if earlier else {}
        features = [
            replace(one, excerpt=one.excerpt or drawn.get(one.name)) for one in message.features
        ]
        if message.state == "ended":
            self._ended.append(replace(message, features=features))
        else:
            self._open[message.incident] = replace(message, features=features)

    def _overviews(self, incidents: list[Incident]) -> list[Overview]:
        extents = self._recorded.extents
        findings: list[Incident | Event] = [*incidents, *self._events]
        found = [
            device for device in dict.fromkeys(f.device for f in findings) if device in extents
        ]
        quiet = [d for d in extents if d not in self._changes and not self._incident_counts[d]]
        return [
            Overview(
                device,
                extents[device],
                [incident for incident in incidents if incident.device == device],
                [event for event in self._events if event.device == device],
                self._profile(device).detector,
            )
            for device in found[:MOST_DEVICES] + quiet[: max(0, FEWEST_DEVICES - len(found))]
        ]

    def _close_ups(self) -> list[ChangeCloseUp]:
        return [
            ChangeCloseUp(
                event,
                self._changes[event.device],
                self._profile(event.device).detector.window,
                self._recorded.extents[event.device].readings,
            )
            for event in self._events
        ]

    def _incident_close_up(self, incident: Incident) -> IncidentCloseUp:
        names = tuple(one.name for one in incident.features)
        angles = angles_among(names, self._profile(incident.device))
        return IncidentCloseUp(incident, self._recorded.extents[incident.device].readings, angles)

    def _draw(self, drawings: list[Overview | ChangeCloseUp | IncidentCloseUp]) -> None:
        by_device = defaultdict(list)
        for drawing in drawings:
            by_device[drawing.device].append(drawing)
        for item in self._recorded.read(by_device):
            for drawing in by_device[item.device]:
                if isinstance(item, DeviceTrace):
                    drawing.add(item)
                elif isinstance(drawing, IncidentCloseUp):
                    drawing.add_band(item)

    def _profile(self, device: str) -> Profile:
        return self._settings.all_profiles[self._recorded.extents[device].profile]


class Recorded:
    """A back-test's traces and bands on disk. Write them all, then read those of some devices."""

    def __init__(self, file: IO[bytes]) -> None:
        self._items = Spool[tuple[str, bytes]](file)
        self.extents: defaultdict[str, Extent] = defaultdict(Extent)

    def write(self, item: DeviceTrace | Expected) -> None:
        self._items.append((item.device, pickle.dumps(item)))
        if isinstance(item, DeviceTrace):
            extent = self.extents[item.device]
            extent.readings = max(extent.readings, item.first_index + len(item.times))
            extent.judged |= bool((~np.isnan(item.score) & np.isfinite(item.threshold)).any())
            extent.features |= dict.fromkeys(item.names)
            extent.profile = item.profile

    def read(self, devices: Container[str]) -> Iterator[DeviceTrace | Expected]:
        return (pickle.loads(item) for device, item in self._items if device in devices)


def _most_apart_first(cohort: Cohort) -> tuple[int, float]:
    distances = (one.distance or 0 for one in cohort.members)
    return -sum(bool(one.incidents) for one in cohort.members), -max(distances, default=0)


def _worst_first(incident: Incident) -> tuple[bool, float, str]:
    return incident.severity != "critical", -incident.score, incident.incident
