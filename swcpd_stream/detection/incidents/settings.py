"""What decides an incident."""

from dataclasses import dataclass
from typing import Annotated

from swcpd_stream.errors import FixSettingsError

MIN_SENSITIVITY, MAX_SENSITIVITY = 0.1, 4.0


@dataclass(frozen=True, kw_only=True)
class IncidentSettings:
    """None of these changes the layout of a device's state."""

    sensitivity: Annotated[
        float, "From 0.1 to 4. Higher finds more incidents, and raises more false ones."
    ] = 1.0
    given: Annotated[str | None, "The feature that drives the others, as wind does power."] = None
    timezone: str = "UTC"  # Of the schedule: a name such as Europe/Berlin, or UTC+01:00.

    def __post_init__(self) -> None:
        if not MIN_SENSITIVITY <= self.sensitivity <= MAX_SENSITIVITY:
            raise FixSettingsError(
                f"sensitivity is {self.sensitivity}; use {MIN_SENSITIVITY} to {MAX_SENSITIVITY:g}"
            )
