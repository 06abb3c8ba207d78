"""`swcpd demo`: the real worker on an embedded broker, fed by a simulated plant or a file."""

import math
import shlex
import shutil
import sys
import threading
import time
from collections import defaultdict, deque
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from datetime import UTC, datetime
from itertools import islice, pairwise
from pathlib import Path

import click
from msgspec import structs
from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.table import Table
from rich.text import Text

from swcpd_stream.cli.display import describe_item
from swcpd_stream.cli.options import NumberRange, input_file, with_settings
from swcpd_stream.cli.process import stop_requests
from swcpd_stream.errors import StopError
from swcpd_stream.events import Cohort, Event, Incident, Message, Status, decode, decode_status
from swcpd_stream.kafka.cluster import in_background
from swcpd_stream.kafka.embedded import Feeder, embedded_broker
from swcpd_stream.kafka.reader import Follower
from swcpd_stream.kafka.sender import Sender, plant_record, read_for_sending, records_of
from swcpd_stream.kafka.worker import run_worker
from swcpd_stream.observe.logs import configure_logs
from swcpd_stream.observe.observer import Observer
from swcpd_stream.readings.files.source import Chunk
from swcpd_stream.settings.model import ObserveSettings, Settings
from swcpd_stream.simulator import HEALTHY_LENGTH, WEEKS_LENGTH, Fault, Plant, Tick
from swcpd_stream.text import counted, printable

PLANT_SECONDS = 18.0
HEALTHY_SHARE = 0.2  # Of that time, for the two weeks in which nothing goes wrong.
PEER_SECONDS = 20  # The most to wait for the comparison of peers, which follows the devices.
POLL_SECONDS = 0.02
FRAME_SECONDS = 0.1
OFFER_SECONDS = 20  # Without --serve, the demo then ends, unless its console has been opened.

BARS = "▁▂▃▄▅▆▇█"
READINGS_A_BAR = 4
MOST_BARS = 60
# Noise fills about two bars' height, so that a fault stands out.
SMALLEST_RANGE_IN_STEPS = 10


@click.command()
@click.option(
    "--file", "path", type=input_file, metavar="FILE", help="Play this file instead of the plant."
)
@click.option(
    "--seconds",
    type=NumberRange(min=0.1, max=10**7),
    metavar="N",
    help=f"How long the plant's weeks take [{PLANT_SECONDS:g}], or the most that a file may take.",
)
@click.option(
    "--http-port",
    type=click.IntRange(0, 65_535),
    metavar="N",
    default=0,
    help="Serve the worker's metrics on this port. [none]",
)
@click.option("--serve", is_flag=True, help="Then keep the console up, until Ctrl-C.")
@click.option(
    "--console-port",
    type=click.IntRange(0, 65_535),
    metavar="N",
    help="The console's port. 0: any. [8464 with --serve, else any]",
)
@with_settings("payload", "watch", "detector", "incidents", "fleet")
def command(
    settings: Settings,
    path: str | None,
    seconds: float | None,
    http_port: int,
    serve: bool,
    console_port: int | None,
) -> None:
    """Watch the real worker find and explain faults. Needs no Kafka, Docker or network.

    On a terminal it then offers the console for a moment, and keeps it up once it is opened.
    """
    configure_logs("error")
    terminal = Console(highlight=False, soft_wrap=not sys.stdout.isatty(), markup=False)
    settings = replace(settings, observe=ObserveSettings(http_port=http_port))
    if not path:
        roof = {"match": ("inverter-*",), "labels": {"array": "roof"}, "peers": ("array",)}
        settings = replace(
            settings, profiles=(structs.replace(settings.default, **roof), *settings.profiles)
        )
    # In a pipe nobody is there to open the console, so the demo only says how to.
    if not (serve or sys.stdout.isatty()):
        _play(settings, path, seconds, terminal)
        _point_onwards(terminal, path)
        return
    from swcpd_stream.web.console.service import BacktestConsole  # Flask is slow to import.

    source = Path(path).name if path else "the simulated plant"
    port = console_port if serve else console_port or 0  # A port that is taken must not stop it.
    with BacktestConsole(ObserveSettings(http_port=port), source, "--console-port") as console:
        console.add(_play(settings, path, seconds, terminal))
        with stop_requests() as stop:
            terminal.print(f"\nThe console has it all at {console.serve()}", style="bold")
            until = "It stays up" if serve else f"Open it within {OFFER_SECONDS} s, and it stays up"
            terminal.print(f"{until} until you press Ctrl-C.")
            if serve or (not stop.wait(OFFER_SECONDS) and console.was_opened):
                stop.wait()
    if not serve:
        _point_onwards(terminal, path)


