"""A synthetic fleet whose devices change now and then, as records."""

import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

START_MS = 1_767_225_600_000
WARM = 200  # Ticks after which every device is watched, at the default window.
CHANGE_EVERY = 4000  # Readings of one device.
STEP = 5  # Standard deviations.
CHUNK = 20_000

# A template is one record in which runs of these characters stand for digits.
DEVICE, TIME, VALUE = "\1" * 6, "\2" * 13, "\3\3.\3\3\3"
Template = Callable[[list[str]], str]


def flat_json(names: list[str]) -> str:
    fields = ",".join(f'"{name}":{VALUE}' for name in names)
    return f'{{"device":"dev-{DEVICE}","ts":{TIME},{fields}}}'


@dataclass(frozen=True)
class Fleet:
    """Every device sends one reading a tick. Reading `i` is device `i % devices`'s."""

    devices: int
    features: int = 10
    warm: int = WARM

    def names(self) -> list[str]:
        return [f"sensor{number:03}" for number in range(self.features)]

    def readings(self, end_tick: int) -> int:
        return end_tick * self.devices

    def first_change(self, device: np.ndarray) -> np.ndarray:
        return self.warm + 10 + device * 2_654_435_761 % CHANGE_EVERY

    def values(self, index: np.ndarray, width: int) -> np.ndarray:
        tick, device = np.divmod(index, self.devices)
        values = 50 + np.random.default_rng(index[0]).standard_normal((len(index), width))
        changes = np.maximum((tick - self.first_change(device)) // CHANGE_EVERY + 1, 0)
        values[:, 0] += STEP * (changes % 2)
        return values.round(3)

    def chunks(self, first_tick: int, end_tick: int, size: int = CHUNK) -> Iterator[np.ndarray]:
        end = end_tick * self.devices
        for start in range(first_tick * self.devices, end, size):
            yield np.arange(start, min(start + size, end))

    def records(self, index: np.ndarray, template: Template = flat_json) -> list[bytes]:
        return self._render(template(self.names()), index, self.features)

    def keys(self, index: np.ndarray) -> list[bytes]:
        return self._render(f"dev-{DEVICE}", index, 1)

    def share_found(
        self, found: Iterable[tuple[int, int]], end_tick: int, window: int = 64
    ) -> float:
        """`found` is (device, change index). Only changes with a window after them count."""
        onsets: dict[int, list[int]] = {}
        for device, onset in found:
            onsets.setdefault(device, []).append(onset)
        hits = [
            any(abs(onset - tick) <= window // 4 for onset in onsets.get(device, ()))
            for device in range(self.devices)
            for tick in range(self.first_change(device), end_tick - window, CHANGE_EVERY)
        ]
        return sum(hits) / len(hits)

    def demand_found(
        self, found: Iterable[tuple[int, int]], end_tick: int, window: int = 64
    ) -> None:
        share = self.share_found(found, end_tick, window)
        if share < 0.95:
            raise SystemExit(f"only {share:.0%} of the changes in {self} were found")

    def _render(self, template: str, index: np.ndarray, width: int) -> list[bytes]:
        tick, device = np.divmod(index, self.devices)
        numbers = {
            DEVICE: device[:, None],
            TIME: START_MS + 1000 * tick[:, None],
            VALUE: np.rint(self.values(index, width) * 1000).astype(np.int32),
        }
        text = np.tile(np.frombuffer(template.encode(), np.uint8), (len(index), 1))
        for mark, number in numbers.items():
            starts = np.array(
                [found.start() for found in re.finditer(re.escape(mark), template)], int
            )
            for place in [i for i, character in enumerate(mark) if character != "."][::-1]:
                number, digit = np.divmod(number, 10)
                text[:, starts + place] = digit[:, : len(starts)] + ord("0")
        return text.view(f"S{text.shape[1]}")[:, 0].tolist()


def onsets_of(events: Iterable[dict]) -> list[tuple[int, int]]:
    return [
        (int(re.search(r"dev-(\d+)", event["device"])[1]), event["change_index"])
        for event in events
        if event["type"] == "change"
    ]
