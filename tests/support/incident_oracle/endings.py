"""What follows from incidents that last, and from those that keep coming back."""

import math
from dataclasses import replace
from datetime import timedelta

import numpy as np

from swcpd_stream.detection.incidents import constants as c
from swcpd_stream.detection.incidents.ranking import CRITICAL
from tests.support.incident_oracle.device import EPOCH_READINGS
from tests.support.incident_oracle.scores import Mode


def review(device):
    """At the end of an epoch."""
    now, incidents, crowded = device.clock, device.incidents, False
    for incident in incidents:
        lasted = len(device.blocks) - incident.start
        old = now - device.clock_of(incident.start) >= c.DAY or lasted >= incident.start
        if old and lasted >= c.EPOCH and not incident.lasts:
            incident.lasts = sum(one.lasts for one in incidents) < c.SLOTS - 1
            crowded = not incident.lasts
        for part in incident.parts if incident.lasts else ():
            part.held = part.held and part.calm < c.CALM
    for incident in incidents:
        newer = [one for one in incidents if one.start > incident.start]
        for place, part in enumerate(incident.parts):
            overlaid = any(place in one.held for one in newer)
            set_provisional(device, device.features[place], part, overlaid)
        level = max(incident.parts[place].blame for place in incident.held)
        if level > c.WORSE * incident.level:
            incident.level_clock = now if incident.level else incident.level_clock
            incident.level = level

    if crowded:
        merge(device, incidents.pop(), incidents[-1])

    wait = device.settings.accept_after
    due = [
        one
        for one in incidents
        if wait
        and timedelta(microseconds=now - one.level_clock) >= wait
        and not any(one.parts[place].view.binding for place in one.held)
    ]
    needed = {place for one in incidents if one not in due for place in one.held}
    for incident in [one for one in due if not one.held & needed]:
        accept(device, incident)


def set_provisional(device, feature, part, overlaid):
    before, peak = part.record, part.record if overlaid else part.peak
    faded = peak + (before - peak) * 0.5 ** (1 / device.epochs_in(c.PROVISIONAL_MEMORY, 1))
    record = np.where(peak > 0, np.maximum(peak, faded), before)
    if feature.habit and not overlaid:
        record = record + feature.last_blame
    allowed = record * (1 + c.PROVISIONAL_ROOM) + 2 * np.maximum(peak - before, 0)
    part.known_load = part.busiest
    allowed += c.PROVISIONAL_NOISE * (record > 0)
    part.peak, part.record, part.provisional = 0 * peak, record * part.held, allowed * part.held


def merge(device, incident, into):
    for place, (part, other) in enumerate(zip(incident.parts, into.parts, strict=True)):
        if part.held and not other.held:
            into.parts[place] = replace(part)
            into.drawn = [one for one in into.drawn if one != place]
        kept = into.parts[place]
        kept.reach = min(part.reach[0], other.reach[0]), max(part.reach[1], other.reach[1])
        kept.busiest = kept.known_load = max(part.busiest, other.busiest)
        kept.record = np.maximum(part.record, other.record)
        kept.provisional = np.maximum(part.provisional, other.provisional)
    for name in ("score", "level", "level_clock"):
        setattr(into, name, max(getattr(into, name), getattr(incident, name)))
    device.announce(into)
    device.end(incident, "merged")


def accept(device, incident):
    device.end(incident, "accepted")
    boxes = {}
    for place in incident.held:
        part, whole = incident.parts[place], device.range.envelopes[place]
        if part.view is device.range and whole.age:
            low, high, room = -whole.edge[1], whole.edge[0], whole.width / 2
            least, most = min(part.reach[0], low), max(part.reach[1], high)
            passing = least - c.PASSING_ROOM * room, most + c.PASSING_ROOM * room
            boxes[place] = (low - room, high + room), passing
        device.start_anew(place)
    if boxes:
        kept = sorted(device.modes, key=lambda mode: mode.source)[1 - c.MODES :]
        device.modes = [*kept, Mode(boxes, incident.start)]


def count_recurrences(device, incident):
    barred = any(part.view and part.view.binding for part in incident.parts)
    slight = incident.score < CRITICAL and not incident.lasts and not barred
    start = device.clock_of(incident.start)
    each = device.features, incident.parts, device.range.envelopes
    for feature, part, whole in zip(*each, strict=True):
        if part.blame < 1:
            continue
        soon = device.epoch - feature.ended_in <= device.epochs_in(*c.HABIT_WITHIN)
        alike = part.blame <= c.HABIT_ALIKE * feature.last_blame
        feature.recurrences = slight * (feature.recurrences + 1 if soon and alike else 1)
        feature.ended_in, feature.last_blame = device.epoch, part.blame
        feature.habit = feature.recurrences >= c.HABIT

        first, last, usual, early = feature.routine
        gap, within = (
            start - last,
            device.epochs_in(*c.HABIT_WITHIN) * EPOCH_READINGS * device.period,
        )
        recent = gap <= max(7 * c.DAY + c.ROUTINE_SLACK, within)
        if barred or (recent and c.HABIT_ALIKE * part.blame < usual):
            continue
        on_time = recent and (gap + c.ROUTINE_SLACK) % c.DAY <= 2 * c.ROUTINE_SLACK
        regular = (on_time or gap <= within) and part.blame <= c.HABIT_ALIKE * usual
        young = whole.age * c.BLOCK * device.period < 7 * c.DAY
        feature.routine = (
            first if regular else start,
            start,
            part.blame,
            early if regular else young,
        )
        feature.habit |= regular and early and (on_time or first < last)
        if regular and first < last and start - first + gap >= c.ROUTINE_TIME - c.ROUTINE_SLACK:
            weeks = math.ceil(device.epochs_in(c.ROUTINE_TIME, 1))
            feature.habit, feature.unmissed_until[1 - part.side] = True, device.epoch + weeks