def _play(
    settings: Settings, path: str | None, seconds: float | None, terminal: Console
) -> list[Message | Status | Cohort]:
    """What the worker published, for the console."""
    with embedded_broker() as kafka, Observer(replace(settings, kafka=kafka)) as observer:
        _introduce(terminal, path, observer.url)
        with (
            Live(console=terminal, auto_refresh=False, transient=True) as live,
            closing(Demo(replace(settings, kafka=kafka), observer, live)) as demo,
        ):
            if path:
                demo.play_file(path, seconds or math.inf)
            else:
                demo.play_plant(seconds or PLANT_SECONDS)
            demo.finish()
    demo.screen.sum_up()
    return [*demo.published, *demo.statuses]


class Demo:
    def __init__(self, settings: Settings, observer: Observer, live: Live) -> None:
        kafka = settings.kafka
        self.screen = Screen(live.console)
        self.published: list[Message] = []
        self.statuses: list[Status | Cohort] = []
        self._payload = settings.payload
        self._live = live
        self._drawn = 0.0
        self._sender = Sender(settings)
        self._feeder = Feeder(kafka, self._sender, self._watch)
        topics = [kafka.incidents, kafka.output_topic, kafka.notices, kafka.dead_letters]
        self._follower = Follower(kafka, [*topics, kafka.status])
        self._stop = threading.Event()
        self._worker = in_background("worker", lambda: run_worker(settings, observer, self._stop))

    def play_plant(self, seconds: float) -> None:
        """The healthy weeks rush by, and the days with faults get most of the time."""
        ticks = Plant().weeks(datetime.now(UTC))
        self._play_ticks(ticks, HEALTHY_LENGTH, HEALTHY_SHARE * seconds)
        self._feeder.await_worker()
        self._play_ticks(ticks, WEEKS_LENGTH - HEALTHY_LENGTH, (1 - HEALTHY_SHARE) * seconds)
        self._feeder.await_worker()
        deadline = time.monotonic() + PEER_SECONDS
        while time.monotonic() < deadline and not any(map(_ends_among_peers, self.published)):
            self._watch()

    def _play_ticks(self, ticks: Iterator[Tick], count: int, seconds: float) -> None:
        began = time.monotonic()
        for played, tick in enumerate(islice(ticks, count)):
            while time.monotonic() < began + seconds * played / count:
                self._watch()
            self._feeder.send([plant_record(reading) for reading in tick.readings])
            self.screen.tick(tick)

    def play_file(self, path: str, seconds: float) -> None:
        deadline = time.monotonic() + seconds
        for chunk in read_for_sending([path], self._payload):
            if time.monotonic() > deadline:
                self._live.console.print(f"Stopped after {seconds:g} seconds, short of the end.")
                return
            self.screen.warn(chunk)
            self._feeder.send(records_of(chunk, self._payload))
            self._watch()

    def finish(self) -> None:
        self._feeder.await_worker()
        self._follower.mark_end()
        while not self._follower.is_at_end:
            self._watch()
        self.screen.records = self._sender.sent

    def close(self) -> None:
        self._stop.set()
        self._follower.close()
        self._worker.result()

    def _watch(self) -> None:
        if self._worker.done():
            self._worker.result()
            raise StopError("the worker has stopped")
        for message in self._follower.poll(POLL_SECONDS):
            if item := decode(message.value()):
                self.published.append(item)
                self.screen.show(item)
            elif isinstance(status := decode_status(message.value()), Status | Cohort):
                self.statuses.append(status)
        self.screen.records = self._sender.sent
        if time.monotonic() > self._drawn + FRAME_SECONDS:
            self._drawn = time.monotonic()
            self._live.update(self.screen.panel(), refresh=True)


def _ends_among_peers(item: Message) -> bool:
    return isinstance(item, Incident) and item.state == "ended" and item.features[0].view == "peers"


def _introduce(terminal: Console, path: str | None, url: str | None) -> None:
    source = printable(path) if path else "a simulated plant"
    terminal.print(f"{source} → embedded Kafka broker → swcpd worker", style="bold")
    if not path:
        terminal.print(
            "Three weeks of seven machines, played fast. They work two shifts on weekdays, under\n"
            "changing loads, and five inverters are on the roof. The worker is told only that\n"
            "those are peers: it learns what is normal, and in the third week some go wrong.",
            style="dim",
        )
    if url:
        terminal.print(f"Metrics: {url}", style="dim")
    terminal.print()


def _point_onwards(terminal: Console, path: str | None) -> None:
    called = sys.argv[0]
    by_path = Path(called).name == "swcpd" and called != shutil.which("swcpd")
    swcpd = printable(shlex.quote(called)) if by_path else "swcpd"
    if path:
        terminal.print("Add --serve to see it in the console.", style="dim")
        return
    terminal.print(f"\nTry your own recording:\n    {swcpd} demo --file readings.csv", style="dim")
    terminal.print(
        f"See these weeks in the console:\n    {swcpd} demo --serve --seconds 1", style="bold"
    )


