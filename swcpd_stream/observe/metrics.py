"""Every metric. No label grows with the fleet: names appear only in capped gauges."""

import itertools
import math
import threading
from collections import Counter as Tallied
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar, get_args

import prometheus_client
from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector

from swcpd_stream.detection.incidents.updates import Outcome
from swcpd_stream.detection.results import Kind
from swcpd_stream.events import STATUS_TYPES, TYPES, NoticeKind, Severity
from swcpd_stream.monitor.interface import DEVICE_STATES, OUTCOMES, WORST_INCIDENTS, Tally
from swcpd_stream.observe.status import (
    BLAMED_FEATURES,
    BLAMES_KEPT,
    RECENT_CHANGES,
    PartitionState,
    Status,
)
from swcpd_stream.readings.batch import REASONS

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
SHORT_SECONDS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30)
LONG_SECONDS = (0.1, 0.25, 0.5, 1, 2.5, 5, 10, 15, 30, 60, 120, 300)

Metric = TypeVar("Metric", Counter, Gauge, Histogram)
Labels = Mapping[str, Sequence[str]]  # Each label's values, or none where they are not fixed.

BY_PARTITION: Labels = {"topic": (), "partition": ()}


@dataclass(frozen=True)
class Declaration:
    """A metric as the manual lists it."""

    name: str
    type: str
    meaning: str
    labels: Labels


class _Registry:
    """One process's metrics, in a registry of their own."""

    def __init__(self) -> None:
        prometheus_client.disable_created_metrics()  # type: ignore[no-untyped-call]
        self.registry = CollectorRegistry()
        self.declarations: list[Declaration] = []
        ProcessCollector(registry=self.registry)

    def _declare(
        self,
        kind: type[Metric],
        name: str,
        meaning: str,
        labels: Labels | None = None,
        **options: Any,
    ) -> Metric:
        labels = labels or {}
        self.declarations.append(Declaration(name, kind.__name__.lower(), meaning, labels))
        metric = kind(name, meaning, tuple(labels), registry=self.registry, **options)
        if labels:
            # A series must stand at 0 first, or `increase` would miss its first step.
            for values in itertools.product(*labels.values()):
                metric.labels(*values)
        return metric


