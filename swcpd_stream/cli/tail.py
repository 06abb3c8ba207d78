"""`swcpd tail`: follow what the workers publish."""

from contextlib import closing

import click
from rich.console import Console

from swcpd_stream.cli.display import describe_message
from swcpd_stream.cli.options import with_settings
from swcpd_stream.cli.process import say, stop_requests
from swcpd_stream.events import decode
from swcpd_stream.kafka.reader import Follower
from swcpd_stream.settings.model import Settings

POLL_SECONDS = 0.1


@click.command()
@with_settings(
    *("bootstrap_servers", "output_topic", "incidents_topic", "notices_topic"),
    *("dead_letters_topic", "from", "until_end"),
)
@click.option(
    "--incidents/--no-incidents", default=None, help="Unset: show incidents, unless with --json."
)
@click.option("--notices", is_flag=True, help="Show notices too.")
@click.option("--dead-letters", is_flag=True, help="Show dead letters too.")
@click.option("--json", "as_json", is_flag=True, help="One JSON object a line, as published.")
def command(
    settings: Settings, incidents: bool | None, notices: bool, dead_letters: bool, as_json: bool
) -> None:
    """Show the incidents and changes that are committed, and those that follow."""
    kafka = settings.kafka
    wanted = {
        kafka.notices: notices,
        kafka.dead_letters: dead_letters,
        # A program that reads the JSON gets only the kinds of message that it has asked for.
        kafka.incidents: not as_json if incidents is None else incidents,
        kafka.output_topic: True,
    }
    topics = [topic for topic, is_wanted in wanted.items() if is_wanted]
    console = Console(highlight=False, soft_wrap=True)
    with stop_requests() as stop, closing(Follower(kafka, topics)) as follower:
        if kafka.until_end:
            follower.mark_end()
        trouble = None
        while not stop.is_set() and not follower.is_at_end:
            if follower.trouble and follower.trouble != trouble:
                say(f"waiting: {follower.trouble}")
            trouble = follower.trouble
            for message in follower.poll(POLL_SECONDS):
                _show(message.value(), console, as_json)


def _show(value: bytes | None, console: Console, as_json: bool) -> None:
    if not as_json:
        console.print(describe_message(value))
    elif decode(value) is None:
        say(describe_message(value).plain)
    else:
        click.echo(value)
