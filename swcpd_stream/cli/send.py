"""`swcpd send`: publish files, or the simulated plant, to the input topic."""

import math
import threading
import time
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta

import click

from swcpd_stream.cli.narrator import Narrator
from swcpd_stream.cli.options import NumberRange, input_file, sort_option, with_settings
from swcpd_stream.cli.process import say, stop_requests
from swcpd_stream.errors import FixSettingsError
from swcpd_stream.kafka.sender import Sender, plant_record, read_for_sending, records_of
from swcpd_stream.readings.batch import Readings
from swcpd_stream.readings.payload_settings import PayloadSettings
from swcpd_stream.settings.model import Settings
from swcpd_stream.simulator import Plant


@click.command()
@click.argument("files", nargs=-1, type=input_file)
@with_settings("bootstrap_servers", "input_topic", "payload", "when", "label")
@sort_option
@click.option(
    "--partitions",
    type=click.IntRange(min=1),
    metavar="N",
    help="For a new topic. Unset: the broker's default.",
)
@click.option(
    "--rate",
    type=NumberRange(min=0.001, max=1000),
    metavar="N",
    default=10.0,
    help="The plant's readings a second, for each device. [10]",
)
@click.option(
    "--seconds",
    type=NumberRange(min=0.001, max=10**9),
    metavar="N",
    help="How long the plant runs. Unset: until stopped.",
)
def command(
    files: Sequence[str],
    settings: Settings,
    sort: bool | None,
    partitions: int | None,
    rate: float,
    seconds: float | None,
) -> None:
    """Publish FILES, or without any a simulated plant, keyed by device.

    A table's rows become flat JSON. Other records go as they are. `-` is standard input.
    """
    if len(settings.kafka.input_topic) > 1:
        raise FixSettingsError("send writes to one topic; choose it with --input-topic")
    sender = Sender(settings, partitions)
    if sender.created:
        say(f"created topic {sender.topic}")
    if files:
        _send_files(sender, files, settings.payload, sort)
    else:
        with stop_requests() as stop:
            _send_plant(sender, rate, seconds or math.inf, stop)
    say(f"sent {sender.sent:,} records to topic {sender.topic}")


def _send_files(
    sender: Sender, paths: Sequence[str], payload: PayloadSettings, sort: bool | None
) -> None:
    newest: dict[str, int] = {}
    late = skipped = 0
    narrator = Narrator(paths)
    try:
        for chunk in narrator.awaited(read_for_sending(paths, payload, narrator.advance, sort)):
            # A line that cannot be read is sent all the same, and becomes a dead letter.
            refusals = chunk.readings.refusals if chunk.raw is None else []
            narrator.tell(chunk, refusals)
            sender.send(records_of(chunk, payload))
            skipped += len(refusals)
            late += _count_late(chunk.readings, newest)
    finally:
        sender.flush()
    if skipped:
        say(f"{skipped:,} rows could not be read and were not sent")
    if late:
        say(f"{late:,} readings are older than one before them; the worker may leave them out")


def _count_late(readings: Readings, newest: dict[str, int]) -> int:
    late = 0
    for device, moment in zip(readings.devices, readings.times.tolist(), strict=True):
        if moment < newest.get(device, moment):
            late += 1
        else:
            newest[device] = moment
    return late


def _send_plant(sender: Sender, rate: float, seconds: float, stop: threading.Event) -> None:
    plant = Plant()
    say(f"sending {len(plant.devices)} simulated devices to topic {sender.topic}; Ctrl-C stops")
    began = time.monotonic()
    for tick in plant.ticks(datetime.now(UTC), timedelta(seconds=1 / rate)):
        due = tick.index / rate
        if due >= seconds or stop.wait(max(began + due - time.monotonic(), 0)):
            break
        sender.send(map(plant_record, tick.readings))
        for fault in tick.faults:
            say(f"{fault.device}: {fault.description}")
    sender.flush()
