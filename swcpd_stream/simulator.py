"""A small simulated plant, in which a bearing starts to vibrate, a valve blocks and a sensor jumps.

`ticks` runs it under a steady load without end. `weeks` gives three weeks of shifts and loads,
and adds the inverters on its roof, which are peers.

>>> plant = Plant(seed=0)
>>> first = next(plant.ticks(datetime(2026, 1, 1, tzinfo=UTC)))
>>> first.readings[-1]["device"], first.readings[-1]["ts"]
('tank-2', '2026-01-01T00:00:00.000Z')
>>> next(tick for tick in plant.ticks(datetime.now(UTC)) if tick.faults).faults[0].description
'a bearing starts to vibrate'
"""

import itertools
import math
import random
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

LENGTH = 440  # Ticks that hold each fault once, with time to find it.
CYCLE = 900  # Ticks after which the faults come again, on other devices.
REPAIR_AFTER = 450  # Ticks that a fault lasts.

WEEKS_PERIOD = timedelta(minutes=10)
_HOUR = timedelta(hours=1) // WEEKS_PERIOD  # In ticks.
_DAY = 24 * _HOUR
WEEKS_LENGTH = 18 * _DAY + 16 * _HOUR  # From a Monday's start to the third Friday's afternoon.
HEALTHY_LENGTH = 15 * _DAY  # The first ticks of those, in which nothing goes wrong.

_SHIFT_HOURS = range(6, 22)  # From Monday to Friday.
_JOB_HOURS = 2  # A machine keeps its duty for one job.
_DUTIES = (0.8, 1.15)  # The lightest and the heaviest job. 1 is the steady load, and 0 is off.
_LOAD_MEMORY = 0.7  # How much of a device's load carries over to the next tick.

Reading = dict[str, str | float]


@dataclass(frozen=True)
class Fault:
    """What really happened: a fault, or its repair."""

    device: str
    features: tuple[str, ...]
    index: int  # The device's first reading after it, which is also its tick.
    description: str
    is_repair: bool = False


@dataclass(frozen=True)
class Tick:
    """One flat reading of every device, and the faults that begin with it."""

    index: int
    readings: list[Reading]
    faults: tuple[Fault, ...]


@dataclass(frozen=True)
class _Sensor:
    usual: float
    noise: float
    load: float  # How far it follows one standard deviation of its device's load.
    decimals: int
    off: float | None = None  # Its value while the device is off, if that is another.


@dataclass(frozen=True)
class _Trouble:
    description: str
    repair: str
    effects: Mapping[str, tuple[float, float]]  # By feature: its shift, and a factor on its noise.
    duty: float | None = None  # It runs like this, whatever the hour.


@dataclass(frozen=True)
class _Machine:
    devices: tuple[str, ...]  # They have their trouble in turn.
    sensors: Mapping[str, _Sensor]
    trouble: _Trouble
    first_trouble: int  # The tick, under a steady load.


@dataclass(frozen=True)
class _Episode:
    device: str
    trouble: _Trouble
    ticks: range


_BEARING = _Trouble(
    "a bearing starts to vibrate", "the bearing is replaced", {"vibration_mm_s": (2.6, 3.0)}
)
_BLOCKAGE = _Trouble(
    "a valve blocks",
    "the valve is cleared",
    {"flow_m3_h": (-17.0, 1.0), "inlet_pressure_bar": (0.7, 1.0)},
)
_JUMP = _Trouble("a temperature sensor jumps", "the sensor is calibrated", {"temp_c": (4.0, 1.0)})
_STRING = _Trouble("a string of panels fails", "its fuse is replaced", {"power_kw": (-8.0, 1.0)})
_LEFT_ON = _Trouble("a pump is left on overnight", "the next shift begins", {}, duty=0.9)

_MACHINES = (
    _Machine(
        ("pump-1", "pump-2", "pump-3"),
        {
            "vibration_mm_s": _Sensor(2.1, 0.12, 0.03, 2, off=0.3),
            "bearing_temp_c": _Sensor(58.0, 0.3, 0.1, 1, off=24.0),
            "current_a": _Sensor(14.2, 0.15, 0.12, 2, off=0.0),
            "speed_rpm": _Sensor(1475.0, 2.5, -1.5, 0, off=0.0),
        },
        _BEARING,
        170,
    ),
    _Machine(
        ("valve-1", "valve-2"),
        {
            "flow_m3_h": _Sensor(42.0, 0.6, 0.4, 1, off=0.0),
            "inlet_pressure_bar": _Sensor(4.2, 0.04, 0.02, 2, off=1.0),
            "opening_pct": _Sensor(65.0, 0.3, 0.1, 1, off=0.0),
        },
        _BLOCKAGE,
        260,
    ),
    _Machine(
        ("tank-1", "tank-2"),
        {
            "temp_c": _Sensor(70.0, 0.4, -0.1, 1),
            "level_m": _Sensor(3.4, 0.015, 0.01, 3),
            "ph": _Sensor(7.2, 0.03, 0.0, 2),
        },
        _JUMP,
        350,
    ),
)
_ROOF = _Machine(
    tuple(f"inverter-{number}" for number in range(1, 6)),
    {"power_kw": _Sensor(30.0, 0.15, 0.0, 2, off=0.0)},
    _STRING,
    0,
)
_THIRD_WEEK = tuple(
    _Episode(device, trouble, range(day * _DAY + hour * _HOUR, day * _DAY + until * _HOUR))
    for device, trouble, day, hour, until in (
        ("valve-1", _BLOCKAGE, 15, 9, 15),
        ("inverter-4", _STRING, 16, 10, 14),  # By itself, that looks like a cloud.
        ("pump-2", _LEFT_ON, 16, 22, 24 + 6),
        ("tank-1", _JUMP, 15, 16, 2 * 24 + 21),  # It waits for a technician.
        ("pump-1", _BEARING, 18, 10, 24),  # It is not repaired before the end.
    )
)


