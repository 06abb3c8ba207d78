"""Where values lie on a chart's axis, and the round numbers or times that label it."""

import math
from dataclasses import dataclass
from datetime import timedelta

import numpy as np
from numpy.typing import ArrayLike, NDArray

from swcpd_stream.events import EPOCH

LARGEST = 1e300  # Spans of values up to this cannot overflow.
MINUTE, HOUR, DAY = 60, 3600, 86_400
TIME_STEPS = (
    *(0.001, 0.01, 0.1, 0.5, 1, 2, 5, 10, 15, 30),
    *(MINUTE * n for n in (1, 2, 5, 10, 15, 30)),
    *(HOUR * n for n in (1, 2, 3, 6, 12)),
    *(DAY * n for n in (1, 2, 7, 14, 30, 91, 182, 365)),
)


@dataclass(frozen=True)
class Axis:
    """Maps `low` to `start` and `high` to `end`. What lies beyond is drawn at the edge."""

    low: float
    high: float
    start: float
    end: float

    @classmethod
    def spanning(cls, values: ArrayLike, start: float, end: float, margin: float = 0) -> "Axis":
        known = np.asarray(values, np.float64).ravel()
        known = known[~np.isnan(known)].clip(-LARGEST, LARGEST)
        low, high = (float(known.min()), float(known.max())) if len(known) else (0.0, 1.0)
        room = (high - low) * margin
        if high - low <= max(abs(high) * 1e-14, 1 / LARGEST):
            room = abs(high) / 100 if abs(high) > 1e-100 else 1.0
        return cls(low - room, high + room, start, end)

    def place(self, values: ArrayLike) -> NDArray[np.float64]:
        inside = np.clip(np.asarray(values, np.float64), self.low, self.high)
        share = (inside - self.low) / (self.high - self.low)
        return np.asarray(self.start + share * (self.end - self.start))

    def ticks(self, most: int) -> list[tuple[float, str]]:
        """
        >>> [label for _, label in Axis(69.2, 75.1, 0, 100).ticks(4)]
        ['70', '72', '74']
        """
        rough = (self.high - self.low) / most
        power = math.floor(math.log10(rough))
        step = next(n * 10.0**power for n in (1, 2, 5, 10) if n * 10.0**power >= rough)
        decimals = max(0, -math.floor(math.log10(step)))
        plain = decimals <= 6 and max(-self.low, self.high) < 1e12
        style = f"z,.{decimals}f" if plain else ".3g"
        return [(float(self.place(at)), format(at, style)) for at in self._multiples(step)]

    def time_ticks(self, most: int) -> list[tuple[float, str]]:
        """For microseconds since 1970, in UTC.

        >>> [label for _, label in Axis(0, 7200e6, 0, 100).time_ticks(2)]
        ['00:00', '01:00', '02:00']
        """
        span = (self.high - self.low) / 1e6
        step = next((step for step in TIME_STEPS if step >= span / most), span / most)
        style = "%Y-%m-%d" if step >= DAY else "%b %d %H:%M" if span > DAY else "%H:%M"
        style += ":%S.%f" if step < 1 else ":%S" if step < MINUTE else ""
        try:
            moments = {at: EPOCH + timedelta(microseconds=at) for at in self._multiples(step * 1e6)}
        except OverflowError:
            return []
        cut = -3 if step < 1 else None
        return [
            (float(self.place(at)), f"{moment:{style}}"[:cut]) for at, moment in moments.items()
        ]

    def _multiples(self, step: float) -> list[float]:
        first, last = math.ceil(self.low / step), math.floor(self.high / step)
        return [n * step for n in range(first, last + 1)]
