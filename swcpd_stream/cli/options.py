"""Turn settings into a command's flags and back, and check the values that are no settings."""

import errno
import functools
import math
import os
import stat
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import click

from swcpd_stream.errors import FixSettingsError
from swcpd_stream.settings.catalogue import GROUPS, OPTIONS, Option
from swcpd_stream.settings.load import load_settings
from swcpd_stream.settings.parsers import SWITCH

Command = Callable[..., Any]

sort_option = click.option(
    "--sort/--no-sort",
    default=None,
    help="Sort all readings by time, or none. Unset: sort files that are out of order.",
)


def with_settings(*names: str) -> Callable[[Command], Command]:
    """Add `--config` and the flags of these groups or keys; the command receives `settings`.

    `-X` comes with `bootstrap_servers`.
    """
    options = {o.key: o for name in names for o in GROUPS.get(name) or (OPTIONS[name],)}

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def wrapper(*args: object, config: Path | None, **arguments: Any) -> Any:
            flags = {key: _flag_value(arguments.pop(f"set_{key}")) for key in options}
            flags["kafka"] = _client_properties(arguments.pop("client_properties", ()))
            given = {key: value for key, value in flags.items() if value is not None}
            return command(*args, settings=load_settings(config, os.environ, given), **arguments)

        decorators = [
            click.option(
                "--config", type=Path, metavar="F.toml", help="Settings, below variables and flags."
            ),
            *map(_flag, options.values()),
        ]
        if "bootstrap_servers" in options:
            about = "A Kafka client property. KEY.file=PATH reads its value from a file."
            decorators.append(
                click.option(
                    "-X", "client_properties", multiple=True, metavar="KEY=VALUE", help=about
                )
            )
        decorated: Command = wrapper
        for decorator in reversed(decorators):
            decorated = decorator(decorated)
        return decorated

    return decorate


def _flag(option: Option) -> Callable[[Command], Command]:
    names = (option.flag, f"set_{option.key}")
    default = option.default_text
    if option.parser is SWITCH:
        flag = f"{option.flag}/--no-{option.flag[2:]}" if default else option.flag
        return click.option(flag, names[1], is_flag=True, default=None, help=option.help)
    return click.option(
        *names,
        metavar=option.parser.metavar,
        multiple=option.parser.repeatable,
        help=option.help + (f" [{default}]" if default else ""),
    )


def _flag_value(value: object) -> object:
    return (",".join(value) or None) if isinstance(value, tuple) else value


def _client_properties(pairs: Sequence[str]) -> dict[str, str]:
    if any("=" not in pair for pair in pairs):
        # The stray word may be half of a password, so it is not repeated.
        raise FixSettingsError("-X takes KEY=VALUE, as in -X security.protocol=SASL_SSL")
    return {key.strip(): value for key, _, value in (pair.partition("=") for pair in pairs)}


class NumberRange(click.FloatRange):
    """Click's own range lets NaN through."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        number = super().convert(value, param, ctx)
        if math.isnan(number):
            self.fail(f"{value} is not a number", param, ctx)
        return number


def input_file(path: str) -> str:
    """Fail as reading it would, but before a broker is met. Opening it would use up a pipe."""
    if path != "-" and stat.S_ISDIR(Path(path).stat().st_mode):
        raise IsADirectoryError(errno.EISDIR, os.strerror(errno.EISDIR), path)
    return path
