"""The `swcpd` command: finds the subcommand, and turns errors into exit statuses."""

import importlib
import sys

import click

from swcpd_stream.cli.narrator import say
from swcpd_stream.cli.process import prepare_process
from swcpd_stream.errors import FixSettingsError, StopError
from swcpd_stream.text import nearest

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
    """Find and explain incidents and changes in a fleet of sensors."""


def main() -> None:
    prepare_process()
    try:
        sys.exit(swcpd(prog_name="swcpd", standalone_mode=False))
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        sys.exit(error.exit_code)
    except click.UsageError as error:
        _fail(_describe_mistake(error), 2)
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


def _describe_mistake(error: click.UsageError) -> str:
    """What was wrong with the command line, and the remedy."""
    if isinstance(error, click.NoSuchOption) and error.ctx:
        return _unknown_flag(error.option_name, error.ctx)
    message = error.format_message().removesuffix(".")
    remedy = f"; see `{error.ctx.command_path} --help`" if error.ctx else ""
    return message[0].lower() + message[1:] + remedy


def _unknown_flag(flag: str, context: click.Context) -> str:
    # The settings load NumPy, which must not happen before the process is prepared.
    from swcpd_stream.settings.catalogue import OPTIONS

    if context.parent is None:
        return f"unknown flag {flag}; name a command first, or see `swcpd --help`"
    if flag in {"-X", *(option.flag for option in OPTIONS.values())}:
        return f"`{context.command_path}` does not take {flag}; leave it out"
    params = context.command.get_params(context)
    own = [name for param in params if isinstance(param, click.Option) for name in param.opts]
    return f"unknown flag {flag}; the nearest is {nearest(flag, own)}"
