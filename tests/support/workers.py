"""Workers as users run them, as processes, and the topics of one test."""

import json
import signal
import subprocess
import sys
import threading
import time
import urllib.error
import urllib.request
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from itertools import islice
from pathlib import Path

from click.testing import CliRunner
from confluent_kafka import ConsumerGroupTopicPartitions, KafkaException, TopicPartition

from swcpd_stream.cli import detect
from tests.support.fleet import Fleet
from tests.support.kafka import PATIENCE, Broker, LocalKafka, free_port, unique, wait_for

SWCPD = [sys.executable, "-m", "swcpd_stream"]
# Short, so that the group soon notices a dead worker. A busy machine may then drop a live one too,
# which must do no harm.
QUICK_GROUP = ["-X", "session.timeout.ms=3000", "-X", "heartbeat.interval.ms=300"]
ROUTINE_LINES = ("change_found", "commit_begun", "commit_done", "http_request", "incident_")


def swcpd(*arguments: object, **options) -> subprocess.CompletedProcess:
    command = [*SWCPD, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE, **options)


def comparable(events: list[dict]) -> list[dict]:
    """Without `source`, and device by device: the order within a device is kept."""
    return sorted(({**event, "source": None} for event in events), key=lambda e: e["device"])


def detected(*arguments: object) -> list[dict]:
    """What `swcpd detect` prints. It runs in this process, which spares the imports."""
    result = CliRunner().invoke(detect.command, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.stderr
    return list(map(json.loads, result.stdout.splitlines()))


def backtest(*arguments: object) -> list[dict]:
    return comparable([line for line in detected(*arguments) if line["type"] == "change"])


class WorkerProcess:
    """`swcpd run`, with its log."""

    def __init__(self, *flags: object, program: list[str] = SWCPD, **options) -> None:
        self.port = free_port()
        self.log: list[dict] = []
        self.on_line: Callable[[dict], None] = lambda line: None
        ours = [f"--http-port={self.port}", "--log-level=debug"]
        command = [*program, "run", *ours, *map(str, flags)]
        self.process = subprocess.Popen(command, stderr=subprocess.PIPE, text=True, **options)
        self._reader = threading.Thread(target=self._read_log, daemon=True)
        self._reader.start()

    def lines(self, event: str) -> list[dict]:
        return [line for line in self.log if line["event"] == event]

    def errors(self) -> list[dict]:
        return [line for line in self.log if line.get("level", "error") == "error"]

    def wait_for(self, condition: Callable[[], object], what: str):
        def holds():
            assert self.process.poll() is None, f"the worker ended: {self.log[-30:]}"
            return condition()

        return wait_for(holds, what)

    def wait_for_line(self, event: str, count: int = 1) -> dict:
        return self.wait_for(lambda: self.lines(event)[count - 1 :], f"the line {event}")[0]

    def wait_until_ready(self) -> "WorkerProcess":
        self.wait_for(lambda: self.get("/readyz")[0] == 200, "readiness")
        return self

    def get(self, path: str) -> tuple[int | None, str]:
        try:
            with urllib.request.urlopen(f"http://127.0.0.1:{self.port}{path}", timeout=30) as page:
                return page.status, page.read().decode()
        except urllib.error.HTTPError as error:
            with error:
                return error.code, error.read().decode()
        except OSError:
            return None, ""

    def metric(self, series: str) -> float:
        lines = self.get("/metrics")[1].splitlines()
        return sum(float(line.rpartition(" ")[2]) for line in lines if line.startswith(series))

    def owned(self) -> int:
        """How many partitions it has, by its log."""
        signs = {"partitions_assigned": 1, "partitions_revoked": -1, "partitions_lost": -1}
        changes = [line for line in self.log if line["event"] in signs]
        return sum(signs[line["event"]] * len(line["partitions"]) for line in changes)

    def wait(self) -> int:
        status = self.process.wait(PATIENCE)
        self._reader.join()
        return status

    def stop(self) -> None:
        self.process.terminate()
        assert self.wait() == 0, self.log[-30:]

    def kill(self) -> None:
        self.process.kill()
        self.wait()

    def freeze(self) -> None:
        self.process.send_signal(signal.SIGSTOP)

    def thaw(self) -> None:
        self.process.send_signal(signal.SIGCONT)

    def _read_log(self) -> None:
        with self.process.stderr:
            for text in self.process.stderr:
                line = {"event": text.rstrip()}
                with suppress(ValueError):
                    line = dict(json.loads(text))
                self.log.append(line)
                self.on_line(line)


def stop_between_commit_requests(kafka: LocalKafka, *workers: WorkerProcess) -> None:
    """Transactions may be open, but none is ending.

    Kafka 4.4 records a transaction as complete without writing its markers to partitions that have
    no leader, as all have while a lone broker stops. No client can mend that.
    """
    for worker in workers:
        worker.freeze()
    time.sleep(1)  # For the requests that had already left.
    kafka.stop()
    for worker in workers:
        worker.thaw()


@contextmanager
def feeding(send: Callable[[], None], every: float) -> Iterator[None]:
    """Call `send` in the background, with so many seconds before each call."""
    done = threading.Event()

    def feed() -> None:
        while not done.wait(every):
            send()

    feeder = threading.Thread(target=feed)
    feeder.start()
    try:
        yield
        assert feeder.is_alive(), "the load failed"
    finally:
        done.set()
        feeder.join()


class Pipeline:
    """One group with its own topics, and all that was sent to them."""

    def __init__(self, broker: Broker, folder: Path) -> None:
        self.broker = broker
        self.group = unique("group")
        self.output = unique("changes")
        self.inputs: list[str] = []
        self.workers: list[WorkerProcess] = []
        self._folder = folder
        self._sent: Counter[str] = Counter()

    @property
    def input(self) -> str:
        return self.inputs[0]

    @property
    def state(self) -> str:
        return f"{self.group}.{self.input}.state"

    @property
    def outputs(self) -> list[str]:
        """The flags that name them."""
        return [f"--bootstrap-servers={self.broker.address}", f"--output-topic={self.output}"]

    def listed_marks(self) -> Path:
        path = self._folder / "marks.jsonl"
        path.write_text(swcpd("mark", "list", *self.outputs, check=True).stdout)
        return path

    def add_input(self, partitions: int = 1, config: dict | None = None) -> str:
        self.inputs.append(self.broker.create_topic(unique("sensors"), partitions, config))
        return self.inputs[-1]

    def twin(self) -> "Pipeline":
        """Another group on the same inputs, closed with this one."""
        twin = Pipeline(self.broker, self._folder)
        twin.inputs, twin.workers, twin._sent = self.inputs, self.workers, self._sent
        return twin

    def send(
        self,
        records: list[tuple[str, str]],
        topic: str | None = None,
        encode=str,
        age=0,
        publish=None,
    ) -> None:
        topic = topic or self.input
        (publish or self.broker.produce)(
            topic, [(key, encode(value)) for key, value in records], age
        )
        self._sent[topic] += len(records)
        with (self._folder / f"{topic}.jsonl").open("a") as file:
            file.writelines(f"{value}\n" for _, value in records)

    def under_load(self, fleet: Fleet, topic: str | None = None, ticks: int = 10):
        """Send this many ticks about ten times a second, for the length of a `with` block."""
        publish = self.broker.publisher({"enable.idempotence": True})
        return feeding(lambda: self.send(fleet.records(ticks), topic, publish=publish), every=0.1)

    def start(self, *flags: object, **options) -> WorkerProcess:
        ours = [f"--bootstrap-servers={self.broker.address}"]
        ours += [] if "group.protocol=consumer" in flags else QUICK_GROUP
        ours += [f"--group={self.group}", f"--output-topic={self.output}"]
        ours += [f"--input-topic={topic}" for topic in self.inputs]
        self.workers.append(WorkerProcess(*ours, *flags, **options))
        return self.workers[-1]

    def run_to_end(self, *flags: object, **options) -> WorkerProcess:
        worker = self.start("--until-end", *flags, **options)
        assert worker.wait() == 0, worker.log[-30:]
        return worker

    def events(self) -> list[dict]:
        return self._by_device(self.output)

    def incidents(self) -> list[dict]:
        return self._by_device(f"{self.output}.incidents")

    def _by_device(self, topic: str) -> list[dict]:
        """A name in two inputs is two devices, whose messages are kept apart."""

        def input_of(message: dict) -> int:
            return self.inputs.index(message["source"]["topic"]) if message["source"] else 0

        return comparable(sorted(self.broker.read_json(topic), key=input_of))

    def notices(self, kind: str | None = None) -> list[dict]:
        notices = self.broker.read_json(f"{self.output}.notices")
        return [notice for notice in notices if kind in (None, notice["kind"])]

    def dead_letters(self) -> list[dict]:
        return self.broker.read_json(f"{self.output}.dead-letters")

    def expected(self, *flags: object) -> list[dict]:
        return self._backtest(*flags)["change"]

    def assert_exact(self, *flags: object, expired: Collection[str] = ()) -> None:
        """The events and the incidents are the back-test's.

        That forgets no device, so it lacks one ending for each incident left open in the `expired`.
        """
        expected = self._backtest(*flags)
        assert expected["change"]
        incidents = self.incidents()
        latest = {one["incident"]: one for one in expected["incident"] if one["device"] in expired}
        left_open = [one for one in latest.values() if one["state"] != "ended"]
        lost = [one for one in incidents if one["outcome"] == "lost" and one["device"] in expired]
        assert {one["incident"] for one in lost} == {one["incident"] for one in left_open}
        assert len(lost) == len(left_open)
        incidents = [one for one in incidents if one not in lost]
        for kind, published in (("change", self.events()), ("incident", incidents)):
            wanted = expected[kind]
            assert published == wanted, {
                "missing": list(islice((one for one in wanted if one not in published), 2)),
                "unexpected": list(islice((one for one in published if one not in wanted), 2)),
                "counts": (len(published), len(wanted)),
            }

    def _backtest(self, *flags: object) -> dict[str, list[dict]]:
        files = [self._folder / f"{topic}.jsonl" for topic in self.inputs]
        lines = [line for file in files for line in detected(file, *flags)]
        return {
            kind: comparable([line for line in lines if line["type"] == kind])
            for kind in ("change", "incident")
        }

    def committed(self, topic: str | None = None) -> list[TopicPartition]:
        topic = topic or self.input
        wanted = [TopicPartition(topic, number) for number in range(self.broker.partitions(topic))]

        def ask() -> list[TopicPartition] | None:
            # A new broker takes a moment to load its coordinator.
            with suppress(KafkaException):
                return self.broker.offset_reader(self.group).committed(wanted, 5)

        return wait_for(ask, "the group's offsets")

    def set_offset(self, offset: int, metadata: str = "", topic: str | None = None) -> None:
        """Of the first partition, as an operator would."""
        wanted = [TopicPartition(topic or self.input, 0, offset, metadata)]
        request = ConsumerGroupTopicPartitions(self.group, wanted)
        self.committed()  # Until the coordinator answers.
        answer = self.broker.admin.alter_consumer_group_offsets([request])[self.group]
        assert answer.result(PATIENCE).topic_partitions[0].error is None

    def wait_until_committed(self, worker: WorkerProcess) -> None:
        """Until the group has committed every record."""
        worker.wait_for(lambda: all(map(self._is_committed, self.inputs)), "the last commit")
        # The broker marks a transaction's end in one topic after another.
        written = [self.output + rest for rest in ("", ".incidents", ".notices", ".dead-letters")]
        for topic in filter(self.broker.partitions, written):
            worker.wait_for(lambda t=topic: not self.broker.has_open_transaction(t), topic)

    def is_all_saved(self, topic: str) -> bool:
        """Whether a restore would replay nothing."""
        return self._is_committed(topic) and all(
            json.loads(found.metadata)["replay_from"] == found.offset
            for found in self.committed(topic)
        )

    def _is_committed(self, topic: str) -> bool:
        offsets = [found.offset for found in self.committed(topic)]
        return min(offsets) >= 0 and sum(offsets) >= self._sent[topic]

    def close(self) -> None:
        for worker in self.workers:
            worker.kill()
            told = [line for line in worker.log if not line["event"].startswith(ROUTINE_LINES)]
            print(*told[-100:], sep="\n")  # pytest shows it after a failure.