class Metrics(_Registry):
    """A worker's metrics."""

    def __init__(self, console_url: str | None = None, labels: Sequence[str] = ()) -> None:
        """`labels`: the names of all that a device may have."""
        super().__init__()
        self._label_names = labels
        self._by_labels: Labels = {f"label_{name}": () for name in labels}
        self._console_url = console_url
        self._scraping = threading.Lock()
        self._declare_input()
        self._declare_output()
        self._declare_incidents()
        self._declare_fleet()
        self._declare_delivery()
        self._declare_worker()

    def _declare_input(self) -> None:
        self.records = self._declare(
            Counter,
            "swcpd_records_total",
            "Records taken from the input topics. Those of a failed commit count again.",
            {"outcome": ("read", "refused")},
        )
        self.readings = self._declare(
            Counter,
            "swcpd_readings_total",
            "Readings in those records, by what became of them.",
            {"outcome": OUTCOMES},
        )
        self.error_codes = self._declare(
            Counter,
            "swcpd_error_codes_total",
            "Values taken for error codes, and so for missing.",
        )
        self.records_lost = self._declare(
            Counter,
            "swcpd_records_lost_total",
            "Records deleted or skipped before they were read.",
        )
        self._lag = self._declare(
            Gauge,
            "swcpd_partition_lag_records",
            "Records waiting in one of this worker's partitions.",
            BY_PARTITION,
        )
        self._last_record = self._declare(
            Gauge,
            "swcpd_partition_last_record_timestamp_seconds",
            "Wall time of a partition's last record, or else of its assignment.",
            BY_PARTITION,
        )

    def _declare_output(self) -> None:
        self.events = self._declare(
            Counter,
            "swcpd_events_total",
            "Events published, by the kind of their first feature.",
            {"kind": get_args(Kind)},
        )
        self.notices = self._declare(
            Counter,
            "swcpd_notices_total",
            "Notices published.",
            {"kind": get_args(NoticeKind), "ended": ("false", "true")},
        )
        self.dead_letters = self._declare(
            Counter, "swcpd_dead_letters_total", "Dead letters published.", {"reason": REASONS}
        )
        self._recent_change = self._declare(
            Gauge,
            "swcpd_recent_change_timestamp_seconds",
            f"Wall time at which each of the last {RECENT_CHANGES} events was published.",
            {"device": (), "feature": (), "kind": ()},
        )
        self._blamed = self._declare(
            Gauge,
            "swcpd_blamed_feature_events",
            f"Events led by each of the {BLAMED_FEATURES} most blamed features,"
            f" among the last {BLAMES_KEPT:,} events of the last day.",
            {"feature": ()},
        )

    def _declare_incidents(self) -> None:
        self.incidents = self._declare(
            Counter,
            "swcpd_incidents_total",
            "Incidents opened, by their severity at that moment.",
            {"severity": get_args(Severity)},
        )
        self.incidents_ended = self._declare(
            Counter,
            "swcpd_incidents_ended_total",
            "Incidents ended.",
            {"outcome": get_args(Outcome)},
        )
        self._open_incidents = self._declare(
            Gauge,
            "swcpd_open_incidents",
            "Incidents open now.",
            {"severity": get_args(Severity), **self._by_labels},
        )
        self._open_scores = self._declare(
            Gauge,
            "swcpd_open_incident_score",
            f"The score of each of the {WORST_INCIDENTS} worst open incidents."
            " With `console_url`, the link leads to its page.",
            {"device": (), "feature": (), "severity": (), "link": (), **self._by_labels},
        )
        self._device_scores = self._declare(
            Gauge,
            "swcpd_device_score",
            "The score that the devices of those incidents have now. From 1 on, one is outside.",
            {"device": (), **self._by_labels},
        )
        self._learning = self._declare(
            Gauge,
            "swcpd_learning_devices",
            "Devices that are still learning their normal.",
            self._by_labels,
        )

    def _declare_fleet(self) -> None:
        self._devices = self._declare(
            Gauge,
            "swcpd_devices",
            "Devices that this worker holds. One that is silent as usual is asleep.",
            {"state": DEVICE_STATES, **self._by_labels},
        )
        self._partition_devices = self._declare(
            Gauge, "swcpd_partition_devices", "Devices in a partition.", BY_PARTITION
        )
        self.device_limit = self._declare(
            Gauge, "swcpd_partition_devices_limit", "The most devices that a partition may hold."
        )
        self._state_bytes = self._declare(
            Gauge, "swcpd_state_bytes", "Memory that the devices' state takes."
        )
        self._state_limit = self._declare(
            Gauge,
            "swcpd_state_limit_bytes",
            "What `max_memory` leaves for that state. Beyond it, new devices are refused.",
        )
        self._false_events = self._declare(
            Gauge,
            "swcpd_expected_false_events_per_day",
            "False events a day that the budget allows these devices. The paper's rule has none.",
        )
        self.warm_up = self._declare(
            Gauge,
            "swcpd_warm_up_readings",
            "Readings that a new device needs before it can raise a change.",
            {"profile": ()},
        )

    def _declare_delivery(self) -> None:
        self.commits = self._declare(
            Counter, "swcpd_commits_total", "Commits tried.", {"outcome": ("done", "failed")}
        )
        self.batch_seconds = self._declare(
            Histogram,
            "swcpd_batch_duration_seconds",
            "Time to decode and judge a batch of records.",
            buckets=SHORT_SECONDS,
        )
        self.commit_seconds = self._declare(
            Histogram,
            "swcpd_commit_duration_seconds",
            "Time to deliver the output and commit it.",
            buckets=SHORT_SECONDS,
        )
        self.latency_seconds = self._declare(
            Histogram,
            "swcpd_latency_seconds",
            "Time from taking the record behind a commit's oldest output to that commit's end.",
            buckets=SHORT_SECONDS,
        )
        self.snapshots = self._declare(
            Counter, "swcpd_snapshots_total", "Snapshots and deletions written to the state topics."
        )
        self.snapshot_bytes = self._declare(
            Counter, "swcpd_snapshot_bytes_total", "Size of those snapshots, before compression."
        )
        self.restore_seconds = self._declare(
            Histogram,
            "swcpd_restore_duration_seconds",
            "Time to restore a partition's devices from its state topic.",
            buckets=LONG_SECONDS,
        )
        self.restored_snapshots = self._declare(
            Counter, "swcpd_restored_snapshots_total", "Snapshots read by those restores."
        )

    def _declare_worker(self) -> None:
        self._ready = self._declare(Gauge, "swcpd_ready", "1 while /readyz succeeds, else 0.")
        self._partitions = self._declare(
            Gauge,
            "swcpd_partitions",
            "Input partitions that this worker owns.",
            {"state": get_args(PartitionState)},
        )
        self.info = self._declare(
            Gauge,
            "swcpd_worker_info",
            "Always 1. Its labels say what runs.",
            {"version": (), "group": (), "method": (), "delivery": ()},
        )

    def expose(self, status: Status) -> bytes:
        """The text for Prometheus. Gauges are worked out here, so the loop never pays for them."""
        with self._scraping:
            self._ready.set(status.why_not_ready() is None)
            self._show_tallies(status)
            self._show_incidents(status)
            self._show_partitions(status)
            self._show_fleet(status)
            return prometheus_client.generate_latest(self.registry)

    def _show_partitions(self, status: Status) -> None:
        partitions = status.partitions.copy()
        for state in get_args(PartitionState):
            self._partitions.labels(state).set(sum(p.state == state for p in partitions.values()))
        for gauge in (self._lag, self._last_record, self._partition_devices):
            gauge.clear()
        for partition, known in partitions.items():
            self._last_record.labels(*partition).set(known.last_record)
            self._partition_devices.labels(*partition).set(status.census.devices.get(partition, 0))
            if known.lag is not None:
                self._lag.labels(*partition).set(known.lag)

    def _show_tallies(self, status: Status) -> None:
        sums: dict[tuple[str, ...], Tallied[str]] = {}
        for labels, counts in status.census.tallies or [Tally({}, Tallied())]:
            sums.setdefault(self._values(labels), Tallied()).update(counts)
        for gauge in (
            (self._devices, self._open_incidents, self._learning) if self._by_labels else ()
        ):
            gauge.clear()
        for values, counts in sums.items():
            (self._learning.labels(*values) if values else self._learning).set(counts["learning"])
            for state in DEVICE_STATES:
                self._devices.labels(state, *values).set(counts[state])
            for severity in get_args(Severity):
                self._open_incidents.labels(severity, *values).set(counts[severity])

    def _show_incidents(self, status: Status) -> None:
        self._open_scores.clear()
        self._device_scores.clear()
        for one in reversed(status.census.worst):
            values = self._values(one.labels)
            link = f"{self._console_url}/incidents/{one.incident}" if self._console_url else ""
            self._open_scores.labels(one.device, one.feature, one.severity, link, *values).set(
                one.score
            )
            self._device_scores.labels(one.device, *values).set(one.score_now)

    def _values(self, labels: Mapping[str, str]) -> tuple[str, ...]:
        return tuple(labels.get(name, "") for name in self._label_names)

    def _show_fleet(self, status: Status) -> None:
        self._state_bytes.set(status.census.state_bytes)
        budget = status.census.state_budget
        self._state_limit.set(math.inf if budget is None else budget)
        self._false_events.set(status.census.false_events_per_day)
        self._recent_change.clear()
        for published, event in reversed(status.changes.copy()):
            first = event.features[0]
            self._recent_change.labels(event.device, first.name, first.kind).set(published)
        self._blamed.clear()
        for feature, events in status.most_blamed():
            self._blamed.labels(feature).set(events)


