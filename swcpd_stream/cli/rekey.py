"""`swcpd rekey`: a topic again, keyed by device."""

import click

from swcpd_stream.cli.options import with_settings
from swcpd_stream.cli.process import stop_requests
from swcpd_stream.errors import FixSettingsError
from swcpd_stream.kafka.rekey import run_rekey
from swcpd_stream.observe.logs import configure_logs
from swcpd_stream.settings.catalogue import OPTIONS
from swcpd_stream.settings.model import KafkaSettings, Settings
from swcpd_stream.settings.parsers import DURATION_OR_ZERO, BadValueError

TOPICS = ("input_topic", "output_topic", "dead_letters_topic")
REGISTRY = [key for key in OPTIONS if key.startswith("schema_registry")]


@click.command()
@click.option(
    "--max-wait",
    default="5s",
    metavar="DURATION",
    help="The longest that a record waits for older ones from a quiet partition. [5s]",
)
@with_settings(
    "bootstrap_servers",
    *TOPICS,
    "group",
    "from",
    "until_end",
    *REGISTRY,
    "payload",
    "when",
    "label",
    "log_level",
)
def command(settings: Settings, max_wait: str) -> None:
    """Write topics again, keyed by device and in time order, exactly once.

    For topics without keys, or whose records hold many devices. Run one for each --group, and
    give the worker its --output-topic.
    """
    try:
        wait = DURATION_OR_ZERO.parse(max_wait).total_seconds()
    except BadValueError as error:
        raise FixSettingsError(f"--max-wait is {max_wait!r}; {error}") from None
    _check_topics(settings.kafka)
    configure_logs(settings.observe.log_level)
    with stop_requests() as stop:
        run_rekey(settings, wait, stop)


def _check_topics(kafka: KafkaSettings) -> None:
    if kafka.output_topic == KafkaSettings().output_topic:
        raise FixSettingsError(
            f"name the keyed topic, as in --output-topic {kafka.input_topic[0]}.keyed"
        )
    if kafka.dead_letters == kafka.output_topic:
        raise FixSettingsError("dead_letters_topic is the output topic; use another")
    for topic in {kafka.output_topic, kafka.dead_letters} & {*kafka.input_topic}:
        raise FixSettingsError(f"topic {topic} would be read and written; use another")
