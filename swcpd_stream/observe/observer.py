"""All that the worker calls for its metrics and health routes."""

import contextlib
import time
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Protocol, Self

import structlog

from swcpd_stream.events import DeadLetter, Event, Incident, Notice
from swcpd_stream.monitor.interface import Census, Output, Partition
from swcpd_stream.observe.logs import log_budget
from swcpd_stream.observe.metrics import Metrics
from swcpd_stream.observe.routes import DEFAULT_PORTS, make_routes
from swcpd_stream.observe.server import listen, serving
from swcpd_stream.observe.status import PartitionStatus, Status
from swcpd_stream.settings.model import Settings

CENSUS_EVERY_SECONDS = 2.0

log = structlog.get_logger()


class Fleet(Protocol):
    """What the observer asks of the monitor."""

    def census(self) -> Census: ...


class Observer:
    """Call it from the worker's thread only. No call blocks, and none costs anything per record.

    `with Observer(settings) as observer:` serves HTTP at `observer.url` while the block runs, and
    raises StopError for a port that is taken. The caller logs events, notices and failures.
    """

    def __init__(self, settings: Settings, clock: Callable[[], float] = time.monotonic) -> None:
        self.url: str | None = None
        self._settings = settings
        self._clock = clock
        self._status = Status(clock)
        self._metrics = Metrics(settings, self._status)
        self._logged_budget = 0.0
        self._serving = contextlib.ExitStack()
        self._census_due = clock()

    def __enter__(self) -> Self:
        http = self._settings.observe
        if http.http_port != 0:
            routes = make_routes(self._status, self._metrics, http.console_url)
            listener = listen(http.http_host, http.http_port, DEFAULT_PORTS)
            self.url = self._serving.enter_context(serving(routes, listener, http))
            log.info("serving_http", url=self.url)
        for profile in self._settings.all_profiles:
            log_budget(profile)
        return self

    def __exit__(self, *error: object) -> None:
        self._serving.close()

    def turn(self, monitor: Fleet, *others: Fleet) -> None:
        """Call each time round the loop, also while idle, restoring or waiting for a broker.

        It is the heartbeat of /healthz, and takes a census when due.
        """
        self._status.beat()
        if self._clock() >= self._census_due:
            more = [incident for other in others for incident in other.census().worst]
            census = self._status.census = monitor.census().with_incidents(more)
            # When it is first known, and whenever it doubles or halves.
            expected, logged = census.false_events_per_day, self._logged_budget
            if expected > 0 and not logged / 2 < expected < logged * 2:
                self._logged_budget, devices = expected, sum(census.states.values())
                log.info("false_events_expected", per_day=float(f"{expected:.3g}"), devices=devices)
            self._census_due = self._clock() + CENSUS_EVERY_SECONDS

    def ready(self) -> None:
        """Let /readyz succeed. It fails until the first call."""
        self._status.not_ready = None

    def not_ready(self, cause: str) -> None:
        """Let /readyz fail with this line, which must hold no secret."""
        self._status.not_ready = cause

    def partition_assigned(self, partition: Partition) -> None:
        """The worker owns this partition now, and begins to restore it."""
        self._status.partitions[partition] = PartitionStatus("restoring", None, time.time())

    def partition_restored(self, partition: Partition, *, snapshots: int, seconds: float) -> None:
        """The partition runs, after this many snapshots were read from its state topic."""
        if known := self._status.partitions.get(partition):
            known.state = "running"
        self._metrics.restore_seconds.observe(seconds)
        self._metrics.restored_snapshots.inc(snapshots)

    def partition_lag(self, partition: Partition, records: int) -> None:
        """How many records wait in the partition. Once a second is often enough."""
        if known := self._status.partitions.get(partition):
            known.lag = max(records, 0)

    def partition_closed(self, partition: Partition) -> None:
        """The partition was revoked or lost."""
        self._status.partitions.pop(partition, None)

    def batch_done(
        self, spans: Sequence[tuple[Partition, int]], output: Output, *, seconds: float
    ) -> None:
        """A batch with these `Batch.spans` took this long to decode and process."""
        refused = len(output.refusals)
        self._metrics.records.labels("read").inc(sum(count for _, count in spans) - refused)
        self._metrics.records.labels("refused").inc(refused)
        for outcome, count in output.outcomes.items():
            self._metrics.readings.labels(outcome).inc(count)
        self._metrics.error_codes.inc(output.error_codes)
        self._metrics.batch_seconds.observe(seconds)
        for partition, _ in spans:
            if known := self._status.partitions.get(partition):
                known.last_record = time.time()

    def commit_done(
        self,
        *,
        events: Sequence[Event],
        notices: Sequence[Notice],
        dead_letters: Sequence[DeadLetter],
        snapshots: int,
        snapshot_bytes: int,
        seconds: float,
        latency: float | None,
        incidents: Sequence[Incident] = (),
    ) -> None:
        """This is published, `latency` seconds after its first record was taken (if any)."""
        metrics = self._metrics
        metrics.commits.labels("done").inc()
        metrics.commit_seconds.observe(seconds)
        metrics.snapshots.inc(snapshots)
        metrics.snapshot_bytes.inc(snapshot_bytes)
        for event in events:
            metrics.events.labels(event.features[0].kind).inc()
        for incident in incidents:
            if incident.state == "open":
                metrics.incidents.labels(incident.severity).inc()
            elif incident.outcome:
                metrics.incidents_ended.labels(incident.outcome).inc()
        for notice in notices:
            metrics.notices.labels(notice.kind, str(notice.ended).lower()).inc()
        for reason, count in Counter(letter.reason for letter in dead_letters).items():
            metrics.dead_letters.labels(reason).inc(count)
        if latency is not None:
            metrics.latency_seconds.observe(latency)
        self._status.remember(events)

    def commit_failed(self) -> None:
        self._metrics.commits.labels("failed").inc()

    def records_lost(self, count: int) -> None:
        """Retention or an offset reset took this many records before they were read."""
        self._metrics.records_lost.inc(count)
