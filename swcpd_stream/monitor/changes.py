"""Give readings to the change detector, and turn what it finds into events and notices."""

import logging
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from swcpd_stream.detection.batched import Array
from swcpd_stream.detection.methods import make_pool, traits
from swcpd_stream.detection.pool import Pool
from swcpd_stream.detection.results import Change, Episode, Findings
from swcpd_stream.detection.table import Column
from swcpd_stream.events import make_event
from swcpd_stream.monitor.angles import angles_among, on_the_compass
from swcpd_stream.monitor.fleet import FeatureStage, Fleet
from swcpd_stream.monitor.holding import Fresh
from swcpd_stream.monitor.incidents import IncidentHistory
from swcpd_stream.monitor.interface import DeviceTrace, Results
from swcpd_stream.monitor.placement import Placed
from swcpd_stream.monitor.sleep import Absences
from swcpd_stream.monitor.stream import Index, Ints, Mask, Stream
from swcpd_stream.settings.model import Profile

log = logging.getLogger(__name__)


class Changes(FeatureStage[Pool]):
    """Each device's change detector, and how many readings it has been given."""

    section = "changes"

    def __init__(self, fleet: Fleet, absences: Absences, *, trace: bool) -> None:
        # `first_index` is that of the first reading in the present detector.
        super().__init__(fleet, readings=Column("<i8"), first_index=Column("<i8"))
        self._absences, self._trace = absences, trace
        self._warned_of_one_feature = False

    def make_pool(self, profile: Profile, width: int) -> Pool:
        return make_pool(profile.detector, width)

    def state_settings(self, profile: Profile) -> tuple[object, ...]:
        """The budget, the minimum effect and the drift limit only judge a history."""
        detector, method = profile.detector, traits(profile.detector.method)
        defaults = {"projections": method.default_projections, "lookback": detector.window}
        values = (getattr(detector, key) or defaults.get(key, 0) for key in method.state_settings)
        return (detector.method, *values)

    def restart(self, slots: Index) -> None:
        self.state.clear(slots)

    def start_empty(self, slots: Index) -> None:
        """The indices go on, for an incident that is open has them too."""
        self.count_from(slots, self.readings(slots))

    def count_from(self, slots: Index, indices: Ints) -> None:
        """For devices whose detectors are empty: the index of each one's next reading."""
        self.state["first_index"][slots] = self.state["readings"][slots] = indices

    def skip(self, slots: Index, counts: Index) -> None:
        """Readings that a mark pauses take their indices, and reach no detector."""
        for name in ("first_index", "readings"):
            self.state[name][slots] += counts

    def watch(
        self,
        placed: Placed,
        fresh: Fresh,
        counters: Array,
        incidents: IncidentHistory | None,
        out: Results,
    ) -> None:
        group, stream, values = placed
        pool, runs, names = self.pools[group], stream.runs, self.fleet.names
        profile = self.fleet.profiles[group.profile]
        self._warn_of_one_feature(pool)
        findings = pool.update(
            self.rows(runs.slots),
            runs.counts,
            stream.times,
            fresh.values,
            counters,
            with_scores=self._trace,
        )
        for position, change in findings.changes:
            device = names[stream.slots[position]]
            record = int(stream.records[position])
            change = _later(change, self.state["first_index"].item(stream.slots[position]))
            angles = angles_among(tuple(one.name for one in change.features), profile)
            event = make_event(
                device,
                pool.settings.method,
                on_the_compass(change, angles),
                out.source(record),
                incident=incidents.open_at(position) if incidents else None,
                angles=angles,
            )
            out.event(record, event)
        for position, episode in self._absences.unusual(placed, findings.episodes):
            if episode.kind == "missing" and fresh.by_exception[position]:
                continue
            out.notice(
                int(stream.records[position]),
                episode.kind,
                names[stream.slots[position]],
                _describe(episode),
                episode.time,
                feature=episode.feature,
                ended=episode.ended,
            )
        if self._trace:
            out.output.traces += self._traces(stream, values, findings)
        self.state["readings"][runs.slots] += runs.counts

    def readings(self, slots: Index) -> Ints:
        """How many each device has had, which is the index of its next."""
        return self.state["readings"][slots]

    def is_warm(self, slots: Index) -> Mask:
        warm = np.zeros(len(slots), bool)
        for pool, members in self.by_pool(slots):
            warm[members] = pool.is_warm(self.rows(slots[members]))
        return warm

    def _warn_of_one_feature(self, pool: Pool) -> None:
        blind = pool.width < traits(pool.settings.method).min_width
        if blind and not self._warned_of_one_feature:
            self._warned_of_one_feature = True
            log.warning(
                "the paper's rule cannot fit a device with a single feature, and will find nothing "
                "there; use --method calibrated"
            )

    def _traces(
        self, stream: Stream, values: NDArray[np.float64], findings: Findings
    ) -> list[DeviceTrace]:
        positions = np.concatenate([np.zeros(0, np.intp), *(s.positions for s in findings.scores)])
        order = np.argsort(positions)
        positions = positions[order]
        score = np.concatenate([[], *(s.score for s in findings.scores)])[order]
        threshold = np.concatenate([[], *(s.threshold for s in findings.scores)])[order]
        traces = []
        for slot, first, last in zip(
            stream.runs.slots, stream.runs.first, stream.runs.last, strict=True
        ):
            index = int(self.state["readings"][slot])
            steps = slice(*np.searchsorted(positions, [first, last + 1]))
            traces.append(
                DeviceTrace(
                    device=self.fleet.names[slot],
                    names=self.fleet.features(slot).names,
                    first_index=index,
                    times=stream.times[first : last + 1],
                    values=values[first : last + 1],
                    score_indices=positions[steps] - first + index,
                    score=score[steps],
                    threshold=threshold[steps],
                    profile=self.fleet.features(slot).profile,
                )
            )
        return traces


def _later(change: Change, readings: int) -> Change:
    onset, detected = change.change_index + readings, change.detected_index + readings
    drawn = change.excerpt
    if drawn and readings:
        drawn = replace(drawn, index=tuple(index + readings for index in drawn.index))
    return replace(change, change_index=onset, detected_index=detected, excerpt=drawn)


def _describe(episode: Episode) -> str:
    if episode.kind == "missing":
        return f"{episode.feature} is {'back' if episode.ended else 'missing'}"
    if episode.ended:
        return f"{episode.feature} is no longer stuck"
    return f"{episode.feature} is stuck at {episode.value:.7g}"
