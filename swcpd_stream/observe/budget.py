"""Say in the log what the false-alarm budget means for the fleet."""

from datetime import timedelta

import structlog

from swcpd_stream.detection.settings import DetectorSettings
from swcpd_stream.monitor.interface import Census

DAY = timedelta(days=1)

log = structlog.get_logger()


class BudgetLog:
    """At start the fleet is unknown, so the figure follows once devices have been seen."""

    def __init__(self) -> None:
        self._logged = 0.0

    def start(self, profile: str, settings: DetectorSettings, warm_up: int) -> None:
        log.info(
            "false_alarm_budget",
            profile=profile,
            allows=_allows(settings),
            warm_up_readings=warm_up,
        )

    def update(self, census: Census) -> None:
        """Log the fleet's figure when it is first known, and whenever it doubles or halves."""
        expected = census.false_events_per_day
        if expected > 0 and not self._logged / 2 < expected < self._logged * 2:
            self._logged = expected
            log.info(
                "false_events_expected",
                per_day=float(f"{expected:.3g}"),
                devices=sum(census.states.values()),
            )


def _allows(settings: DetectorSettings) -> str:
    """
    >>> _allows(DetectorSettings(false_alarm_every=timedelta(days=365)))
    '2.74 false events a day for each 1,000 devices'
    >>> _allows(DetectorSettings(false_alarm_every=1_000_000))
    '86.4 false events a day for each 1,000 readings a second'
    """
    budget = settings.false_alarm_every
    if settings.method == "paper":
        return "any number of false events: the paper's rule has no budget"
    if isinstance(budget, timedelta):
        return f"{round(1000 * (DAY / budget), 2):,g} false events a day for each 1,000 devices"
    per_day = 1000 * DAY.total_seconds() / budget
    return f"{round(per_day, 4):,g} false events a day for each 1,000 readings a second"
