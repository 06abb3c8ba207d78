"""What decides an incident."""

from dataclasses import dataclass

from swcpd_stream.errors import FixSettingsError

MIN_SENSITIVITY, MAX_SENSITIVITY = 0.1, 4.0


@dataclass(frozen=True, kw_only=True)
class IncidentSettings:
    """None of these changes the layout of a device's state."""

    sensitivity: float = 1.0  # Higher finds more.
    given: str | None = None  # The feature that the others are judged against.
    timezone: str = "UTC"  # Of the schedule: a name such as Europe/Berlin, or UTC+01:00.

    def __post_init__(self) -> None:
        if not MIN_SENSITIVITY <= self.sensitivity <= MAX_SENSITIVITY:
            raise FixSettingsError(
                f"sensitivity is {self.sensitivity}; use {MIN_SENSITIVITY} to {MAX_SENSITIVITY:g}"
            )
