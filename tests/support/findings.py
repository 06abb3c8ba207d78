"""Messages as a worker publishes them, with only the fields that a test cares about given."""

import math

from msgspec.structs import replace

from swcpd_stream import events
from swcpd_stream.detection.incidents.updates import Culprit, IncidentUpdate, Trace
from swcpd_stream.detection.results import Change, FeatureChange, Moments

SECOND = 1_000_000
MINUTE, HOUR, DAY = 60 * SECOND, 3600 * SECOND, 86_400 * SECOND
START = events.parse_time("2026-01-27T02:10:00Z")
SOURCE = {"topic": "sensors", "partition": 3, "offset": 88211}
POINTS_BEFORE, DELAY = 48, 5  # Readings.


def incident(
    device,
    start=START,
    *,
    features=("temp",),
    severity="warning",
    score=3.0,
    pace=MINUTE,
    update=0,
    lasted=None,
    outcome="recovered",
    timed=True,
):
    """The same device and start give the same incident. `lasted`, in readings, ends it."""
    first = start // pace % 10**7 + POINTS_BEFORE

    def time(step):
        return start + step * pace if timed else None

    steps = [*range(-POINTS_BEFORE, DELAY + 1 + update)]
    if lasted is not None:
        steps += range(DELAY + 1 + update, lasted + 8, lasted // 30 + 1)
    usual = [55 + 3 * math.sin(step / 9) for step in steps]
    fault = [12 * (0 <= step < (lasted or math.inf)) + math.sin(step**2) / 2 for step in steps]
    trace = Trace(
        tuple(first + step for step in steps),
        tuple(map(time, steps)),
        tuple(round(a + b, 2) for a, b in zip(usual, fault, strict=True)),
        *(tuple(round(value + side, 2) for value in usual) for side in (-1.5, 1.5)),
    )
    has_ended = lasted is not None
    found = IncidentUpdate(
        state="ended" if has_ended else "updated" if update else "open",
        outcome=outcome if has_ended else None,
        number=update + has_ended,
        severity=severity,
        score=score,
        start_index=first,
        start_time=time(0),
        detected_index=first + DELAY,
        detected_time=time(DELAY),
        end_index=first + lasted if has_ended else None,
        end_time=time(lasted) if has_ended else None,
        features=tuple(
            Culprit(name, "range", 1 / len(features), 68.2, 55.1, 57.0, excerpt=trace)
            for name in features
        ),
    )
    return events.make_incident(device, found, SOURCE)


def reading(message, value, low=55.1, high=57.0):
    """The incident, with its features at another value."""
    changed = {"value": value, "expected": events.Band(low, high)}
    return replace(message, features=[replace(one, **changed) for one in message.features])


def status(device, time=START, *, features=("temp",), value=56.0, **fields):
    band = events.Band(55.1, 57.0)
    usual = {"state": "watching", "index": time // MINUTE % 10**7, "incidents": []}
    return events.Status(
        device=device,
        time=events.format_time(time),
        features=[
            events.FeatureStatus(name, value, value - 0.5, value + 0.5, band, 0.2)
            for name in features
        ],
        source=SOURCE,
        **usual | fields,
    )


def cohort(name="site=lyon", size=8, weak=None):
    """A sunny day of inverters. The first gives too little, if `weak` is its incident."""
    sun = [round(max(800 * math.sin(step / 15), 0), 1) for step in range(48)]
    members = [
        events.Member(
            f"inverter-{n}",
            0.1 / (n + 1) if n or not weak else 3.0,
            {"power": 0.9, "volt": 0.1},
            [] if n or not weak else [weak],
            {"power": [value * (1 + n / 200 if n or not weak else 0.58) for value in sun]},
        )
        for n in range(size)
    ]
    band = ([value * part for value in sun] for part in (0.95, 1.08))
    return events.Cohort(
        cohort=name,
        topic=SOURCE["topic"],
        time=events.format_time(START + 12 * HOUR),
        devices=size,
        incidents=None,
        times=[events.format_time(START + step * 15 * MINUTE) for step in range(48)],
        features=[
            events.CohortFeature("fan", "unrelated", [], [], []),
            events.CohortFeature("power", "compared" if size > 3 else "too_few", sun, *band),
        ],
        members=members,
    )


def change(device, time=START, *, feature="temp", score=5.0):
    index = time // MINUTE % 10**7 + POINTS_BEFORE
    moved = FeatureChange(
        name=feature,
        kind="level",
        contribution=1.0,
        effect=8.0,
        before=Moments(55.0, 1.0),
        after=Moments(68.0, 1.0),
    )
    found = Change(
        change_index=index,
        change_time=time,
        detected_index=index + DELAY,
        detected_time=time + DELAY * MINUTE,
        score=score,
        threshold=1.0,
        features=(moved,),
    )
    return events.make_event(device, "calibrated", found, SOURCE)


def notice(device, kind="stuck", time=START, *, feature="flow", ended=False):
    feature = feature if kind in ("stuck", "missing") else None
    summary = f"{feature or 'it'} is {'no longer ' * ended}{kind}"
    return events.make_notice(
        kind, summary, device=device, feature=feature, ended=ended, time=time, source=SOURCE
    )


def dead_letter(reason="unreadable", value=b"{oops", *, offset=0, key=b"gateway-3"):
    source = SOURCE | {"offset": offset}
    return events.make_dead_letter(reason, "it is not JSON", value, source, key)


def crowd(size=40, start=START, *, feature="voltage", name="pump", **fields):
    """Incidents of one cause, which began within three minutes."""
    return [
        incident(f"{name}-{n}", start + n % 3 * MINUTE, features=(feature,), **fields)
        for n in range(size)
    ]
