"""The log, on stderr: JSON in a pipe, readable on a terminal."""

import logging
import sys

import structlog
from structlog.typing import EventDict, Processor, WrappedLogger

from swcpd_stream.settings.model import LogLevel
from swcpd_stream.text import printable

STANDARD_LEVELS = (logging.CRITICAL, logging.ERROR, logging.WARNING, logging.INFO)


def configure_logs(level: LogLevel) -> None:
    """Send structlog's lines, the standard library's and Python's warnings to stderr.

    Put users' text in fields, as in `log.info("change_found", device=device)`: it is escaped.
    """
    structlog.configure(
        processors=[
            structlog.processors.add_log_level,
            structlog.processors.TimeStamper(fmt="iso"),
            # Plain text, for the richer tracebacks show local variables, which may hold secrets.
            structlog.processors.format_exc_info,
            *(_for_a_terminal() if sys.stderr.isatty() else [structlog.processors.JSONRenderer()]),
        ],
        wrapper_class=structlog.make_filtering_bound_logger(level),
        logger_factory=lambda *names: structlog.WriteLogger(sys.stderr),
    )
    logging.basicConfig(level=level.upper(), handlers=[_ToStructlog()], force=True)
    logging.captureWarnings(True)


class _ToStructlog(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        level = next((known for known in STANDARD_LEVELS if record.levelno >= known), logging.DEBUG)
        extra = {"exc_info": record.exc_info} if record.exc_info else {}
        structlog.get_logger().log(level, record.getMessage(), logger=record.name, **extra)


def _for_a_terminal() -> list[Processor]:
    renderer = structlog.dev.ConsoleRenderer(
        exception_formatter=structlog.dev.plain_traceback, sort_keys=False
    )
    return [_escape_text, renderer]


def _escape_text(logger: WrappedLogger, method: str, line: EventDict) -> EventDict:
    """Keep control characters from the terminal. The renderer's `repr` escapes other values."""
    for key, value in line.items():
        if isinstance(value, str):
            rows = value.split("\n") if key == "exception" else [value]
            line[key] = "\n".join(map(printable, rows))
    return line
