"""A small simulated plant, in which a bearing starts to vibrate, a valve blocks and a sensor jumps.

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
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

LENGTH = 440  # Ticks that hold each fault once, with time to find it.
CYCLE = 900  # Ticks after which the faults come again, on other devices.
REPAIR_AFTER = 450  # Ticks that a fault lasts.

_LOAD_MEMORY = 0.7  # How much of a device's load carries over to the next tick.

Reading = dict[str, str | float]


@dataclass(frozen=True)
class Fault:
    """What really happened: a fault, or its repair."""

    device: str
    features: tuple[str, ...]
    index: int  # The device's first reading after it, which is also its tick.
    description: str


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


@dataclass(frozen=True)
class _Trouble:
    start: int
    description: str
    repair: str
    effects: Mapping[str, tuple[float, float]]  # By feature: its shift, and a factor on its noise.


@dataclass(frozen=True)
class _Machine:
    devices: tuple[str, ...]  # They have their trouble in turn.
    sensors: Mapping[str, _Sensor]
    trouble: _Trouble


_MACHINES = (
    _Machine(
        ("pump-1", "pump-2", "pump-3"),
        {
            "vibration_mm_s": _Sensor(2.1, 0.12, 0.03, 2),
            "bearing_temp_c": _Sensor(58.0, 0.3, 0.1, 1),
            "current_a": _Sensor(14.2, 0.15, 0.12, 2),
            "speed_rpm": _Sensor(1475.0, 2.5, -1.5, 0),
        },
        _Trouble(
            170,
            "a bearing starts to vibrate",
            "the bearing is replaced",
            {"vibration_mm_s": (2.6, 3.0)},
        ),
    ),
    _Machine(
        ("valve-1", "valve-2"),
        {
            "flow_m3_h": _Sensor(42.0, 0.6, 0.4, 1),
            "inlet_pressure_bar": _Sensor(4.2, 0.04, 0.02, 2),
            "opening_pct": _Sensor(65.0, 0.3, 0.1, 1),
        },
        _Trouble(
            260,
            "a valve blocks",
            "the valve is cleared",
            {"flow_m3_h": (-17.0, 1.0), "inlet_pressure_bar": (0.7, 1.0)},
        ),
    ),
    _Machine(
        ("tank-1", "tank-2"),
        {
            "temp_c": _Sensor(70.0, 0.4, -0.1, 1),
            "level_m": _Sensor(3.4, 0.015, 0.01, 3),
            "ph": _Sensor(7.2, 0.03, 0.0, 2),
        },
        _Trouble(
            350,
            "a temperature sensor jumps",
            "the sensor is calibrated",
            {"temp_c": (4.0, 1.0)},
        ),
    ),
)


@dataclass(frozen=True)
class Plant:
    """Seven devices, whose faults are repaired and come again without end."""

    seed: int = 0

    @property
    def devices(self) -> tuple[str, ...]:
        return tuple(device for machine in _MACHINES for device in machine.devices)

    def ticks(self, start: datetime, period: timedelta = timedelta(seconds=1)) -> Iterator[Tick]:
        """The same values for the same seed. Their times run from `start`, `period` apart."""
        streams = [
            _readings(machine, device, random.Random(f"{self.seed}:{device}"))
            for machine in _MACHINES
            for device in machine.devices
        ]
        for index in itertools.count():
            moment = (start + index * period).astimezone(UTC)
            time = moment.isoformat(timespec="milliseconds").replace("+00:00", "Z")
            readings: list[Reading] = [
                {"device": device, "ts": time, **next(stream)}
                for device, stream in zip(self.devices, streams, strict=True)
            ]
            yield Tick(index, readings, tuple(_faults_at(index)))


def _latest_trouble(machine: _Machine, index: int) -> tuple[str | None, int]:
    """The device that last had this machine's trouble, and the ticks since it began."""
    turn, age = divmod(index - machine.trouble.start, CYCLE)
    return (machine.devices[turn % len(machine.devices)] if turn >= 0 else None), age


def _faults_at(index: int) -> Iterator[Fault]:
    for machine in _MACHINES:
        trouble = machine.trouble
        device, age = _latest_trouble(machine, index)
        if device and age in (0, REPAIR_AFTER):
            description = trouble.repair if age else trouble.description
            yield Fault(device, tuple(trouble.effects), index, description)


def _readings(machine: _Machine, device: str, rng: random.Random) -> Iterator[dict[str, float]]:
    # No two devices are quite alike.
    usual = {name: rng.gauss(s.usual, 2 * s.noise) for name, s in machine.sensors.items()}
    load = rng.gauss()
    for index in itertools.count():
        load = rng.gauss(_LOAD_MEMORY * load, math.sqrt(1 - _LOAD_MEMORY**2))
        troubled, age = _latest_trouble(machine, index)
        effects = machine.trouble.effects if troubled == device and age < REPAIR_AFTER else {}
        reading = {}
        for name, sensor in machine.sensors.items():
            shift, factor = effects.get(name, (0.0, 1.0))
            value = rng.gauss(usual[name] + shift + sensor.load * load, sensor.noise * factor)
            reading[name] = round(value, sensor.decimals)
        yield reading
