"""The worker's loop: stay in the group, restore partitions, process records, commit."""

import ctypes
import gc
import platform
import threading
import time

import structlog
from threadpoolctl import threadpool_limits

from swcpd_stream.errors import RetryLaterError, StopError
from swcpd_stream.events import Heartbeat, InputTopic, format_time
from swcpd_stream.kafka.claims import Claim, Claims, Phase
from swcpd_stream.kafka.cluster import ClusterError
from swcpd_stream.kafka.commit import Committer
from swcpd_stream.kafka.delivery import check_producer_properties, transaction_seconds
from swcpd_stream.kafka.engine import topics_of
from swcpd_stream.kafka.feed import Feed
from swcpd_stream.kafka.jobs import jobs_of
from swcpd_stream.kafka.journal import Health
from swcpd_stream.kafka.membership import Membership
from swcpd_stream.kafka.topics import Survey, Surveyor
from swcpd_stream.monitor.interface import Partition
from swcpd_stream.observe.observer import Observer
from swcpd_stream.settings.model import Settings

POLL_SECONDS = 0.05
# An event waits for the rest of its batch. Only a backlog gets larger ones, which are less work.
PROMPT_RECORDS = 20_000
RETRY_SECONDS = 1.0
TICK_SECONDS = 5.0
LAST_TICKS = 3  # With --until-end, for another job to hear that the inputs have ended.
HEARTBEAT_SECONDS = 15.0
EARLY_HEARTBEAT_SECONDS = 1.0  # When partitions come, go or begin to run.
SAVE_ON_STOP_SECONDS = 6.0  # Within the ten that a container is given.
SAVE_ON_REVOKE_SECONDS = 10.0
UNTIL_END_TIMEOUT_SECONDS = 30.0  # Enough for a broker to restart.
# A batch makes objects by the ten thousand and no cycles, so frequent collections only cost time.
GC_THRESHOLD = 200_000
# A failure does make cycles, through its traceback, and they hold clients with threads and sockets.
GC_SECONDS = 5.0
BUSY_TRIM_SECONDS = 60.0  # A worker with a backlog would only fault in again what it gives back.
LIBC = ctypes.CDLL(None) if platform.libc_ver()[0] == "glibc" else None

log = structlog.get_logger()


def run_worker(settings: Settings, observer: Observer, stop: threading.Event) -> None:
    """Run until `stop` is set, or with --until-end until the end."""
    worker = Worker(settings, observer)
    gc.freeze()
    gc.set_threshold(GC_THRESHOLD)
    with threadpool_limits(1):
        worker.run(stop)


