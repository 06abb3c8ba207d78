"""A sample's values by name: their pace, and whether they are a sensor's at all."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from swcpd_stream.advice.infer import is_recent
from swcpd_stream.advice.series import Groups, Numbers, codes, share, steps
from swcpd_stream.readings.batch import NO_TIME, Readings
from swcpd_stream.readings.dates import SECOND

_FEWEST_STEPS = 20
_CLOCK_UNITS = (1.0, 1e3, 1e6, 1e9)  # A clock's ticks in one second.
_FIVE_DIGITS = 10_000


@dataclass(frozen=True)
class Signal:
    """The values that one name has, in the order of their readings."""

    values: Numbers
    devices: Groups
    seconds: Numbers  # NaN without a time.
    partial: bool

    def period(self) -> float | None:
        """The usual seconds between a device's readings, also where several share a time."""
        order = np.argsort(self.seconds, kind="stable")
        gaps = steps(self.seconds[order], self.devices[order])
        return float(np.median(gaps[gaps > 0])) * share(gaps > 0) if gaps.any() else None

    def why_no_sensor(self) -> str | None:
        moves = steps(self.values, self.devices)
        if len(moves) < _FEWEST_STEPS or np.abs(self.values).max() > 2.0**63:
            return None
        if any(self._is_timestamp(unit) for unit in _CLOCK_UNITS):
            return "a timestamp, by its values"
        if any(
            share(step == 1) >= 0.95 or share(step == -1) >= 0.99 for step in self._steps(moves)
        ):
            return "a sequence number, by its values"
        if self._is_uptime(moves):
            return "an uptime, by its values"
        return "an identifier, by its values" if self._is_identifier(moves) else None

    def _steps(self, moves: Numbers) -> tuple[Numbers, ...]:
        return (moves, np.diff(self.values)) if (self.values % 1 == 0).all() else ()

    def _is_timestamp(self, unit: float) -> bool:
        seconds = self.values / unit
        return is_recent(seconds) and share(np.abs(seconds - self.seconds) < 3600) >= 0.9

    def _is_uptime(self, moves: Numbers) -> bool:
        if np.isnan(self.seconds).any():
            return False
        gaps = steps(self.seconds, self.devices)
        keeps_time = (np.abs(moves - gaps * unit) < 0.01 * gaps * unit for unit in _CLOCK_UNITS)
        return any(share(flags) >= 0.95 for flags in keeps_time)

    def _is_identifier(self, moves: Numbers) -> bool:
        """A long whole number that each device has to itself. A shorter one may be a setpoint."""
        own = np.unique(self.values)
        distinct = len(own) == len(np.unique(self.devices)) > 1
        unround = bool((own % 1 == 0).all() and (own % 10).any() and own.min() >= _FIVE_DIGITS)
        return not moves.any() and distinct and unround


def signals_of(readings: Readings) -> dict[str, Signal]:
    """By name, for the names that have a value."""
    devices = codes(readings.devices)
    seconds = np.where(readings.times == NO_TIME, np.nan, readings.times / SECOND)
    partial = {name for block in readings.blocks if block.partial for name in block.names}
    pieces, signals = defaultdict(list), {}
    for block in readings.blocks:
        for name, values in zip(block.names, block.values.T, strict=True):
            known = ~np.isnan(values)
            pieces[name].append((block.rows[known], values[known]))
    for name, parts in pieces.items():
        rows, values = map(np.concatenate, zip(*parts, strict=True))
        if len(order := np.argsort(rows)):
            rows = rows[order]
            signals[name] = Signal(values[order], devices[rows], seconds[rows], name in partial)
    return signals