class ConsoleMetrics(_Registry):
    """The console's metrics. It sets the gauges when it is scraped."""

    def __init__(self) -> None:
        super().__init__()
        self._messages = self._declare(
            Counter,
            "swcpd_console_messages_total",
            "Messages read, by type. Repeated and foreign ones are left out.",
            {"outcome": (*TYPES, *STATUS_TYPES, "mark", "repeated", "foreign")},
        )
        self.up_to_date = self._declare(
            Gauge, "swcpd_console_up_to_date", "1 while it reaches Kafka and keeps up, else 0."
        )
        self.as_of = self._declare(
            Gauge,
            "swcpd_console_as_of_timestamp_seconds",
            "All that was published by this wall time is stored. 0 until it has caught up.",
        )
        self.open_incidents = self._declare(
            Gauge,
            "swcpd_console_open_incidents",
            "Open incidents of the whole fleet, those in groups too.",
            {"severity": get_args(Severity)},
        )
        self.open_groups = self._declare(
            Gauge, "swcpd_console_open_groups", "Groups with an open incident."
        )
        self.alertmanager_up = self._declare(
            Gauge,
            "swcpd_console_alertmanager_up",
            "0 while alerts do not reach an Alertmanager, else 1.",
            {"alertmanager": ()},
        )
        self.alerts = self._declare(
            Gauge, "swcpd_console_alerts", "Alerts that it keeps firing.", {"alertmanager": ()}
        )

    def count(self, outcomes: Iterable[str]) -> None:
        for outcome in outcomes:
            self._messages.labels(outcome).inc()

    def expose(self) -> bytes:
        return prometheus_client.generate_latest(self.registry)