@dataclass(frozen=True)
class Plant:
    """Seven machines. The same seed gives the same values."""

    seed: int = 0

    @property
    def devices(self) -> tuple[str, ...]:
        return tuple(device for machine in _MACHINES for device in machine.devices)

    def ticks(self, start: datetime, period: timedelta = timedelta(seconds=1)) -> Iterator[Tick]:
        """A steady load, with faults that are repaired and come again without end."""
        return self._run(start, period, map(_recurring, itertools.count()), shifts=False)

    def weeks(self, before: datetime) -> Iterator[Tick]:
        """Shifts by UTC and changing loads, up to the last Friday afternoon before this time."""
        earliest = before.astimezone(UTC) - WEEKS_LENGTH * WEEKS_PERIOD
        monday = earliest - timedelta(days=earliest.weekday())
        start = monday.replace(hour=0, minute=0, second=0, microsecond=0)
        episodes = itertools.repeat(_THIRD_WEEK, WEEKS_LENGTH)
        return self._run(start, WEEKS_PERIOD, episodes, shifts=True)

    def _run(
        self,
        start: datetime,
        period: timedelta,
        episodes: Iterable[tuple[_Episode, ...]],
        *,
        shifts: bool,
    ) -> Iterator[Tick]:
        """`episodes` has, for each tick, all those that may bear on it."""
        devices = [
            _Device(name, machine, random.Random(f"{self.seed}:{name}"), shifts)
            for machine in (*_MACHINES, *[_ROOF] * shifts)
            for name in machine.devices
        ]
        for index, current in enumerate(episodes):
            moment = (start + index * period).astimezone(UTC)
            time = moment.isoformat(timespec="milliseconds").replace("+00:00", "Z")
            troubles = {one.device: one.trouble for one in current if index in one.ticks}
            readings: list[Reading] = [
                {"device": one.name, "ts": time, **one.read(index, troubles.get(one.name))}
                for one in devices
            ]
            yield Tick(index, readings, tuple(_faults_at(index, current)))


class _Device:
    def __init__(self, name: str, machine: _Machine, rng: random.Random, shifts: bool) -> None:
        self.name, self._sensors, self._rng, self._shifts = name, machine.sensors, rng, shifts
        # No two devices are quite alike.
        self._usual = {key: rng.gauss(s.usual, 2 * s.noise) for key, s in self._sensors.items()}
        self._load, self._job, self._solar = rng.gauss(), 1.0, machine is _ROOF

    def read(self, index: int, trouble: _Trouble | None) -> dict[str, float]:
        self._load = self._rng.gauss(_LOAD_MEMORY * self._load, math.sqrt(1 - _LOAD_MEMORY**2))
        duty = self._duty(index)
        effects = trouble.effects if trouble else {}
        duty = trouble.duty if trouble and trouble.duty else duty
        reading = {}
        for name, sensor in self._sensors.items():
            shift, factor = effects.get(name, (0.0, 1.0))
            value = self._usual[name] + shift + sensor.load * self._load
            if sensor.off is not None:
                value = sensor.off + duty * (value - sensor.off)
            noise = 0 if sensor.off == duty == 0 else sensor.noise * factor
            reading[name] = round(self._rng.gauss(value, noise), sensor.decimals)
        return reading

    def _duty(self, index: int) -> float:
        if not self._shifts:
            return 1.0
        if self._solar:  # All are under the same clouds.
            sun = max(0.0, -math.cos(2 * math.pi * (index % _DAY) / _DAY))
            return sun * random.Random(index // _HOUR).uniform(0.4, 1)
        if index % (_JOB_HOURS * _HOUR) == 0:
            self._job = self._rng.uniform(*_DUTIES)
        day, hour = divmod(index // _HOUR, 24)
        return self._job if day % 7 < 5 and hour in _SHIFT_HOURS else 0.0


def _recurring(index: int) -> tuple[_Episode, ...]:
    """Each machine's latest trouble, under a steady load."""
    episodes = []
    for machine in _MACHINES:
        turn, age = divmod(index - machine.first_trouble, CYCLE)
        if turn >= 0:
            device, began = machine.devices[turn % len(machine.devices)], index - age
            episodes.append(_Episode(device, machine.trouble, range(began, began + REPAIR_AFTER)))
    return tuple(episodes)


def _faults_at(index: int, episodes: Iterable[_Episode]) -> Iterator[Fault]:
    for episode in episodes:
        device, trouble = episode.device, episode.trouble
        if index == episode.ticks.start:
            yield Fault(device, tuple(trouble.effects), index, trouble.description)
        elif index == episode.ticks.stop:
            yield Fault(device, tuple(trouble.effects), index, trouble.repair, is_repair=True)
