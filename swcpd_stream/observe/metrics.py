"""Every metric. No label grows with the fleet: names appear only in capped gauges."""

import itertools
import math
from collections import Counter as Tallied
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from importlib.metadata import version
from typing import Any, NamedTuple, TypeVar, get_args

import prometheus_client
from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector
from prometheus_client.core import GaugeMetricFamily

from swcpd_stream.detection.incidents.updates import Outcome
from swcpd_stream.detection.methods import warm_up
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
from swcpd_stream.settings.model import Settings

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
SHORT_SECONDS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30)
LONG_SECONDS = (0.1, 0.25, 0.5, 1, 2.5, 5, 10, 15, 30, 60, 120, 300)
SEVERITIES = get_args(Severity)

Metric = TypeVar("Metric", Counter, Gauge)
Values = Sequence[str]  # Of a label, or none where they are not fixed.
Series = Mapping[Any, float]  # By the tuple of their labels' values.


class Declaration(NamedTuple):
    """A metric as the manual lists it."""

    name: str
    type: str
    meaning: str
    labels: Mapping[str, Values]
    measure: Callable[[], Series | float] | None = None


class _Registry:
    """One process's metrics, in a registry of their own."""

    def __init__(self) -> None:
        prometheus_client.disable_created_metrics()  # type: ignore[no-untyped-call]
        self.declarations: list[Declaration] = []
        self._registry = CollectorRegistry()
        self._registry.register(self)
        ProcessCollector(registry=self._registry)

    def expose(self) -> bytes:
        return prometheus_client.generate_latest(self._registry)

    def collect(self) -> Iterator[GaugeMetricFamily]:
        for name, _, meaning, labels, measure in self.declarations:
            if measure:
                family, series = GaugeMetricFamily(name, meaning, labels=list(labels)), measure()
                for key, value in series.items() if isinstance(series, Mapping) else [((), series)]:
                    family.add_metric(list(map(str, key)), value)
                yield family

    def _declare(self, kind: type[Metric], name: str, meaning: str, /, **labels: Values) -> Metric:
        self.declarations.append(Declaration(name, kind.__name__.lower(), meaning, labels))
        metric = kind(name, meaning, tuple(labels), registry=self._registry)
        # A series must stand at 0 first, or `increase` would miss its first step.
        for values in itertools.product(*labels.values()) if labels else ():
            metric.labels(*values)
        return metric

    def _timer(
        self, name: str, meaning: str, buckets: Sequence[float] = SHORT_SECONDS
    ) -> Histogram:
        self.declarations.append(Declaration(name, "histogram", meaning, {}))
        return Histogram(name, meaning, buckets=buckets, registry=self._registry)

    def _measure(
        self, name: str, meaning: str, measure: Callable[[], Series | float], **labels: Values
    ) -> None:
        """A gauge that is worked out at each scrape, so the loop never pays for it."""
        self.declarations.append(Declaration(name, "gauge", meaning, labels, measure))


