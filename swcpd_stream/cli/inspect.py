"""`swcpd inspect`: look at a sample of a file or a topic, and print the settings for it."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from tempfile import TemporaryDirectory

import click

from swcpd_stream.advice.findings import Findings
from swcpd_stream.advice.printout import write_findings
from swcpd_stream.advice.sample import FileSample, TopicSample
from swcpd_stream.cli.options import with_settings
from swcpd_stream.errors import RetryLaterError, StopError
from swcpd_stream.readings.files.source import STDIN
from swcpd_stream.settings.catalogue import OPTIONS
from swcpd_stream.settings.model import Settings

PIPED_BYTES = 32 * 2**20


@click.command()
@click.argument("file", required=False)
@click.option(
    "--records",
    type=click.IntRange(1, 1_000_000),
    default=20_000,
    metavar="N",
    help="About how many records to look at: a file's first, a topic's newest. [20000]",
)
@with_settings(
    "payload",
    "watch",
    "detector",
    "fleet",
    "bootstrap_servers",
    "input_topic",
    *(key for key in OPTIONS if key.startswith("schema_registry")),
)
def command(file: str | None, records: int, settings: Settings) -> None:
    """Work out the settings for FILE or for --input-topic.

    Prints them as TOML for --config, with what it found in comments. It commits no offsets.
    """
    if file is None:
        findings = _inspect_topic(settings, records)
    else:
        with _rereadable(file) as path:
            sample = FileSample(path, records)
            sample.name = sample.name if path == file else Path(path).name
            findings = Findings(sample, settings)
    click.echo(write_findings(findings, settings).encode(), nl=False)


def _inspect_topic(settings: Settings, records: int) -> Findings:
    # The Kafka client is slow to import, and a file does not need it.
    from swcpd_stream.kafka.reader import sample_topic
    from swcpd_stream.kafka.registry import schema_lookup

    if not _names_a_topic(settings):
        raise click.UsageError("Name a FILE, or a topic with --input-topic.")
    topic, *others = settings.kafka.input_topic
    schemas = schema_lookup(settings.kafka)
    try:
        sample = TopicSample(
            f"topic {topic}", *sample_topic(settings.kafka, topic, records), schemas
        )
        findings = Findings(sample, settings)
    except RetryLaterError as error:
        raise StopError(str(error)) from None
    if others:
        findings.inferred.warnings.append(
            f"Only {topic} was sampled. Inspect each topic by itself."
        )
    return findings


def _names_a_topic(settings: Settings) -> bool:
    flags = click.get_current_context().params
    named = flags["set_input_topic"] or flags["config"] or "SWCPD_INPUT_TOPIC" in os.environ
    return bool(named) or settings.kafka != Settings().kafka


@contextmanager
def _rereadable(file: str) -> Iterator[str]:
    """A sample is read several times, so the start of a pipe is copied to a file."""
    if file != STDIN and not Path(file).is_fifo():
        yield file
        return
    with nullcontext(sys.stdin.buffer) if file == STDIN else Path(file).open("rb") as pipe:
        start = pipe.read(PIPED_BYTES) + pipe.readline(PIPED_BYTES)
    with TemporaryDirectory() as folder:
        copy = Path(folder, "stdin" if file == STDIN else Path(file).name)
        copy.write_bytes(start)
        yield str(copy)