class Screen:
    """Lines scroll up the terminal. `panel` is redrawn beneath them."""

    def __init__(self, console: Console) -> None:
        self.records = 0
        self.events = 0
        self._console = console
        self._signals: defaultdict[tuple[str, str], deque[float]] = defaultdict(
            lambda: deque(maxlen=MOST_BARS)
        )
        self._faults: list[Fault] = []
        self._found: set[Fault] = set()
        self._alarmed: set[str] = set()  # The devices that have an incident open.
        self._incidents = 0
        self._unshown = 0  # The plant's changes outside incidents, such as each Monday's start.
        self._now: datetime | None = None  # The plant's time.
        self._skipped = 0

    def tick(self, tick: Tick) -> None:
        self._now = datetime.fromisoformat(str(tick.readings[0]["ts"]))
        for reading in tick.readings if tick.index % READINGS_A_BAR == 0 else ():
            # Each machine's first sensor is the one that its fault moves.
            name, value = next((n, v) for n, v in reading.items() if not isinstance(v, str))
            self._signals[str(reading["device"]), name].append(value)
        for fault in tick.faults:
            self._faults += [] if fault.is_repair else [fault]
            when = f"{self._now:%Y-%m-%d %H:%M:%S}Z"
            parts = [(when, "dim"), ("truth ", "bold blue"), (fault.device, "bold cyan")]
            line = Text("  ").join([*(Text(*part) for part in parts), Text(fault.description)])
            self._console.print(line)

    def show(self, item: Message) -> None:
        self.events += isinstance(item, Event)
        # Topics keep no order among them, and a change must not come before any incident.
        if self._now and isinstance(item, Event) and not (item.incident and self._incidents):
            self._unshown += item.incident is None
            return
        if not (self._now and isinstance(item, Incident) and item.state == "updated"):
            self._console.print(describe_item(item))
        if isinstance(item, Incident) and item.state == "ended":
            self._alarmed.discard(item.device)
        elif isinstance(item, Incident) and item.state == "open":
            self._alarmed.add(item.device)
            self._incidents += 1
            if self._now:
                self._console.print(self._verdict(item))

    def warn(self, chunk: Chunk) -> None:
        """Say what was assumed about a file, and count the rows that cannot be sent."""
        for warning in chunk.warnings:
            self._console.print(Text(printable(warning), "yellow"))
        if chunk.raw is None:
            self._skipped += len(chunk.readings.refusals)

    def panel(self) -> RenderableType:
        table = Table.grid(padding=(0, 2))
        bars = max(10, min(MOST_BARS, self._console.width - 40))
        for (device, name), values in self._signals.items():
            line = _sparkline(values)[-bars:].ljust(bars)
            table.add_row(
                Text(device, "cyan"),
                Text(name, "dim"),
                Text(line, "red" if device in self._alarmed else "green"),
                f"{values[-1]:7.2f}",
            )
        return Group(Text(), table, Text(self._counts(), "dim"))

    def sum_up(self) -> None:
        if self._now:
            others = counted(self._incidents - len(self._found), "other incident")
            score = f"{len(self._found)} of {len(self._faults)} simulated faults found"
            self._console.print(Text(f"\n{score}, and {others}.", "bold"))
            changes = counted(self._unshown, "change")
            self._console.print(f"Not shown: {changes} outside incidents, as on Monday mornings.")
        else:
            self._console.print(Text(f"{self._counts()}.", "bold"))
        if self._skipped:
            self._console.print(f"{self._skipped:,} rows were unreadable; `swcpd detect` says why.")
        elif not (self._now or self.events or self._incidents):
            self._console.print("`swcpd detect` says if readings were too few, or were left out.")

    def _counts(self) -> str:
        parts = [f"{self._now:%A %d %B, %H:%M}"] if self._now else []
        parts += [counted(self.records, "record"), counted(self.events, "event")]
        return ", ".join(parts + [counted(self._incidents, "incident")] * bool(self._incidents))

    def _verdict(self, incident: Incident) -> Text:
        earlier = [
            fault
            for fault in self._faults
            if fault.device == incident.device and fault.index <= incident.detected_index
        ]
        if not earlier or earlier[-1] in self._found:
            return Text("    ✗ the simulator did nothing here", "red")
        self._found.add(fault := earlier[-1])
        delay = counted(incident.detected_index - fault.index + 1, "reading")
        return Text(f"    ✓ found {delay} after {fault.description}", "green")


def _sparkline(shown: Sequence[float]) -> str:
    steps = sorted(abs(after - before) for before, after in pairwise(shown))
    if not steps:
        return ""
    low, high = min(shown), max(shown)
    span = max(high - low, SMALLEST_RANGE_IN_STEPS * steps[len(steps) // 2]) or 1.0
    return "".join(BARS[round((value - low) / span * (len(BARS) - 1))] for value in shown)
