"""Describe an incident as it stands: the features to blame, and enough to draw them."""

import math
from collections.abc import Sequence
from typing import Literal

import numpy as np

from swcpd_stream.detection.batched import Array
from swcpd_stream.detection.incidents import constants as c
from swcpd_stream.detection.incidents.blocks import Blocks, recall
from swcpd_stream.detection.incidents.lifecycle import stamps
from swcpd_stream.detection.incidents.ranking import CRITICAL
from swcpd_stream.detection.incidents.scores import expect, shown
from swcpd_stream.detection.incidents.state import Devices, read
from swcpd_stream.detection.incidents.updates import Culprit, IncidentUpdate, Outcome, Trace
from swcpd_stream.detection.incidents.views import VIEWS
from swcpd_stream.detection.pool import NO_TIME, Names

_BY_CODE = {view.code: view for view in VIEWS}


def describe(
    devices: Devices, names: Sequence[Names], outcome: Outcome | None
) -> list[IncidentUpdate]:
    """The next update of each row's incident, which ends it if there is an `outcome`."""
    table, rows = devices.table, devices.rows
    blame = np.where(table["member"][rows], table["blame"][rows], 0).astype(np.float64)
    order = np.argsort(-blame, axis=1, kind="stable")[:, : c.MOST_CULPRITS]
    counts = np.count_nonzero(blame, axis=1).tolist()
    traces = _traces(devices, order[:, : c.EXCERPTS], counts)
    ends = table["newest"][rows]
    if outcome == "recovered":
        ends = stamps(table, rows, table["last_outside"][rows] + 1)

    updates = []
    for device, row in enumerate(rows.tolist()):
        features = order[device, : counts[device]].tolist()
        squares = [blame[device, feature].item() ** 2 for feature in features]
        excerpts = traces[device] + [None] * (len(features) - len(traces[device]))
        culprits = tuple(
            _culprit(devices, device, names[device], feature, square / sum(squares), trace)
            for feature, square, trace in zip(features, squares, excerpts, strict=True)
        )
        number, score = int(table["updates"][row]), float(table["score"][row])
        end_index, end_time = _moment(ends[device]) if outcome else (None, None)
        updates.append(
            IncidentUpdate(
                "ended" if outcome else "updated" if number else "open",
                outcome,
                number,
                "critical" if score >= CRITICAL else "warning",
                score,
                *_moment(table["start"][row]),
                *_moment(table["detected"][row]),
                end_index,
                end_time,
                culprits,
            )
        )
    table["updates"][rows] += 1
    return updates


def _culprit(
    devices: Devices,
    device: int,
    names: Names,
    feature: int,
    contribution: float,
    excerpt: Trace | None,
) -> Culprit:
    table, row = devices.table, devices.rows[device]
    label, against = _BY_CODE[table["worst_view"][row, feature]].explain(devices, device, feature)
    rate_per: Literal["second", "reading"] | None = None
    if table["counter"][row, feature]:
        rate_per = "second" if table["timed"][row] else "reading"
    value, low, high = (table["worst"][row, :, feature] + table["origin"][row, feature]).tolist()
    partner_names = tuple(names[partner] for partner in against)
    return Culprit(
        names[feature], label, contribution, value, low, high, partner_names, rate_per, excerpt
    )


def _traces(devices: Devices, features: Array, counts: list[int]) -> list[list[Trace | None]]:
    """The trail that leads up to the ring, and then the ring, against today's band."""
    table, rows, blocks = devices.table, devices.rows, devices["blocks"]
    recent = blocks - c.EPOCH + np.arange(c.EPOCH)[:, None]
    older = table["start_block"][rows] + np.array(c.TRAIL)[:, None]
    ring, trail = recall(table, rows, recent), read(table, "trail", rows)
    points = Blocks(
        np.concatenate([trail, ring.low]),
        np.concatenate([trail, ring.high]),
        np.concatenate([table["trail_time"][rows].T, ring.time]),
        np.concatenate([table["trail_minute"][rows].T, ring.minute]),
        ring.epoch,
    )
    index = table["index_offset"][rows] + np.concatenate([older, recent]) * c.BLOCK + c.STAMP
    drawn = np.concatenate([older < recent[0], np.ones_like(recent, bool)]) & (index >= 0)
    series = _series(devices, points, features)

    traces: list[list[Trace | None]] = []
    for device, count in enumerate(counts):
        own = drawn[:, device]
        indices = tuple(index[own, device].tolist())
        times = tuple(points.time[own, device].tolist())
        if NO_TIME in times:
            times = tuple(None if time == NO_TIME else time for time in times)
        lines = series[device, :count][..., own]
        listed = lines.tolist()
        if np.isnan(lines).any():
            listed = [[[None if math.isnan(x) else x for x in xs] for xs in one] for one in listed]
        traces.append([Trace(indices, times, *map(tuple, one)) for one in listed])
    return traces


def _series(devices: Devices, points: Blocks, features: Array) -> Array:
    """The value, low and high of `features` (devices, n), as (devices, n, 3, points)."""
    table, own = devices.table, (devices.rows[:, None], features)
    cells = ..., np.arange(len(features))[:, None], features
    expected, codes = expect(devices, points, again=True), table["worst_view"][own]
    middle = (points.low[cells] + points.high[cells]) / 2
    band = table["worst"][own[0], 1:, features]
    series = np.array(np.broadcast_arrays(middle, band[..., 0], band[..., 1]))
    for view, numbers in zip(expected, shown(expected, points.low.shape), strict=True):
        least, most, low, high = numbers[cells]
        value = np.where(most > high, most, np.where(least < low, least, (least + most) / 2))
        np.copyto(series, [value, low, high], where=codes == view.code)
    return np.asarray((series + table["origin"][own]).transpose(2, 3, 0, 1))


def _moment(stored: Array) -> tuple[int, int | None]:
    index, time = stored.tolist()
    return index, None if time == NO_TIME else time
