"""The `swcpd` command: finds the subcommand, and turns errors into exit statuses."""

import importlib
import sys

import click

from swcpd_stream.cli.process import prepare_process, say
from swcpd_stream.errors import FixSettingsError, StopError

COMMANDS = (
    "demo",
    "run",
    "console",
    "mark",
    "detect",
    "explain",
    "inspect",
    "tune",
    "send",
    "rekey",
    "tail",
)
INTERRUPTED = 130


class Commands(click.Group):
    """Imports a command only when it is asked for, to keep start-up quick."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        command: click.Command = importlib.import_module(f"swcpd_stream.cli.{cmd_name}").command
        return command


@click.group(cls=Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="swcpd-stream")
def swcpd() -> None:
    """Find and explain incidents and changes in a fleet of sensors."""


def main() -> None:
    prepare_process()
    try:
        sys.exit(swcpd(prog_name="swcpd", standalone_mode=False))
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        sys.exit(error.exit_code)
    except click.UsageError as error:
        remedy = f" See `{error.ctx.command_path} --help`." if error.ctx else ""
        _fail(error.format_message() + remedy, 2)
    except click.Abort:
        sys.exit(INTERRUPTED)
    except FixSettingsError as error:
        _fail(str(error), 2)
    except StopError as error:
        _fail(str(error), 1)
    except OSError as error:
        _fail(f"{error.filename}: {error.strerror}" if error.filename else str(error), 1)


def _fail(message: str, status: int) -> None:
    say(message)
    sys.exit(status)
