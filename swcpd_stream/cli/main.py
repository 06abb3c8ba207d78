"""The `swcpd` command: finds the subcommand, and turns errors into exit statuses."""

import importlib
import sys

import click

from swcpd_stream.cli.messages import describe_mistake, say
from swcpd_stream.cli.process import prepare_process
from swcpd_stream.errors import FixSettingsError, StopError
from swcpd_stream.text import nearest

COMMANDS = ("demo", "run", "detect", "explain", "inspect", "tune", "send", "tail")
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

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        if args[0] not in COMMANDS and not ctx.resilient_parsing:
            closest = nearest(args[0], COMMANDS)
            raise click.UsageError(f"unknown command {args[0]!r}; the nearest is {closest}")
        return super().resolve_command(ctx, args)


@click.group(cls=Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="swcpd-stream")
def swcpd() -> None:
    """Find and explain changes in a fleet of sensors."""


def main() -> None:
    prepare_process()
    try:
        sys.exit(swcpd(prog_name="swcpd", standalone_mode=False))
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        sys.exit(error.exit_code)
    except click.UsageError as error:
        _fail(describe_mistake(error), 2)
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