class Metrics(_Registry):
    """A worker's metrics."""

    def __init__(self, settings: Settings, status: Status) -> None:
        super().__init__()
        self._status, self._label_names = status, settings.label_names
        self._declare_counters()
        self._declare_timers()
        self._declare_findings(settings.observe.console_url)
        self._declare_worker(settings)

    def _declare_counters(self) -> None:
        self.records = self._declare(
            Counter,
            "swcpd_records_total",
            "Records taken from the input topics. Those of a failed commit count again.",
            outcome=("read", "refused"),
        )
        self.readings = self._declare(
            Counter,
            "swcpd_readings_total",
            "Readings in those records, by what became of them.",
            outcome=OUTCOMES,
        )
        self.error_codes = self._declare(
            Counter, "swcpd_error_codes_total", "Values taken for error codes, and so for missing."
        )
        self.records_lost = self._declare(
            Counter, "swcpd_records_lost_total", "Records deleted or skipped before they were read."
        )
        self.events = self._declare(
            Counter,
            "swcpd_events_total",
            "Events published, by the kind of their first feature.",
            kind=get_args(Kind),
        )
        self.notices = self._declare(
            Counter,
            "swcpd_notices_total",
            "Notices published.",
            kind=get_args(NoticeKind),
            ended=("false", "true"),
        )
        self.dead_letters = self._declare(
            Counter, "swcpd_dead_letters_total", "Dead letters published.", reason=REASONS
        )
        self.incidents = self._declare(
            Counter,
            "swcpd_incidents_total",
            "Incidents opened, by their severity at that moment.",
            severity=SEVERITIES,
        )
        self.incidents_ended = self._declare(
            Counter, "swcpd_incidents_ended_total", "Incidents ended.", outcome=get_args(Outcome)
        )
        self.commits = self._declare(
            Counter, "swcpd_commits_total", "Commits tried.", outcome=("done", "failed")
        )
        self.snapshots = self._declare(
            Counter, "swcpd_snapshots_total", "Snapshots and deletions written to the state topics."
        )
        self.snapshot_bytes = self._declare(
            Counter, "swcpd_snapshot_bytes_total", "Size of those snapshots, before compression."
        )
        self.restored_snapshots = self._declare(
            Counter, "swcpd_restored_snapshots_total", "Snapshots read by restores."
        )

    def _declare_timers(self) -> None:
        self.batch_seconds = self._timer(
            "swcpd_batch_duration_seconds", "Time to decode and judge a batch of records."
        )
        self.commit_seconds = self._timer(
            "swcpd_commit_duration_seconds", "Time to deliver the output and commit it."
        )
        self.latency_seconds = self._timer(
            "swcpd_latency_seconds",
            "Time from taking the record behind a commit's oldest output to that commit's end.",
        )
        self.restore_seconds = self._timer(
            "swcpd_restore_duration_seconds",
            "Time to restore a partition's devices from its state topic.",
            LONG_SECONDS,
        )

    def _declare_findings(self, console_url: str | None) -> None:
        status, by_labels = self._status, {f"label_{name}": () for name in self._label_names}

        def incident_scores() -> Series:
            scores = {}
            for one in reversed(status.census.worst):
                link = f"{console_url}/incidents/{one.incident}" if console_url else ""
                scores[one.device, one.feature, one.severity, link, *self._of(one.labels)] = (
                    one.score
                )
            return scores

        self._measure(
            "swcpd_devices",
            "Devices that this worker holds. One that is silent as usual is asleep.",
            lambda: self._tallies(DEVICE_STATES),
            state=DEVICE_STATES,
            **by_labels,
        )
        self._measure(
            "swcpd_learning_devices",
            "Devices that are still learning their normal.",
            lambda: {key[1:]: count for key, count in self._tallies(["learning"]).items()},
            **by_labels,
        )
        self._measure(
            "swcpd_open_incidents",
            "Incidents open now.",
            lambda: self._tallies(SEVERITIES),
            severity=SEVERITIES,
            **by_labels,
        )
        self._measure(
            "swcpd_open_incident_score",
            f"The score of each of the {WORST_INCIDENTS} worst open incidents."
            " With `console_url`, the link leads to its page.",
            incident_scores,
            **dict.fromkeys(("device", "feature", "severity", "link", *by_labels), ()),
        )
        self._measure(
            "swcpd_device_score",
            "The score that the devices of those incidents have now. From 1 on, one is outside.",
            lambda: {
                (i.device, *self._of(i.labels)): i.score_now for i in status.census.worst[::-1]
            },
            device=(),
            **by_labels,
        )
        self._measure(
            "swcpd_recent_change_timestamp_seconds",
            f"Wall time at which each of the last {RECENT_CHANGES} events was published.",
            lambda: dict(status.changes.copy()),
            **dict.fromkeys(("device", "feature", "kind"), ()),
        )
        self._measure(
            "swcpd_blamed_feature_events",
            f"Events led by each of the {BLAMED_FEATURES} most blamed features,"
            f" among the last {BLAMES_KEPT:,} events of the last day.",
            lambda: {(feature,): events for feature, events in status.most_blamed()},
            feature=(),
        )
        self._measure(
            "swcpd_expected_false_events_per_day",
            "False events a day that the budget allows these devices. The paper's rule has none.",
            lambda: status.census.false_events_per_day,
        )

    def _declare_worker(self, settings: Settings) -> None:
        status, kafka, owned = self._status, settings.kafka, self._status.partitions.copy
        states, by_partition = get_args(PartitionState), {"topic": (), "partition": ()}
        runs = (
            version("swcpd-stream"),
            kafka.group,
            settings.default.detector.method,
            kafka.delivery,
        )
        self._measure(
            "swcpd_partitions",
            "Input partitions that this worker owns.",
            lambda: {(s,): sum(one.state == s for one in owned().values()) for s in states},
            state=states,
        )
        self._measure(
            "swcpd_partition_lag_records",
            "Records waiting in one of this worker's partitions.",
            lambda: {key: one.lag for key, one in owned().items() if one.lag is not None},
            **by_partition,
        )
        self._measure(
            "swcpd_partition_last_record_timestamp_seconds",
            "Wall time of a partition's last record, or else of its assignment.",
            lambda: {key: one.last_record for key, one in owned().items()},
            **by_partition,
        )
        self._measure(
            "swcpd_partition_devices",
            "Devices in a partition.",
            lambda: {key: status.census.devices.get(key, 0) for key in owned()},
            **by_partition,
        )
        self._measure(
            "swcpd_partition_devices_limit",
            "The most devices that a partition may hold.",
            lambda: settings.fleet.max_devices,
        )
        self._measure(
            "swcpd_state_bytes",
            "Memory that the devices' state takes.",
            lambda: status.census.state_bytes,
        )
        self._measure(
            "swcpd_state_limit_bytes",
            "What `max_memory` leaves for that state. Beyond it, new devices are refused.",
            lambda: math.inf if (budget := status.census.state_budget) is None else budget,
        )
        self._measure(
            "swcpd_warm_up_readings",
            "Readings that a new device needs before it can raise a change.",
            lambda: {(one.name,): warm_up(one.detector) for one in settings.all_profiles},
            profile=(),
        )
        self._measure(
            "swcpd_ready", "1 while /readyz succeeds, else 0.", lambda: not status.why_not_ready()
        )
        self._measure(
            "swcpd_worker_info",
            "Always 1. Its labels say what runs.",
            lambda: {runs: 1},
            **dict.fromkeys(("version", "group", "method", "delivery"), ()),
        )

    def _tallies(self, names: Sequence[str]) -> Series:
        sums: Tallied[tuple[str, ...]] = Tallied()
        for labels, counts in self._status.census.tallies or [Tally({}, Tallied())]:
            sums.update({(name, *self._of(labels)): counts[name] for name in names})
        return sums

    def _of(self, labels: Mapping[str, str]) -> Iterator[str]:
        return (labels.get(name, "") for name in self._label_names)


class ConsoleMetrics(_Registry):
    """The console's metrics. It sets the gauges when it is scraped."""

    def __init__(self) -> None:
        super().__init__()
        self._messages = self._declare(
            Counter,
            "swcpd_console_messages_total",
            "Messages read: by type, or as repeated or foreign.",
            outcome=(*TYPES, *STATUS_TYPES, "mark", "repeated", "foreign"),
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
            severity=SEVERITIES,
        )
        self.open_groups = self._declare(
            Gauge, "swcpd_console_open_groups", "Groups with an open incident."
        )
        self.alertmanager_up = self._declare(
            Gauge,
            "swcpd_console_alertmanager_up",
            "0 while alerts do not reach an Alertmanager, else 1.",
            alertmanager=(),
        )
        self.alerts = self._declare(
            Gauge, "swcpd_console_alerts", "Alerts that it keeps firing.", alertmanager=()
        )

    def count(self, outcomes: Iterable[str]) -> None:
        for outcome in outcomes:
            self._messages.labels(outcome).inc()
