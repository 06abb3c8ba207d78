"""Each cohort's last day, with its devices ranked by their distance from the rest."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Literal

import numpy as np

from swcpd_stream.detection.batched import Array, flat
from swcpd_stream.detection.peers.ranking import distances
from swcpd_stream.detection.peers.reference import FEWEST
from swcpd_stream.detection.peers.state import HIGH, LOW, MEDIAN, WINDOW
from swcpd_stream.events import Cohort, CohortFeature, Member, format_time, rounded
from swcpd_stream.peers.cohorts import Cohorts

# These keep a message well below a broker's default limit of a megabyte.
MOST_FEATURES, MOST_RANKED, MOST_DRAWN, MOST_INCIDENTS = 8, 200, 40, 2000

REASONS = {
    "learning": f"that begins after {WINDOW} steps",
    "too_few": f"fewer than {FEWEST} devices reported in one step",
    "unrelated": "the devices do not move together",
}

State = Literal["compared", "learning", "too_few", "unrelated"]


def names_of(cohorts: Cohorts) -> set[str]:
    return {cohort for cohort, *_ in cohorts.groups.rows}


def overviews(cohorts: Cohorts, names: set[str], topic: str | None) -> Iterator[Cohort]:
    """One that is not among the cohorts has no devices."""
    if cohorts.step is None:
        return
    steps = np.arange(cohorts.step - WINDOW + 1, cohorts.step + 2)
    *times, end = (str(format_time(step * cohorts.length)) for step in steps.tolist())
    members: defaultdict[str, dict[int, dict[str, int]]] = defaultdict(lambda: defaultdict(dict))
    own = cohorts.series.table["group"].tolist()
    for (cohort, _, _, device), row in cohorts.series.rows.items():
        if cohort in names:
            members[cohort][own[row]][device] = row
    incidents: defaultdict[str, dict[str, list[str]]] = defaultdict(lambda: defaultdict(list))
    for _, incident in sorted(cohorts.incidents.items()):
        incidents[incident.cohort][incident.device].append(incident.id)
    for cohort in sorted(names):
        with np.errstate(all="ignore"):
            count, features, ranked = _describe(
                cohorts, steps[:-1], members[cohort], incidents[cohort]
            )
        listed = [each for ids in incidents[cohort].values() for each in ids]
        yield Cohort(
            cohort=cohort,
            topic=topic,
            time=end,
            devices=count,
            incidents=listed if len(listed) <= MOST_INCIDENTS else None,
            times=times,
            features=features,
            members=ranked,
        )


def not_compared(cohorts: list[Cohort]) -> list[str]:
    """Warnings for a back-test, whose silence could pass for good news."""
    if not cohorts:
        return ["no device has peers: that needs times, and the label that `peers` names"]
    left: defaultdict[str, set[str]] = defaultdict(set)
    for cohort in cohorts:
        for feature in cohort.features:
            if feature.state != "compared":
                left[feature.state].add(f"{feature.name} of {cohort.cohort}")
    return [
        f"peers were not compared in {min(names)}"
        + (f" and {len(names) - 1} more" if len(names) > 1 else "")
        + f": {REASONS[state]}"
        for state, names in sorted(left.items())
    ]


def _describe(
    cohorts: Cohorts,
    steps: Array,
    groups: dict[int, dict[str, int]],
    incidents: dict[str, list[str]],
) -> tuple[int, list[CohortFeature], list[Member]]:
    """groups: for each of the cohort's groups, its devices' series."""
    table = cohorts.groups.table
    states = {group: _state(cohorts, group) for group in groups}
    at_fault = {
        cohorts.series.table["group"].item(row)
        for device in incidents
        for rows in groups.values()
        if (row := rows.get(device)) is not None and cohorts.series.table["open"][row].any()
    }
    order = sorted(
        groups, key=lambda g: (g not in at_fault, states[g] != "compared", cohorts.groups.keys[g])
    )
    shown = [g for g in order if g in at_fault or not _is_former(cohorts, g)][:MOST_FEATURES]
    names = [_name(*cohorts.groups.keys[group][1:]) for group in shown]
    devices = sorted(set().union(*groups.values()))
    places = {device: place for place, device in enumerate(devices)}
    values = np.full((len(devices), WINDOW, len(shown)), np.nan, np.float32)
    for column, group in enumerate(shown):
        recent = cohorts.series.table["recent"][list(groups[group].values())]
        values[[places[device] for device in groups[group]], :, column] = recent[:, steps % WINDOW]
    bands, origin = table["recent"][shown][:, :, steps % WINDOW], table["origin"][shown]

    counted = [at for at, g in enumerate(shown) if g in at_fault or states[g] == "compared"]
    distance, shares = np.full(len(devices), np.nan), np.zeros((len(devices), 0))
    if counted:
        # In units of how far the cohort itself has ranged, so that features weigh alike.
        unit = np.fmax.reduce(bands[counted, HIGH], 1) - np.fmin.reduce(bands[counted, LOW], 1)
        distance, shares = distances(
            [names[at] for at in counted], values[:, :, counted], bands[counted, MEDIAN].T, unit
        )
    is_well = np.array([device not in incidents for device in devices])
    ranked = np.argsort(-np.nan_to_num(distance, nan=-1), kind="stable")
    # Whoever has an incident is listed and drawn first, if not all can be.
    wanted = ranked[np.argsort(is_well[ranked], kind="stable")]
    drawn = wanted[:MOST_DRAWN]
    lines = iter(_lines(flat((values[drawn] + origin).swapaxes(1, 2))))
    charts = {at: {name: next(lines) for name in names} for at in drawn.tolist()}
    members = []
    for at in ranked[np.isin(ranked, wanted[:MOST_RANKED])].tolist():
        blame = sorted(zip(shares[at].tolist(), counted, strict=True), reverse=True)
        members.append(
            Member(
                device=devices[at],
                distance=rounded(distance[at]) if np.isfinite(distance[at]) else None,
                blame={names[column]: round(share, 3) for share, column in blame if share >= 0.01},
                incidents=incidents.get(devices[at], []),
                values=charts.get(at, {}),
            )
        )
    features = [
        CohortFeature(name, states[group], *_lines(bands[at] + origin[at]))
        for at, (name, group) in enumerate(zip(names, shown, strict=True))
    ]
    return len(devices), features, members


def _state(cohorts: Cohorts, group: int) -> State:
    table = cohorts.groups.table
    if np.isnan(table["recent"][group, MEDIAN]).all():
        return "too_few"
    if table["steps"][group].sum() <= WINDOW:
        return "learning"
    return "compared" if table["together"][group] else "unrelated"


def _is_former(cohorts: Cohorts, group: int) -> bool:
    """Such as a counter's first values, from before it was known for one."""
    cohort, feature, is_rate = cohorts.groups.keys[group]
    other = cohorts.groups.rows.get((cohort, feature, not is_rate))
    steps = cohorts.groups.table["steps"]
    return other is not None and bool(steps[other].sum() > steps[group].sum())


def _name(feature: str, is_rate: bool) -> str:
    return f"the rate of {feature}" if is_rate else feature


def _lines(values: Array) -> list[list[float | None]]:
    """Rows of numbers, each to a thousandth of its range. NaN is written as null."""
    span = np.fmax.reduce(values, axis=1) - np.fmin.reduce(values, axis=1)
    scale = 10 ** np.clip(np.nan_to_num(3 - np.floor(np.log10(span)), posinf=6), 0, 300)[:, None]
    lines: list[list[float | None]] = (np.rint(values * scale) / scale).tolist()
    return lines
