"""Count a device's readings through its restarts, for those who look back at a whole history.

The indices in traces and messages begin again at 0 when a device has expired. A position does not.
"""

from dataclasses import dataclass, replace

from swcpd_stream.events import parse_time
from swcpd_stream.monitor.interface import DeviceTrace


@dataclass
class _Life:
    """A device's readings from one start to the next."""

    offset: int  # The position of its first reading.
    first_time: int
    last_time: int
    readings: int = 0


class Positions:
    """Give it every trace in order, before asking about the messages that came with it."""

    def __init__(self) -> None:
        self._lives: dict[str, list[_Life]] = {}

    def follow(self, trace: DeviceTrace) -> DeviceTrace:
        """The trace, with positions in place of its indices."""
        lives = self._lives.setdefault(trace.device, [])
        first, last = int(trace.times.min()), int(trace.times.max())
        if not lives or trace.first_index < lives[-1].readings:
            lives.append(_Life(lives[-1].offset + lives[-1].readings if lives else 0, first, last))
        life = lives[-1]
        life.first_time, life.last_time = min(life.first_time, first), max(life.last_time, last)
        life.readings = trace.first_index + len(trace.times)
        return replace(
            trace,
            first_index=trace.first_index + life.offset,
            score_indices=trace.score_indices + life.offset,
        )

    def offset(self, device: str, detected_time: str | None) -> int:
        """What makes positions of the indices of a message that was detected then."""
        lives = self._lives[device]
        if len(lives) > 1 and detected_time is not None:
            time = parse_time(detected_time)  # To the millisecond.
            lives = [one for one in lives if one.first_time - 1000 < time <= one.last_time] or lives
        return lives[-1].offset
