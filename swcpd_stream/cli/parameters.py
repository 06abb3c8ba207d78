"""Kinds of command-line value that are not settings."""

import errno
import math
import os
import stat
from pathlib import Path
from typing import Any

import click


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