class Worker:
    """One thread, which owns every engine and every claim."""

    def __init__(self, settings: Settings, observer: Observer) -> None:
        check_producer_properties(settings.kafka)
        self._kafka = settings.kafka
        self._observer = observer
        self._health = Health()
        self._jobs = jobs_of(settings)
        self._surveyor = Surveyor(self._kafka, self._jobs)
        self._claims = Claims(settings, self._jobs, observer)
        self._feed = Feed(self._claims, observer)
        self._membership = Membership(self._kafka, self._assigned, self._revoked, self._lost)
        self._retry_at = self._collect_at = self._trim_at = self._tick_at = 0.0
        self._last_ticks = LAST_TICKS
        self._heartbeat_at = -HEARTBEAT_SECONDS
        self._told: list[tuple[Partition, bool]] = []  # What the last heartbeat said runs.
        # Both exist once the cluster has answered.
        self._survey: Survey
        self._committer: Committer

    def run(self, stop: threading.Event) -> None:
        try:
            if self._reach_cluster(stop):
                self._work(stop)
        finally:
            self._observer.not_ready("the worker is stopping")
            self._claims.abandon()
            self._membership.leave()
            self._claims.close()

    def _reach_cluster(self, stop: threading.Event) -> bool:
        while not stop.wait(POLL_SECONDS / 5):
            self._beat()
            self._surveyor.ask([], [], urgent=False)
            if found := self._collect_survey(is_first=True):
                self._survey = found[0]
                return True
            trouble = self._health.chief
            self._observer.not_ready(trouble.message if trouble else "connecting to Kafka")
        return False

    def _work(self, stop: threading.Event) -> None:
        kafka = self._kafka
        self._committer = Committer(
            kafka,
            self._survey.message_bytes,
            self._claims,
            self._membership,
            self._observer,
            self._health,
            self._surveyor,
        )
        self._apply(self._survey, time.monotonic())
        try:
            self._membership.join(topics_of(self._jobs))
            log.info(
                "started", group=kafka.group, inputs=kafka.input_topic, delivery=kafka.delivery
            )
            while not stop.is_set() and not self._is_finished():
                self._turn()
            self._observer.not_ready("the worker is stopping")
            self._committer.heartbeat = self._heartbeat([])
            self._committer.drain(list(self._claims), SAVE_ON_STOP_SECONDS)
            log.info("stopped")
        finally:
            self._committer.close()

    def _turn(self) -> None:
        self._beat()
        self._membership.poll()
        self._follow_cluster()
        self._claims.load(POLL_SECONDS / 2)
        self._take_in()
        self._tick()
        self._say_alive()
        self._committer.step(save_all=self._is_at_goal())
        self._watch_restores()
        self._report_health()

    def _beat(self) -> None:
        self._observer.turn(*(self._claims.engines[job] for job in self._jobs))
        if time.monotonic() >= self._collect_at:
            gc.collect()
            now = time.monotonic()
            # Left to itself, glibc keeps what the largest batch or restore ever needed.
            if LIBC and (now >= self._trim_at or not self._is_behind()):
                LIBC.malloc_trim(0)
                self._trim_at = now + BUSY_TRIM_SECONDS
            self._collect_at = now + GC_SECONDS

    def _tick(self) -> None:
        inputs = self._inputs()
        is_over = self._membership.has_joined and all(map(self._feed.is_at_goal, inputs))
        if not (is_over and self._kafka.until_end):
            self._last_ticks, self._surveyor.has_said_all = LAST_TICKS, False
        elif not (self._committer.is_busy or any(claim.has_news for claim in inputs)):
            self._surveyor.has_said_all = not self._last_ticks
            if self._last_ticks:
                self._last_ticks, self._tick_at = self._last_ticks - 1, 0.0
        if time.monotonic() >= self._tick_at:
            self._tick_at = time.monotonic() + TICK_SECONDS
            for claim in self._claims.in_phase(Phase.RUNNING):
                is_at_end, claim.is_at_end = claim.is_at_end or self._feed.is_at_goal(claim), False
                claim.add(*claim.engine.tick(claim.partition, is_at_end))

    def _inputs(self) -> list[Claim]:
        return [claim for claim in self._claims if not claim.job.is_internal]

    def _is_behind(self) -> bool:
        return any(claim.is_behind for claim in self._inputs())

    def _say_alive(self) -> None:
        claims = sorted(self._inputs(), key=lambda claim: claim.partition)
        running = [(claim.partition, claim.phase is Phase.RUNNING) for claim in claims]
        pause = HEARTBEAT_SECONDS if running == self._told else EARLY_HEARTBEAT_SECONDS
        if time.monotonic() >= self._heartbeat_at + pause:
            self._heartbeat_at, self._told = time.monotonic(), running
            self._committer.heartbeat = self._heartbeat(claims)

    def _heartbeat(self, claims: list[Claim]) -> Heartbeat:
        inputs = [
            InputTopic(name, size, [c.held() for c in claims if c.partition.topic == name])
            for name, (size, _) in self._survey.topics.inputs.items()
            if name in self._kafka.input_topic
        ]
        now = format_time(time.time_ns() // 1000)
        worker, group = self._committer.identity.id, self._kafka.group
        return Heartbeat(worker=worker, group=group, time=now or "", inputs=inputs)

    def _take_in(self) -> None:
        if self._committer.is_full or time.monotonic() < self._retry_at:
            self._committer.collect(POLL_SECONDS)
            return
        seconds = 0 if self._claims.in_phase(Phase.LOADING) else POLL_SECONDS
        records = self._committer.size.batch_records
        if not self._is_behind():
            records = min(records, PROMPT_RECORDS)
        try:
            self._committer.worked += self._feed.step(seconds, records)
        except RetryLaterError as error:
            self._health.report("decode", "records_held", str(error))
            self._retry_at = time.monotonic() + RETRY_SECONDS
        else:
            self._health.clear("decode")

    def _follow_cluster(self) -> None:
        if found := self._collect_survey(is_first=False):
            self._apply(*found)
        # A commit of our own that is still in flight could change what the survey finds.
        wanted = [
            claim.partition
            for claim in self._claims.in_phase(Phase.LOCATING)
            if not self._committer.involves(claim.partition)
        ]
        is_waiting = bool(wanted) or self._surveyor.has_said_all
        urgent = is_waiting and self._health.chief is None
        self._surveyor.ask([claim.partition for claim in self._claims], wanted, urgent)

    def _collect_survey(self, is_first: bool) -> tuple[Survey, float] | None:
        try:
            found = self._surveyor.collect()
        except ClusterError as error:
            if self._kafka.until_end and is_first:
                raise StopError(str(error)) from None
            self._health.report("cluster", error.cause, str(error))
            for claim in self._claims:
                claim.progressed = time.monotonic()  # It waits for no transaction.
            return None
        if found:
            self._health.clear("cluster")
        return found

    def _apply(self, survey: Survey, began: float) -> None:
        before, self._survey = self._survey.topics, survey
        self._committer.message_bytes = survey.message_bytes
        self._feed.goals = survey.goals if self._kafka.until_end else None
        counts = {name: topic.partitions for name, topic in survey.topics.inputs.items()}
        self._claims.inform(counts, survey.marks)
        for claim in self._claims:
            partition, topic = claim.partition, claim.partition.topic
            if claim.phase is Phase.LOCATING:
                # An older survey may have looked before the last owner had finished.
                if partition in survey.located and began >= claim.since:
                    self._claims.located(claim, survey.located[partition])
            elif survey.topics.identity(topic) != before.identity(topic):
                self._claims.restore_anew(claim)
            elif claim.is_reading:
                claim.note_partitions(survey.topics.inputs[topic].partitions)
                if partition in survey.ends:
                    claim.note_end(survey.ends[partition])
                    self._observer.partition_lag(partition, survey.ends[partition] - claim.position)
                    replay_from = claim.checkpoint.replay_from
                    claim.pace.is_expiring = replay_from < survey.expiring[partition]

    def _watch_restores(self) -> None:
        if held := self._claims.held_up(2 * transaction_seconds(self._kafka)):
            message = (
                f"the restore of {', '.join(_listed(held))} waits for an open transaction on its "
                "offset or state; if that never ends, use kafka-transactions.sh find-hanging"
            )
            self._health.report("restore", "restore_held_up", message)
        else:
            self._health.clear("restore")

    def _report_health(self) -> None:
        if trouble := self._health.chief:
            lasted = time.monotonic() - trouble.since
            if self._kafka.until_end and lasted > UNTIL_END_TIMEOUT_SECONDS:
                raise StopError(trouble.message)
            self._observer.not_ready(trouble.message)
        elif not self._membership.has_joined:
            self._observer.not_ready(f"joining group {self._kafka.group}")
        elif any(claim.phase is not Phase.RUNNING for claim in self._claims):
            self._observer.not_ready("restoring partitions")
        else:
            self._observer.ready()

    def _is_at_goal(self) -> bool:
        if not (self._kafka.until_end and self._membership.has_joined):
            return False
        return all(map(self._feed.is_at_goal, self._claims))

    def _is_finished(self) -> bool:
        """Whether the whole group has committed up to the ends seen at the start."""
        if not (self._is_at_goal() and self._surveyor.has_said_all):
            return False
        if self._committer.is_busy or any(c.has_news or c.unsaved for c in self._claims):
            return False
        return self._survey.unfinished <= {c.partition for c in self._claims}

    def _assigned(self, partitions: list[Partition]) -> None:
        if partitions:
            log.info("partitions_assigned", partitions=_listed(partitions))
        for partition in partitions:
            self._claims.add(partition)

    def _revoked(self, partitions: list[Partition]) -> None:
        if claims := [claim for claim in self._claims if claim.partition in partitions]:
            log.info("partitions_revoked", partitions=_listed(partitions))
            self._committer.drain(claims, SAVE_ON_REVOKE_SECONDS)
            self._drop(partitions)

    def _lost(self, partitions: list[Partition]) -> None:
        if any(claim.partition in partitions for claim in self._claims):
            log.warning("partitions_lost", partitions=_listed(partitions))
            self._drop(partitions)

    def _drop(self, partitions: list[Partition]) -> None:
        for claim in self._claims:
            if claim.partition in partitions:
                self._claims.drop(claim)


def _listed(partitions: list[Partition]) -> list[str]:
    return [f"{topic}/{number}" for topic, number in sorted(partitions)]
