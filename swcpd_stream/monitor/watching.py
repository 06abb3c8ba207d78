"""Give readings to their detectors, and turn what those find into events and notices."""

import numpy as np
from numpy.typing import NDArray

from swcpd_stream.detection.results import Episode, Findings
from swcpd_stream.monitor.averaging import average
from swcpd_stream.monitor.devices import Devices
from swcpd_stream.monitor.durations import microseconds
from swcpd_stream.monitor.interface import Trace
from swcpd_stream.monitor.placement import Placed
from swcpd_stream.monitor.results import Results
from swcpd_stream.monitor.stream import Stream


def watch(devices: Devices, placed: Placed, out: Results, *, trace: bool) -> None:
    lane, stream, values = placed
    if lane.profile.interval:
        rows = devices.place["row"][stream.runs.slots]
        interval = microseconds(lane.profile.interval)
        positions, times, values = average(
            lane.steps, rows, stream.runs, stream.times, values, interval
        )
        stream = stream.take(positions)
        stream.times[:] = times
        if not len(stream):
            return
    runs = stream.runs
    rows = devices.place["row"][runs.slots]
    findings = lane.pool.update(rows, runs.counts, stream.times, values, with_scores=trace)
    for position, change in findings.changes:
        device = devices.names[stream.slots[position]]
        out.event(int(stream.records[position]), device, lane.profile.detector.method, change)
    for position, episode in findings.episodes:
        out.notice(
            int(stream.records[position]),
            episode.kind,
            devices.names[stream.slots[position]],
            _describe(episode),
            episode.time,
            feature=episode.feature,
            ended=episode.ended,
        )
    if trace:
        out.output.traces += _traces(devices, stream, values, findings)
    devices.state["readings"][runs.slots] += runs.counts


def _describe(episode: Episode) -> str:
    if episode.kind == "missing":
        return f"{episode.feature} is {'back' if episode.ended else 'missing'}"
    if episode.ended:
        return f"{episode.feature} is no longer stuck"
    return f"{episode.feature} is stuck at {episode.value:.7g}"


def _traces(
    devices: Devices, stream: Stream, values: NDArray[np.float64], findings: Findings
) -> list[Trace]:
    positions = np.concatenate([np.zeros(0, np.intp), *(s.positions for s in findings.scores)])
    order = np.argsort(positions)
    positions = positions[order]
    score = np.concatenate([[], *(s.score for s in findings.scores)])[order]
    threshold = np.concatenate([[], *(s.threshold for s in findings.scores)])[order]
    traces = []
    for slot, first, last in zip(
        stream.runs.slots, stream.runs.first, stream.runs.last, strict=True
    ):
        index = int(devices.state["readings"][slot])
        steps = slice(*np.searchsorted(positions, [first, last + 1]))
        traces.append(
            Trace(
                device=devices.names[slot],
                names=devices.pools.shapes[devices.place["shape"][slot]].names,
                first_index=index,
                times=stream.times[first : last + 1],
                values=values[first : last + 1],
                score_indices=positions[steps] - first + index,
                score=score[steps],
                threshold=threshold[steps],
            )
        )
    return traces
