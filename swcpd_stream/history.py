"""The Python interface for a whole history, of one device or of a fleet."""

import warnings
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from swcpd_stream.api import INCIDENT_OPTIONS, IncidentDetector, check_names
from swcpd_stream.backtest import Backtest, read_marks
from swcpd_stream.detection.incidents import Culprit, IncidentSettings, IncidentUpdate, Trace
from swcpd_stream.errors import StopError
from swcpd_stream.events import (
    BlamedFeature,
    Incident,
    encode,
    incident_id,
    make_incident,
    parse_time,
)
from swcpd_stream.frames import as_sample, as_table, as_times, is_table
from swcpd_stream.monitor.interface import Judged, Output
from swcpd_stream.monitor.marks import read_mark
from swcpd_stream.readings.batch import NO_TIME
from swcpd_stream.readings.files.sniff import read_frame
from swcpd_stream.readings.files.sorting import in_order
from swcpd_stream.settings.load import load_settings
from swcpd_stream.settings.parsers import as_written

NAME = "frame"  # Of readings in memory, and of their device if they name none.
TIMES = "given times"  # A column.


@dataclass(frozen=True, eq=False)
class FoundIncident(IncidentUpdate):
    """An incident as it stood at the end of the readings, with what was said about it."""

    device: str
    labels: Mapping[str, str]
    summary: str
    messages: tuple[dict[str, Any], ...]  # As `swcpd detect` prints them, oldest first.

    def __eq__(self, other: object) -> bool:
        """It equals the plain update that it is."""
        if not isinstance(other, IncidentUpdate):
            return NotImplemented
        shared = fields(self if isinstance(other, FoundIncident) else other)
        return all(getattr(self, one.name) == getattr(other, one.name) for one in shared)

    __hash__ = IncidentUpdate.__hash__


def find_incidents(
    readings: Any,
    settings: IncidentSettings | None = None,
    *,
    names: Sequence[str] | None = None,
    times: Iterable[Any] | None = None,
    **options: Any,
) -> list[FoundIncident]:
    """Each incident once, as it stood at the end of the readings.

    >>> readings = np.random.default_rng(0).normal(size=(3000, 3))
    >>> readings[2400:2480, 1] += 20
    >>> (incident,) = find_incidents(readings)
    >>> round(incident.start_index, -1), incident.outcome, incident.features[0].name
    (2400, 'recovered', 'f1')
    """
    readings = list(readings) if isinstance(readings, Iterator) else readings
    said: list[tuple[Incident, IncidentUpdate | None]]
    if _is_backtest(readings, options):
        outputs = _backtest(readings, settings, names, times, options)
        said = [(message, None) for output in outputs for message in output.incidents]
    else:
        detector = IncidentDetector(settings, names=names, **options)
        check_names(detector.settings, as_sample(readings, names).names)
        updates = detector.update_many(readings, times)
        ids = {one.detected_index: incident_id(NAME, one) for one in updates if one.state == "open"}
        said = [(make_incident(NAME, one, None, ids[one.detected_index]), one) for one in updates]
    stories = defaultdict(list)
    for message, update in said:
        stories[message.incident].append((message, update))
    return [_found([one for one, _ in story], story[-1][1]) for story in stories.values()]


def score_readings(
    readings: Any,
    settings: IncidentSettings | None = None,
    *,
    names: Sequence[str] | None = None,
    times: Iterable[Any] | None = None,
    **options: Any,
) -> Any:
    """A pandas frame with a row for each reading and feature: its expected band and its score."""
    import pandas as pd

    readings = list(readings) if isinstance(readings, Iterator) else readings
    options = options if _is_backtest(readings, options) else {"features": "*"} | options
    lives: dict[str, list[list[Judged]]] = defaultdict(list)
    for output in _backtest(readings, settings, names, times, options, trace=True):
        for one in output.judged:
            if not (own := lives[one.device]) or one.first_index <= own[-1][-1].first_index:
                own.append([])
            own[-1].append(one)
    every = (life for own in lives.values() for life in own)
    parts = [pd.DataFrame(part) for life in every for part in _by_feature(life)]
    frame = pd.concat(parts, ignore_index=True)
    return frame.assign(time=frame["time"].dt.tz_localize("UTC"))


