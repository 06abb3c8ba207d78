"""The log, on stderr: JSON in a pipe, readable on a terminal. And its lines on the budget."""

import logging
import sys
from datetime import timedelta

import structlog
from structlog.typing import EventDict, Processor, WrappedLogger

from swcpd_stream.detection.methods import traits, warm_up
from swcpd_stream.detection.settings import DetectorSettings
from swcpd_stream.settings.model import LogLevel, Profile
from swcpd_stream.text import printable

STANDARD_LEVELS = (logging.CRITICAL, logging.ERROR, logging.WARNING, logging.INFO)

DAY = timedelta(days=1)

log = structlog.get_logger()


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


def log_budget(profile: Profile) -> None:
    allows, readings = _allows(profile.detector), warm_up(profile.detector)
    log.info("false_alarm_budget", profile=profile.name, allows=allows, warm_up_readings=readings)


def _allows(settings: DetectorSettings) -> str:
    """
    >>> _allows(DetectorSettings(false_alarm_every=timedelta(days=365)))
    '2.74 false events a day for each 1,000 devices'
    >>> _allows(DetectorSettings(false_alarm_every=1_000_000))
    '86.4 false events a day for each 1,000 readings a second'
    """
    budget = settings.false_alarm_every
    if not traits(settings.method).has_budget:
        return "any number of false events: the paper's rule has no budget"
    if isinstance(budget, timedelta):
        return f"{round(1000 * (DAY / budget), 2):,g} false events a day for each 1,000 devices"
    per_day = 1000 * DAY.total_seconds() / budget
    return f"{round(per_day, 4):,g} false events a day for each 1,000 readings a second"