def _by_feature(life: list[Judged]) -> Iterator[dict[str, Any]]:
    """The columns of each feature of a device, from one start to the next."""
    first, times = life[0].first_index, np.concatenate([one.times for one in life])
    lines: dict[str, Any] = defaultdict(lambda: np.full((4, len(times)), np.nan))
    for one in life:
        for at, name in enumerate(one.names):
            lines[name][0, one.first_index - first :][: len(one.times)] = one.values[:, at]
            for index, bands in one.bands:
                rows = slice(not one.is_counter[at], None)  # A counter is given by its rate.
                lines[name][rows, index - first :][:, : bands.shape[1]] = bands[rows, :, at]
    for name, own in lines.items():
        yield {
            "device": life[0].device,
            "feature": name,
            "index": first + np.arange(len(times)),
            "time": times.view("datetime64[us]"),
            **dict(zip(("value", "low", "high", "score"), own, strict=True)),
        }


def _is_backtest(readings: Any, options: Mapping[str, Any]) -> bool:
    return is_table(readings) or not options.keys() <= INCIDENT_OPTIONS.keys()


def _backtest(
    readings: Any,
    own: IncidentSettings | None,
    names: Sequence[str] | None,
    times: Iterable[Any] | None,
    options: dict[str, Any],
    trace: bool = False,
) -> Iterator[Output]:
    options = as_written(options)
    config, marks = options.pop("config", None), options.pop("marks", None) or ()
    marks = read_marks(marks) if isinstance(marks, str | Path) else list(map(read_mark, marks))
    table = as_table(readings, names, index=times is None)
    if times is not None:
        table[TIMES] = np.ma.masked_equal(as_times(times, len(next(iter(table.values())))), NO_TIME)
        options |= {"time": TIMES, "time_unit": "us"}
    settings = load_settings(config and Path(config), {}, options)
    if own is not None:
        given = {key: options[key] for key in options.keys() & INCIDENT_OPTIONS.keys()}
        incidents = IncidentDetector(own, **given).settings
        default = msgspec.structs.replace(settings.default, incidents=incidents)
        settings = replace(settings, default=default)
    backtest, said = Backtest(settings, marks=marks, trace=trace), list[str]()
    try:
        chunks = in_order(read_frame(table, NAME, settings.payload), settings.payload)
        for chunk, output in backtest.run(chunks):
            said += chunk.warnings
            said += [f"rows were skipped, since {one.message}" for one in output.refusals[:1]]
            yield output
    except StopError as error:
        raise ValueError(str(error)) from None
    for warning in dict.fromkeys(said + backtest.warnings()):
        if warning.startswith(tuple(f"{key} names " for key in INCIDENT_OPTIONS)):
            raise ValueError(warning)
        warnings.warn(warning, stacklevel=4)
    if not backtest.outcomes["used"]:
        raise ValueError("no reading could be used; check the features, the device and the time")


def _found(messages: list[Incident], update: IncidentUpdate | None) -> FoundIncident:
    last = messages[-1]
    plain: dict[str, Any] = {"number": len(messages) - 1, "unlisted": last.unlisted_features}
    for key in ("state", "outcome", "severity", "score"):
        plain[key] = getattr(last, key)
    for moment in ("start", "detected", "end"):
        plain[f"{moment}_index"] = getattr(last, f"{moment}_index")
        plain[f"{moment}_time"] = _time(getattr(last, f"{moment}_time"))
    plain = vars(update) if update else plain | {"features": tuple(map(_culprit, last.features))}
    printed = tuple(msgspec.json.decode(encode(messages)))
    return FoundIncident(
        **plain, device=last.device, labels=last.labels, summary=last.summary, messages=printed
    )


def _culprit(one: BlamedFeature) -> Culprit:
    trace = None
    if drawn := one.excerpt:
        numbers = tuple(drawn.value), tuple(drawn.low), tuple(drawn.high)
        extremes = tuple(drawn.min), tuple(drawn.max)
        trace = Trace(tuple(drawn.index), tuple(map(_time, drawn.time)), *numbers, *extremes)
    band = one.expected.low, one.expected.high
    return Culprit(
        one.name, one.view, one.contribution, one.value, *band, one.against, one.rate_per, trace
    )


def _time(written: str | None) -> int | None:
    return None if written is None else parse_time(written)
